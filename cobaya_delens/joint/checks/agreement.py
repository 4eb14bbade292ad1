"""Where data sets overlap, and whether they agree there. No theory enters the test.

Two sets are fitted with one free spectrum, or one potential, and then each with its own. If they
agree, the gain in χ² has as many degrees of freedom as the second fit has more parameters.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ...bands.bandpowers import Bandpowers
from ...bands.covariance import Whitening
from ...base.spectra import SpectrumSet
from ...base.types import Array
from ...errors import warn
from ..common_bands import choose_bins, design, given_the_potential
from ..data import DataKey, JointData
from ..fit import BestFit
from ..likelihood import UnlensedLikelihood
from ..model import JointModel

#: Two data sets disagree if chance gives so large a difference less often than this.
LEAST_PROBABILITY = 1e-3
#: A combination of parameters counts if the data see this fraction of what they see of the best.
_LEAST_SINGULAR_VALUE = 1e-4


class Overlap(NamedTuple):
    """Two data sets whose ranges overlap, and a sentence that says what that means."""

    one: DataKey
    other: DataKey
    sentence: str


def overlapping_pairs(data: JointData) -> Iterator[Overlap]:
    """Each pair of data sets of one kind whose ranges overlap."""
    for one, other in combinations(data.data, 2):
        if one.kind != other.kind:
            continue
        if shared := _shared(data.data[one], data.data[other]):
            sentence = (
                f"{one.name} and {other.name} overlap in {shared}. They are taken as independent, "
                "so the errors are too small if they share sky there."
            )
            yield Overlap(one, other, sentence)


def overlaps(
    model: JointModel, fit: BestFit, like: UnlensedLikelihood, fiducial: SpectrumSet, width: int
) -> Iterator[str]:
    """A sentence for each pair that overlaps. There is a warning for each that disagrees."""
    residual, covariance = given_the_potential(model, like)
    for one, other, sentence in overlapping_pairs(model):
        if one.kind == "spectra":
            rows, columns = _free_spectra(model, like, fiducial, (one, other), width)
            values = residual[rows]
            noise = covariance[np.ix_(rows, rows)]
        else:
            rows = np.append(model.rows[one], model.rows[other])
            columns = fit.jacobian[rows]
            values = (model.values - fit.prediction)[rows]
            noise = linalg.block_diag(model.data[one].covariance, model.data[other].covariance)
        chi2, freedom = _difference(values, columns, noise, np.isin(rows, model.rows[one]))
        if freedom < 1:
            yield f"{sentence} Their agreement is not tested, since the test has no freedom."
            continue
        probability = special.chdtrc(freedom, max(chi2, 0))
        test = f"χ² = {max(chi2, 0):.1f} for {freedom} degrees of freedom"
        test += f", with a probability of {probability:.2g}"
        yield f"{sentence} Their difference has {test}."
        if probability < LEAST_PROBABILITY:
            warn(
                f"the {one.kind} of {one.name} against {other.name}",
                f"The {one.kind} of {one.name} and {other.name} disagree: their difference has "
                f"{test}. Check their calibrations' priors and their ranges before you use the "
                "combination.",
            )


def _free_spectra(
    model: JointModel,
    like: UnlensedLikelihood,
    fiducial: SpectrumSet,
    pair: tuple[DataKey, DataKey],
    width: int,
) -> tuple[np.ndarray, Array]:
    """The pair's rows of the spectra that both measure, and their response to bands of those.

    The bands are the pair's own, and act only on their own spectrum. Any others, such as those of
    EE through lensed BB, could explain every difference away.
    """
    sets = [model.data[key] for key in pair]
    rows = []
    blocks = []
    for name in (name for name in sets[0].windows if name in sets[1].windows):
        own = np.concatenate([model.rows[key][model.data[key].rows(name)] for key in pair])
        shapes = choose_bins(sets, name, width).shapes(fiducial, name)
        rows.append(own)
        blocks.append(design(like, name, shapes)[own])
    return np.concatenate(rows), linalg.block_diag(*blocks)


def _shared(one: Any, other: Any) -> str:
    """The ranges that both sets span, as text: by band centres, or for the potential by edges."""
    of_other = _multipoles(other)
    ranges = []
    for name, ell in _multipoles(one).items():
        if name in of_other:
            first = max(ell.min(), of_other[name].min())
            last = min(ell.max(), of_other[name].max())
            if first <= last:
                ranges.append(f"{name} ({first:.0f}–{last:.0f})")
    return ", ".join(ranges)


def _multipoles(data: Any) -> dict[str, Array]:
    if isinstance(data, Bandpowers):
        return {name.upper(): data.ell[data.rows(name)] for name in data.windows}
    return {"the potential": np.append(data.lmin, data.lmax)}


def _difference(
    residual: Array, columns: Array, covariance: Array, is_first: np.ndarray
) -> tuple[float, int]:
    """What fitting the rows ``is_first`` apart from the others gains in χ², and in parameters."""
    whiten = Whitening(covariance, "two overlapping data sets")
    values = whiten(residual)
    first = whiten(np.where(is_first[:, None], columns, 0))
    second = whiten(np.where(is_first[:, None], 0, columns))
    # In units of each parameter's error, so that one threshold serves for all.
    sizes = np.linalg.norm(first + second, axis=0) + 1e-300
    together = _basis((first + second) / sizes)
    apart = _basis(np.hstack([first, second]) / np.tile(sizes, 2))
    gain = np.sum((apart.T @ values) ** 2) - np.sum((together.T @ values) ** 2)
    return float(gain), apart.shape[1] - together.shape[1]


def _basis(columns: Array) -> Array:
    """Orthonormal columns that span what a fit of these can explain."""
    return linalg.orth(columns, _LEAST_SINGULAR_VALUE) if columns.any() else columns[:, :0]
