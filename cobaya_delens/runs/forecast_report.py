"""The text of a forecast: its errors, its bias, what delensing leaves, and its cautions."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, compress

import numpy as np

from ..errors import printable
from ..forecast.differences import STEP_TOLERANCE
from ..forecast.fisher import bounded_covariance, closest_pair, marginal_errors
from ..forecast.patch import Patch
from ..maps.cases import CASES
from .fisher import FisherMatrices

#: The correlations above which two parameters are mentioned, and are called degenerate.
_CORRELATED = 0.5
_DEGENERATE = 0.99
#: The bias is listed if any parameter's is above this many σ.
_LEAST_BIAS = 0.03
#: The multipoles that decide the error of r from the ground.
RECOMBINATION_BUMP = (50, 200)


def report(result: FisherMatrices, patches: list[Patch]) -> str:
    """The tables and the remarks, with an empty line between them."""
    remarks = [*_remarks(result), *_b_modes_left(patches), *_cautions(result, patches)]
    parts = list(_table(result)), list(_bias(result)), remarks
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _table(result: FisherMatrices) -> Iterator[str]:
    space = result.space
    errors = np.array([marginal_errors(matrix) for matrix in result.matrices.values()]).T
    rows = list(zip(space.names, result.centre, errors, strict=True))
    covariances = [bounded_covariance(matrix, space) for matrix in result.matrices.values()]
    for name, (value, gradient) in result.derived.items():
        spread = np.sqrt([gradient @ covariance @ gradient for covariance in covariances])
        spread[np.isinf(errors[gradient != 0]).any(axis=0)] = np.inf
        rows.append((f"{name} (derived)", value, spread))
    width = max(len("parameter"), *(len(name) for name, _, _ in rows))
    titles = "".join(f"{title:>12}" for title in ("value", *CASES))
    yield f"{'parameter':<{width}}{titles}{'gain':>8}"
    for name, value, found in rows:
        by_case = dict(zip(result.matrices, found, strict=True))
        lensed, delensed, unlensed = (by_case.get(case, np.nan) for case in CASES)
        gain = f"{round(100 * (1 - delensed / lensed))}%" if 0 < lensed + delensed < np.inf else "-"
        if abs(value) < 1e-6 * found.min() < np.inf:  # the search for the peak leaves rounding
            value = 0
        yield f"{name:<{width}}{value:12.5g}{lensed:12.3g}{delensed:12.3g}{unlensed:12.3g}{gain:>8}"


def _bias(result: FisherMatrices) -> Iterator[str]:
    # A parameter that the mock does not depend on may have no true value.
    absent = set(result.truth.unknown) - set(result.truth.from_ref)
    truths = [np.nan if n in absent else result.truth.values[n] for n in result.space.names]
    shifts = np.array([peak - truths for peak in result.peaks.values()]).T
    in_sigma = shifts / np.array([marginal_errors(each) for each in result.matrices.values()]).T
    if not np.any(np.abs(np.nan_to_num(in_sigma)) > _LEAST_BIAS):
        return
    width = max(len("bias of"), *map(len, result.space.names))
    yield f"{'bias of':<{width}}{'truth':>12}" + "".join(f"{case:>21}" for case in result.peaks)
    for name, truth, *row in zip(result.space.names, truths, shifts, in_sigma, strict=True):
        cells = (f"{shift:+12.4g} {f'({size:+.2f}σ)':>8}" for shift, size in zip(*row, strict=True))
        if np.isfinite(truth):
            yield f"{name:<{width}}{truth:12.5g}{''.join(cells)}"
    yield "That is the best fit less the truth, from the model's errors and any pull of the priors."


def _b_modes_left(patches: list[Patch]) -> Iterator[str]:
    for each in patches:
        first, last = each.ranges.get("bb", (np.inf, 0))
        first = max(first, RECOMBINATION_BUMP[0])
        last = min(last, RECOMBINATION_BUMP[1])
        if (
            first <= last
            and each.true_sky.amplitude
            and not each.delensing.maps["delensed"].is_lensed
        ):
            left = each.b_modes_left(each.delensing.maps["delensed"])[int(first) : last + 1].mean()
            name = printable(each.name)
            yield f"In {name}, {left:.3f} of the lensing B modes remain, over ℓ = {first}–{last}."


def _remarks(result: FisherMatrices) -> Iterator[str]:
    yield "Errors are 1σ and marginalised. The gain is how far delensing lowers them."
    yield printable(result.truth.listing())
    if (step_error := result.step_errors.max()) <= STEP_TOLERANCE:
        yield f"Doubling any step moves no error by more than {max(step_error, 1e-3):.1%}."
    pair = closest_pair(result.matrices[result.case], result.space)
    if pair and _CORRELATED < abs(pair[2]) < _DEGENERATE:
        yield "{} and {} are the most correlated, at {:.2f}.".format(*pair)


def _cautions(result: FisherMatrices, patches: list[Patch]) -> Iterator[str]:
    for text in (*_about_the_model(result, patches), *_about_the_errors(result)):
        yield f"Caution: {text}"


def _about_the_model(result: FisherMatrices, patches: list[Patch]) -> Iterator[str]:
    errors = {case: marginal_errors(matrix) for case, matrix in result.matrices.items()}
    lensed, delensed = (errors.get(case, errors[result.case]) for case in ("lensed", "delensed"))
    if caution := result.truth.caution():
        yield printable(caution[0].lower() + caution[1:])
    if "r" in (*result.space.names, *result.derived):
        yield from (printable(text) for each in patches for text in each.cautions_about_r())
    if missing := [case for case in CASES if case not in errors]:
        yield f"with no noise, the {_listed(missing)} spectra have no variance, and so no errors."
    if shared := [pair for pair in combinations(patches, 2) if _share_multipoles(*pair)]:
        names = dict.fromkeys(printable(each.name) for pair in shared for each in pair)
        yield f"{_listed(names)} are taken as separate patches. Any sky they share counts twice."
    if all(each.delensing.maps["delensed"].is_lensed for each in patches):
        yield "nothing is delensed. Give PartialLensing a survey, noise or efficiency."
    # A_lens is the smoothing itself, so delensing is expected to raise its error.
    counts = np.isfinite(delensed) & (np.array(result.space.names) != "A_lens")
    worse = _named(result, counts & (delensed > 1.03 * lensed))
    if worse and not any("pp" in each.ranges for each in patches):
        has_noise = any(each.delensing.maps["delensed"].pp_noise is not None for each in patches)
        needs = "" if has_noise else ", and delens with a noise curve or a survey's reconstruction"
        yield (
            f"delensing moves the information on {worse} from the maps to the "
            f"reconstruction. Add pp to the Forecast's spectra{needs}."
        )
    if any(each.covariance == "gaussian" and each.ranges.keys() - {"pp"} for each in patches):
        yield (
            "a Gaussian covariance overrates the maps' information on lensing. In a deep survey "
            "that makes some errors a third too small. Give the Forecast covariance: lensing."
        )
    if any(f.delensing.survey and not f.delensing.survey.fixed_filters for f in patches):
        yield (
            "the maps' filters follow the parameters, as in FisherLens, but real maps are filtered "
            "once. For errors of those, which may differ by several percent, give the survey "
            "fixed_filters: True, as in {channels: so_lat, fixed_filters: True}."
        )
    if result.chi2 > 1:
        yield (
            f"the best fit misses the mock by χ² = {result.chi2:.3g}. Unless the model is meant "
            "to be wrong, check that the fixed parameters and the priors agree with the Forecast's "
            "fiducial."
        )


def _share_multipoles(one: Patch, other: Patch) -> bool:
    ranges = [(one.ranges[name], other.ranges[name]) for name in one.ranges.keys() & other.ranges]
    return any(max(a[0], b[0]) <= min(a[1], b[1]) for a, b in ranges)


def _about_the_errors(result: FisherMatrices) -> Iterator[str]:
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


def _named(result: FisherMatrices, chosen: np.ndarray) -> str:
    return _listed(compress(result.space.names, chosen))


def _listed(words: Iterable[str]) -> str:
    return " and ".join(", ".join(words).rsplit(", ", 1))
