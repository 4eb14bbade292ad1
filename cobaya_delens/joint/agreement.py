"""Where data sets overlap, and whether they agree there. No theory enters the test.

Two sets are fitted with one free spectrum, or one potential, and then each with its own. If they
agree, the gain in χ² has as many degrees of freedom as the second fit has more parameters.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, special

from ..bands.bandpowers import Bandpowers
from ..base.types import Array
from ..errors import warn
from .common_bands import Bins, designs, given_the_potential
from .fit import BestFit
from .likelihood import UnlensedLikelihood
from .model import JointModel

#: Two data sets disagree if chance gives so large a difference less often than this.
LEAST_PROBABILITY = 1e-3
#: A combination of parameters counts if the data see this fraction of what they see of the best.
_LEAST_SINGULAR_VALUE = 1e-4


def overlaps(
    model: JointModel, fit: BestFit, like: UnlensedLikelihood, bins: Mapping[str, Bins]
) -> Iterator[str]:
    """A sentence for each pair that overlaps. There is a warning for each that disagrees."""
    residual, covariance = given_the_potential(model, like)
    of_bands = np.hstack(list(designs(like, bins).values()))
    for one, other in combinations(model.data, 2):
        if one[1] != other[1] or not (shared := _shared(model.data[one], model.data[other])):
            continue
        rows = np.append(model.rows[one], model.rows[other])
        if one[1] == "spectra":
            own = residual[rows], of_bands[rows], covariance[np.ix_(rows, rows)]
        else:
            noise = linalg.block_diag(model.data[one].covariance, model.data[other].covariance)
            own = (model.values - fit.prediction)[rows], fit.jacobian[rows], noise
        chi2, freedom = _difference(*own, len(model.rows[one]))
        probability = special.chdtrc(freedom, max(chi2, 0)) if freedom > 0 else 1.0
        test = f"χ² = {chi2:.1f} for {freedom} degrees of freedom"
        test += f", with a probability of {probability:.2g}"
        yield (
            f"{one[0]} and {other[0]} overlap in {shared}. They are taken as independent, so the "
            f"errors are too small if they share sky there. Their difference has {test}."
        )
        if probability < LEAST_PROBABILITY:
            warn(
                f"{one} against {other}",
                f"The {one[1]} of {one[0]} and {other[0]} disagree: their difference has {test}. "
                "Check their calibrations' priors and their ranges before you use the combination.",
            )


def _shared(one: Any, other: Any) -> str:
    """The ranges that both sets span, as text: by band centres, or for the potential by edges."""
    centres = [
        {name.upper(): data.ell[data.rows(name)] for name in data.windows}
        if isinstance(data, Bandpowers)
        else {"the potential": np.append(data.lmin, data.lmax)}
        for data in (one, other)
    ]
    ranges = {
        name: (max(ell.min(), centres[1][name].min()), min(ell.max(), centres[1][name].max()))
        for name, ell in centres[0].items()
        if name in centres[1]
    }
    return ", ".join(f"{n} ({a:.0f}–{b:.0f})" for n, (a, b) in ranges.items() if a <= b)


def _difference(residual: Array, design: Array, covariance: Array, split: int) -> tuple[float, int]:
    """What fitting the rows below and above ``split`` apart gains in χ², and in parameters."""
    root = linalg.cholesky(covariance, lower=True)
    is_first = (np.arange(len(design)) < split)[:, None]
    values, first, second = (
        linalg.solve_triangular(root, each, lower=True)
        for each in (residual, design * is_first, design * ~is_first)
    )
    # In units of each parameter's error, so that one threshold serves for all.
    sizes = np.linalg.norm(first + second, axis=0) + 1e-300
    found = []
    for columns in ((first + second) / sizes, np.hstack([first, second]) / np.tile(sizes, 2)):
        basis = linalg.orth(columns, _LEAST_SINGULAR_VALUE) if columns.any() else columns[:, :0]
        found.append((float(np.sum((basis.T @ values) ** 2)), basis.shape[1]))
    return found[1][0] - found[0][0], found[1][1] - found[0][1]
