"""Forecast errors for lensed, delensed and unlensed spectra, from Fisher matrices.

  cobaya-delens forecast yamls/forecast_so.yaml

The file is any Cobaya input with a cobaya_delens.Forecast; its sampler and output are not used.
The theory code runs about four times for each free parameter.
"""

import argparse
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base.types import Array
from ..forecast.differences import STEP_TOLERANCE
from ..forecast.fisher import bounded_covariance, closest_pair, marginal_errors
from . import options
from .output import write_files

if TYPE_CHECKING:
    from ..components.forecast import Forecast
    from ..runs.fisher import FisherForecast

#: The correlations above which two parameters are mentioned, and are called degenerate.
_CORRELATED, _DEGENERATE = 0.5, 0.99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="YAML", type=Path, help="a Cobaya input file")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PREFIX",
        help="write PREFIX.txt, PREFIX.covmat, PREFIX_triangle.png, PREFIX_spectra.png and "
        "PREFIX_CASE.fisher (default: the name of the YAML file, in this folder)",
    )
    options.add_force(parser)
    parser.add_argument("-p", "--packages-path", help="Cobaya's folder of external packages")


def run(arguments: argparse.Namespace) -> None:
    from ..maps.cases import CASES
    from ..plots.common import figure_bytes
    from ..plots.forecast import spectra_figure, triangle_figure
    from ..runs.fisher import fisher_forecast, forecasts_of
    from ..runs.model_file import cobaya_as_a_library, model_from_file

    arguments.output = arguments.output or arguments.input.stem
    suffixes = [".txt", ".covmat", "_triangle.png", "_spectra.png"]
    suffixes += [f"_{case}.fisher" for case in CASES]
    paths = options.prefixed(arguments, suffixes, [arguments.input])
    with cobaya_as_a_library():
        model = model_from_file(arguments.input, arguments.packages_path)
        result, forecasts = fisher_forecast(model), forecasts_of(model)

    text = "\n".join([*_table(result), "", *_remarks(result), *_cautions(result, forecasts), ""])
    print(text, end="", flush=True)
    proposal = bounded_covariance(result.matrices[result.case], result.space)
    covmat, *matrices = (_covmat(result, m) for m in (proposal, *result.matrices.values()))
    figures = triangle_figure(result, model.parameterization.labels()), spectra_figure(forecasts[0])
    write_files(paths, [text.encode(), covmat, *map(figure_bytes, figures), *matrices])


def _covmat(result: "FisherForecast", matrix: Array) -> bytes:
    """A matrix over the parameters, in the form of Cobaya's .covmat."""
    np.savetxt(text := io.StringIO(), matrix, header=" ".join(result.space.names))
    return text.getvalue().encode()


def _table(result: "FisherForecast") -> Iterator[str]:
    space = result.space
    errors = np.array([marginal_errors(matrix) for matrix in result.matrices.values()]).T
    rows = list(zip(space.names, result.centre, errors, strict=True))
    covariances = [bounded_covariance(matrix, space) for matrix in result.matrices.values()]
    for name, (value, gradient) in result.derived.items():
        spread = np.sqrt([gradient @ covariance @ gradient for covariance in covariances])
        spread[np.isinf(errors[gradient != 0]).any(axis=0)] = np.inf
        rows.append((f"{name} (derived)", value, spread))
    width = max(len("parameter"), *(len(name) for name, _, _ in rows))
    titles = "".join(f"{title:>12}" for title in ("value", *result.matrices))
    yield f"{'parameter':<{width}}{titles}{'gain':>8}"
    for name, value, (lensed, delensed, unlensed) in rows:
        gain = f"{round(100 * (1 - delensed / lensed))}%" if 0 < lensed + delensed < np.inf else "-"
        yield f"{name:<{width}}{value:12.5g}{lensed:12.3g}{delensed:12.3g}{unlensed:12.3g}{gain:>8}"


