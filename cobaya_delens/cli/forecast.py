"""Forecast errors for lensed, delensed and unlensed spectra, from Fisher matrices.

  cobaya-delens forecast yamls/forecast_so.yaml

The file is any Cobaya input with a cobaya_delens.Forecast; its sampler and output are not used.
The theory code runs about four times for each free parameter.
"""

import argparse
from pathlib import Path

from ..runs.covmat import covmat_bytes
from .common import options
from .common.output import write_files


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
    import matplotlib

    from ..maps.cases import CASES
    from ..plots.common import figure_bytes
    from ..plots.forecast import plot_forecast
    from ..plots.tracers import tracers_figure
    from ..runs.forecast import fisher_forecast

    matplotlib.use("agg")  # getdist draws through pyplot, which would look for a display
    arguments.output = arguments.output or arguments.input.stem
    suffixes = [".txt", ".covmat", "_triangle.png", "_spectra.png"]
    suffixes += [f"_{case}.fisher" for case in CASES]
    suffixes.append("_tracers.png")
    paths = dict(
        zip(suffixes, options.prefixed(arguments, suffixes, [arguments.input]), strict=True)
    )
    result = fisher_forecast(arguments.input, arguments.packages_path)
    text = result.report()
    contents = {
        ".txt": text.encode(),
        ".covmat": covmat_bytes(result.names, result.covariance()),
        "_triangle.png": figure_bytes(plot_forecast(result, "triangle")),
        "_spectra.png": figure_bytes(plot_forecast(result, "spectra")),
    }
    for case, matrix in result.fisher.matrices.items():
        contents[f"_{case}.fisher"] = covmat_bytes(result.names, matrix)
    if (figure := tracers_figure(result.patches)) is not None:
        contents["_tracers.png"] = figure_bytes(figure)
    write_files([paths[suffix] for suffix in contents], list(contents.values()), text.splitlines())
