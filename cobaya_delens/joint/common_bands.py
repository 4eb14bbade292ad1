"""Compressing the likelihood of unlensed spectra to one set of bands.

A spectrum's change from C₀ is written as H a, where H interpolates linearly in D_ℓ between the
centres of the common bands. Least squares on that spectrum's data gives a = M r. The bands are

    x = B H M (r + R C₀),

where B takes plain means of D_ℓ. Their windows, B H M R, are exact whatever the true spectrum is.
Each spectrum is estimated from its own data, so that its windows do not act on the others.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..bands.bandpowers import Bandpowers, tophat_windows
from ..base.channels import sources_of
from ..base.types import LMIN, Array
from ..base.units import dl_factor, remove_factor
from .likelihood import UnlensedLikelihood
from .model import JointModel, applied


@dataclass(frozen=True, eq=False)
class Bins:
    """One spectrum's common bands, each from ``lmin`` to ``lmax``."""

    lmin: np.ndarray
    lmax: np.ndarray

    @property
    def centres(self) -> Array:
        return (self.lmin + self.lmax) / 2

    def shapes(self, length: int) -> Array:
        """H as raw C[ℓ from 0, band]. It is zero outside the bands."""
        ell, units = np.arange(length), np.identity(len(self.lmin))
        is_inside = ((ell[:, None] >= self.lmin) & (ell[:, None] <= self.lmax)).any(axis=1)
        hats = np.array([np.interp(ell, self.centres, unit) for unit in units])
        return remove_factor(hats * is_inside, dl_factor(ell)).T


def choose_bins(data_sets: Iterable[Bandpowers], name: str, width: int) -> Bins:
    """Bins of about ``width`` or more. Each is made of whole bands of the set that is best there.

    Bins that cut across the best set's bands would have large, alternating errors.
    """
    sets = [
        (*_extents(data, name, rows), data.errors[rows] ** -2.0)
        for data in data_sets
        for other, _, rows in data.parts()
        if other == name
    ]
    bins: list[tuple[int, int]] = []
    start = LMIN
    while True:
        options = []
        for first, last, weights in sets:
            # The bands of which at least three quarters are still to be covered.
            if not len(ahead := np.flatnonzero(first + (last - first + 1) / 4 >= start)):
                continue
            begin = max(start, first[ahead[0]])
            # The spectra change quickly at low ℓ, so the bins are narrower there.
            is_wide = last[ahead] - begin + 1 >= 0.9 * min(width, begin)
            used = ahead[: np.argmax(is_wide) + 1] if is_wide.any() else ahead
            span = last[used[-1]] - begin + 1
            options.append((begin, last[used[-1]], weights[used].sum() / span))
        if not options:
            return Bins(*np.array(bins).astype(int).T)
        # A set that starts further on must wait for its turn.
        nearest = min(begin for begin, _, _ in options)
        ready = [option for option in options if option[0] < nearest + min(width, nearest) / 2]
        last_ell = max(ready, key=lambda option: option[2])[1]
        bins.append((nearest, last_ell))
        start = last_ell + 1


def _extents(data: Bandpowers, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last ℓ of bands: those of top hats that hold their windows' central halves."""
    windows = data.windows[name][rows - data.rows(name).start, :].toarray()
    weights = np.cumsum(remove_factor(windows, dl_factor(np.arange(windows.shape[1]))), axis=1)
    lower, upper = (_quantile(weights / weights[:, -1:], share) for share in (0.25, 0.75))
    first = np.maximum(np.rint(1.5 * lower - upper / 2 + 0.5), LMIN)
    return first, np.maximum(np.rint(1.5 * upper - lower / 2 - 0.5), first)


def _quantile(cumulative: Array, share: float) -> Array:
    """Where each row first reaches ``share``, if each ℓ is spread from ℓ − ½ to ℓ + ½."""
    ell = np.argmax(cumulative >= share, axis=1)
    below, above = (cumulative[np.arange(len(ell)), at] for at in (ell - 1, ell))
    return ell - 0.5 + (share - below) / (above - below)


def given_the_potential(model: JointModel, like: UnlensedLikelihood) -> tuple[Array, Array]:
    """r and N of the CMB rows, once the lensing bandpowers have constrained θ."""
    count = sum(len(rows) for (_, kind), rows in model.rows.items() if kind == "spectra")
    cmb, lensing = slice(count), slice(count, None)
    gain = np.linalg.solve(like.covariance[lensing, lensing], like.covariance[lensing, cmb]).T
    covariance = like.covariance[cmb, cmb] - gain @ like.covariance[lensing, cmb]
    return like.residual[cmb] - gain @ like.residual[lensing], covariance


def designs(like: UnlensedLikelihood, bins: Mapping[str, Bins]) -> dict[str, Array]:
    """R H[row, band] for each spectrum."""
    shapes = {name: own.shapes(like.reference.lmax + 1) for name, own in bins.items()}
    return {n: applied(like.response, {n: h}, len(like.residual)) for n, h in shapes.items()}


def compress(model: JointModel, like: UnlensedLikelihood, bins: Mapping[str, Bins]) -> Bandpowers:
    """The common bands, on the D_ℓ scale in μK²."""
    (residual, covariance), design = given_the_potential(model, like), designs(like, bins)
    estimators, windows = {}, {}
    for name, own in bins.items():
        # Lensed BB is mostly unlensed EE, so the two are solved together.
        group = [other for other in sources_of(name) if other in bins]
        rows = np.concatenate([_rows_of(model, other) for other in group])
        columns = np.hstack([design[other][rows] for other in group])
        root = linalg.cholesky(covariance[np.ix_(rows, rows)], lower=True)
        whitened = linalg.solve_triangular(root, columns, lower=True)
        sizes = np.linalg.norm(whitened, axis=0) + 1e-300
        inverse = np.linalg.pinv(whitened / sizes, 1e-10) / sizes[:, None]
        first = sum(len(bins[other].lmin) for other in group[: group.index(name)])
        amplitudes = linalg.solve_triangular(root.T, inverse[first : first + len(own.lmin)].T).T
        means = tophat_windows(own.lmin, own.lmax)
        estimators[name] = np.zeros((len(own.lmin), len(like.residual)))
        estimators[name][:, rows] = means @ own.shapes(means.shape[1]) @ amplitudes
        windows[name] = estimators[name][:, like.response[name][0]] @ like.response[name][1]
    estimator = np.vstack(list(estimators.values()))[:, : len(residual)]
    of_reference = [w @ like.reference[name][: w.shape[1]] for name, w in windows.items()]
    total = estimator @ covariance @ estimator.T
    return Bandpowers(
        windows,
        np.concatenate([own.centres for own in bins.values()]),
        np.concatenate(of_reference) + estimator @ residual,
        (total + total.T) / 2,
        is_delensed=True,
    )


def _rows_of(model: JointModel, name: str) -> np.ndarray:
    """The rows that measure a CMB spectrum."""
    sets = {k: d for k, d in model.data.items() if isinstance(d, Bandpowers) and name in d.windows}
    return np.concatenate([model.rows[key][data.rows(name)] for key, data in sets.items()])