def _remarks(result: "FisherForecast") -> Iterator[str]:
    yield "Errors are 1σ and marginalised. The gain is how far delensing lowers them."
    if (step_error := result.step_errors.max()) <= STEP_TOLERANCE:
        yield f"Doubling any step moves no error by more than {max(step_error, 1e-3):.1%}."
    pair = closest_pair(result.matrices[result.case], result.space)
    if pair and _CORRELATED < abs(pair[2]) < _DEGENERATE:
        yield "{} and {} are the most correlated, at {:.2f}.".format(*pair)


def _cautions(result: "FisherForecast", forecasts: list["Forecast"]) -> Iterator[str]:
    for text in (*_about_the_model(result, forecasts), *_about_the_errors(result)):
        yield f"Caution: {text}"


def _about_the_model(result: "FisherForecast", forecasts: list["Forecast"]) -> Iterator[str]:
    lensed, delensed = (marginal_errors(result.matrices[case]) for case in ("lensed", "delensed"))
    theory = forecasts[0].theory
    if all(option is None for option in (theory.survey, theory.noise, theory.efficiency)):
        yield "nothing is delensed. Give PartialLensing a survey, noise or efficiency."
    # A_lens is the smoothing itself, so delensing is expected to raise its error.
    counts = np.isfinite(delensed) & (np.array(result.space.names) != "A_lens")
    worse = _named(result, counts & (delensed > 1.03 * lensed))
    if worse and not any("pp" in each.ranges for each in forecasts):
        yield (
            f"delensing moves the information on {worse} from the maps to the "
            "reconstruction. Add pp to the Forecast's spectra."
        )
    if any(each.covariance == "gaussian" and each.ranges.keys() - {"pp"} for each in forecasts):
        yield (
            "a Gaussian covariance overrates the maps' information on lensing. In a deep survey "
            "that makes some errors a third too small. Give the Forecast covariance: lensing."
        )
    if theory.delensing_survey and not theory.delensing_survey.fixed_filters:
        yield (
            "the maps' filters follow the parameters, as in FisherLens, but real maps are filtered "
            "once. For errors of those, which may differ by several percent, give the survey "
            "fixed_filters: True."
        )
    if result.chi2 > 1:
        yield (
            f"the best fit misses the mock by χ² = {result.chi2:.3g}. Check that the fixed "
            "parameters, the priors and the theory code agree with the Forecast's fiducial."
        )


def _about_the_errors(result: "FisherForecast") -> Iterator[str]:
    space = result.space
    for name, step, step_error in zip(space.names, result.steps, result.step_errors, strict=True):
        if step_error > STEP_TOLERANCE:
            yield (
                f"no good step was found for {name}. Doubling the best, {step:.2g}, moves an "
                f"error by {step_error:.0%}. Raise the theory code's precision, or run a chain."
            )
    undetermined: dict[str, list[str]] = defaultdict(list)
    degenerate: dict[str, dict[str, float]] = defaultdict(dict)
    for case, matrix in result.matrices.items():
        if names := _named(result, np.isinf(marginal_errors(matrix))):
            undetermined[names].append(case)
        if (pair := closest_pair(matrix, space)) and abs(pair[2]) >= _DEGENERATE:
            degenerate[f"{pair[0]} and {pair[1]}"][case] = pair[2]
    for names, cases in undetermined.items():
        yield f"the {_listed(cases)} spectra do not determine {names}."
    for names, correlations in degenerate.items():
        yield (
            f"{names} are degenerate in the {_listed(correlations)} spectra (correlation "
            f"{max(correlations.values(), key=abs):.4f}). Fix one, or add a prior or data."
        )
    room = np.abs(space.bounds - result.centre[:, None]).min(axis=1)
    errors = marginal_errors(result.matrices[result.case])
    if cut := _named(result, np.isfinite(errors) & (room < 2 * errors)):
        yield (
            f"the prior of {cut} ends within 2σ of the best fit. A Fisher matrix ignores that, "
            "so a chain will give smaller errors."
        )


def _named(result: "FisherForecast", chosen: np.ndarray) -> str:
    return _listed(compress(result.space.names, chosen))


def _listed(words: Iterable[str]) -> str:
    return " and ".join(", ".join(words).rsplit(", ", 1))
