"""Forecast errors for lensed, delensed and unlensed spectra, from Fisher matrices.

  cobaya-delens forecast yamls/forecast_so.yaml

The file is any Cobaya input with a cobaya_delens.Forecast; its sampler and output are not used.
The theory code runs about four times for each free parameter.
"""

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base.types import Array
from ..forecast.fisher import bounded_covariance
from . import options
from .output import write_files

if TYPE_CHECKING:
    from ..runs.fisher import FisherForecast


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="YAML", type=Path, help="a Cobaya input file")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PREFIX",
        help="write PREFIX.txt, PREFIX.covmat, PREFIX_triangle.png, PREFIX_spectra.png, "
        "PREFIX_CASE.fisher and, with outside tracers, PREFIX_tracers.png "
        "(default: the name of the YAML file, in this folder)",
    )
    options.add_force(parser)
    parser.add_argument("-p", "--packages-path", help="Cobaya's folder of external packages")


def run(arguments: argparse.Namespace) -> None:
    from ..maps.cases import CASES
    from ..plots.common import figure_bytes
    from ..plots.forecast import spectra_figure, triangle_figure
    from ..plots.tracers import tracers_figure
    from ..runs.fisher import fisher_forecast, forecasts_of
    from ..runs.forecast_report import report
    from ..runs.model_file import cobaya_as_a_library, model_from_file

    arguments.output = arguments.output or arguments.input.stem
    suffixes = [".txt", ".covmat", "_triangle.png", "_spectra.png"]
    suffixes += [f"_{case}.fisher" for case in CASES]
    suffixes.append("_tracers.png")
    paths = dict(
        zip(suffixes, options.prefixed(arguments, suffixes, [arguments.input]), strict=True)
    )
    with cobaya_as_a_library():
        model = model_from_file(arguments.input, arguments.packages_path)
        result, forecasts = fisher_forecast(model), forecasts_of(model)

    print(text := report(result, forecasts), end="", flush=True)
    proposal = bounded_covariance(result.matrices[result.case], result.space)
    contents = {
        ".txt": text.encode(),
        ".covmat": _covmat(result, proposal),
        "_triangle.png": figure_bytes(triangle_figure(result, model.parameterization.labels())),
        "_spectra.png": figure_bytes(spectra_figure(forecasts)),
        **{f"_{case}.fisher": _covmat(result, each) for case, each in result.matrices.items()},
    }
    if (figure := tracers_figure(forecasts)) is not None:
        contents["_tracers.png"] = figure_bytes(figure)
    write_files([paths[suffix] for suffix in contents], list(contents.values()))


def _covmat(result: "FisherForecast", matrix: Array) -> bytes:
    """A matrix over the parameters, in the form of Cobaya's .covmat."""
    np.savetxt(text := io.StringIO(), matrix, header=" ".join(result.space.names))
    return text.getvalue().encode()
