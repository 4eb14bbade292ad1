"""Compressing the likelihood of unlensed spectra to one set of bands.

A spectrum's change from C₀ is written as H a. H is the spectrum's size times an interpolation
between the centres of the common bands, which goes on through gaps and beyond the ends. Least
squares on that spectrum's data gives a = M r. With B for the plain means of D_ℓ, E = B H M then
gives the right means for any change that H holds.

H does not hold the acoustic peaks within a band, or those that lensing brings in from where there
are no data. So templates T of a CMB spectrum are fitted first, as b = V r, and E gets the rest:

    E′ = E + (B − E R) T V,    x = E′ (r + R C₀).

The bands x have the windows E′ R, which are exact whatever the true spectrum is. For a spectrum
like the CMB's, they are also its means B C. Each spectrum is estimated from its own data, so that
its windows do not act on the others.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..bands.bandpowers import Bandpowers, tophat_windows
from ..bands.covariance import Whitening
from ..base.channels import sources_of
from ..base.checks import with_columns
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, LMIN, Array
from ..base.units import dl_factor, remove_factor, to_dl
from .likelihood import UnlensedLikelihood
from .model import JointModel, applied

#: The width of the prior on the fiducial's own amplitude, which is as good as flat.
_AMPLITUDE = 100.0
#: Those of the other templates: how much cosmologies differ in power, in the angular scale of the
#: peaks, and in their contrast.
_POWER = 0.1
_STRETCH = 0.01
_CONTRAST = 0.1
#: The spacing of the acoustic peaks in ℓ.
_PEAK_SPACING = 300
#: H must follow the peaks, so its bins stay this narrow even if the common bands are wider.
_WIDEST_KNOTS = 50
#: Tapered windows leave gaps between their top hats. One below this fraction of a band is closed.
_SMALL_GAP = 0.3


@dataclass(frozen=True, eq=False)
class Bins:
    """One spectrum's common bands, each from ``lmin`` to ``lmax``."""

    lmin: np.ndarray
    lmax: np.ndarray

    @property
    def centres(self) -> Array:
        return (self.lmin + self.lmax) / 2

    def means(self, spectra: Array) -> Array:
        """B: the plain means of D_ℓ, for raw C[ℓ from 0, …]."""
        return with_columns(tophat_windows(self.lmin, self.lmax), len(spectra)) @ spectra

    def shapes(self, fiducial: SpectrumSet, name: str) -> Array:
        """H as raw C[ℓ from 0, band]."""
        ell = np.arange(fiducial.lmax + 1)
        hats = [np.interp(ell, self.centres, unit) for unit in np.identity(len(self.lmin))]
        if name == "bb":  # the fiducial may have none
            size = remove_factor(np.ones(len(ell)), dl_factor(ell))
        else:
            size = np.sqrt(np.abs(fiducial[name[0] * 2] * fiducial[name[1] * 2]))
        return np.transpose(hats) * size[:, None]


def _templates(fiducial: Array) -> Array:
    """T as raw C[ℓ from 0, template], each scaled to a prior of unit width."""
    ell = np.arange(len(fiducial))
    slope = np.gradient(to_dl(fiducial))
    stretch = remove_factor(ell * slope, dl_factor(ell))
    contrast = remove_factor(np.gradient(slope), dl_factor(ell))
    # The peaks begin at ℓ=100. Below, the second derivative is that of the reionisation bump.
    contrast *= (_PEAK_SPACING / (2 * np.pi)) ** 2
    contrast[ell <= 100] = 0
    kinds = _POWER * fiducial, _STRETCH * stretch, _CONTRAST * contrast
    # Each kind may change slowly with ℓ, as a tilt or more damping makes it do.
    trends = 1, np.log(np.maximum(ell, LMIN) / 1000) / 2, ell / 2000
    changes = [kind * trend for kind in kinds for trend in trends]
    return np.column_stack([_AMPLITUDE * fiducial, *changes])


class _Candidate(NamedTuple):
    """A common bin as one data set would make it, and that set's inverse variance per ℓ there."""

    first: int
    last: int
    weight: float


class CommonBands(NamedTuple):
    """``bands`` of D_ℓ in μK², their ``edges`` [band, 2], and E′[band, row of the CMB data]."""

    bands: Bandpowers
    edges: np.ndarray
    estimator: Array


def choose_bins(data_sets: Iterable[Bandpowers], name: str, width: int) -> Bins:
    """Bins of about ``width`` or more. Each is made of whole bands of the set that is best there.

    Bins that cut across the best set's bands would have large, alternating errors.
    """
    sets = []
    for data in data_sets:
        for part in data.parts():
            if part.spectrum == name:
                first, last = _extents(data, name, part.rows)
                sets.append((first, last, data.errors[part.rows] ** -2.0))
    bins: list[tuple[int, int]] = []
    start = LMIN
    while True:
        options = []
        for first, last, weights in sets:
            # The bands of which at least three quarters are still to be covered.
            ahead = np.flatnonzero(first + (last - first + 1) / 4 >= start)
            if not len(ahead):
                continue
            begin = max(start, first[ahead[0]])
            # The spectra change quickly at low ℓ, so the bins are narrower there.
            is_wide = last[ahead] - begin + 1 >= 0.9 * min(width, begin)
            used = ahead[: np.argmax(is_wide) + 1] if is_wide.any() else ahead
            span = last[used[-1]] - begin + 1
            options.append(_Candidate(begin, last[used[-1]], weights[used].sum() / span))
        if not options:
            return Bins(*np.array(bins).astype(int).T)
        # A set that starts further on must wait for its turn.
        nearest = min(option.first for option in options)
        ready = [option for option in options if option.first < nearest + min(width, nearest) / 2]
        last_ell = max(ready, key=lambda option: option.weight).last
        bins.append((nearest, last_ell))
        start = last_ell + 1


def _extents(data: Bandpowers, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last ℓ of bands: those of top hats that hold their windows' central halves."""
    windows = data.windows[name][rows - data.rows(name).start, :].toarray()
    weights = np.cumsum(remove_factor(windows, dl_factor(np.arange(windows.shape[1]))), axis=1)
    lower, upper = (_quantile(weights / weights[:, -1:], share) for share in (0.25, 0.75))
    first = np.maximum(np.rint(1.5 * lower - upper / 2 + 0.5), LMIN)
    last = np.maximum(np.rint(1.5 * upper - lower / 2 - 0.5), first)
    gaps = first[1:] - last[:-1] - 1
    widths = last - first + 1
    is_small = (gaps > 0) & (gaps < _SMALL_GAP * np.minimum(widths[1:], widths[:-1]))
    last[:-1] += np.where(is_small, np.ceil(gaps / 2), 0)
    first[1:] -= np.where(is_small, np.floor(gaps / 2), 0)
    return first, last


def _quantile(cumulative: Array, share: float) -> Array:
    """Where each row first reaches ``share``, if each ℓ is spread from ℓ − ½ to ℓ + ½."""
    ell = np.argmax(cumulative >= share, axis=1)
    below, above = (cumulative[np.arange(len(ell)), at] for at in (ell - 1, ell))
    return ell - 0.5 + (share - below) / (above - below)


def given_the_potential(model: JointModel, like: UnlensedLikelihood) -> tuple[Array, Array]:
    """r and N of the CMB rows, once the lensing bandpowers have constrained θ."""
    count = sum(len(rows) for key, rows in model.rows.items() if key.kind == "spectra")
    cmb = slice(count)
    lensing = slice(count, None)
    gain = np.linalg.solve(like.covariance[lensing, lensing], like.covariance[lensing, cmb]).T
    covariance = like.covariance[cmb, cmb] - gain @ like.covariance[lensing, cmb]
    return like.residual[cmb] - gain @ like.residual[lensing], covariance


def design(like: UnlensedLikelihood, name: str, shapes: Array) -> Array:
    """R times changes of one spectrum, as [row, change]."""
    return applied(like.response, {name: shapes}, len(like.residual))


def compress(
    model: JointModel, like: UnlensedLikelihood, fiducial: SpectrumSet, width: int
) -> CommonBands:
    """The data's estimate of the unlensed spectra, in bins of about ``width``."""
    data = [each for each in model.data.values() if isinstance(each, Bandpowers)]
    names = [name for name in CMB_SPECTRA if any(name in each.windows for each in data)]
    bins = {name: choose_bins(data, name, width) for name in names}
    knots = {name: choose_bins(data, name, min(width, _WIDEST_KNOTS)) for name in names}
    residual, covariance = given_the_potential(model, like)
    estimators = {}
    windows = {}
    for name in bins:
        # Lensed BB is mostly unlensed EE, so the two are solved together.
        group = {other: knots[other] for other in sources_of(name) if other in bins}
        amplitudes = _amplitude_fit(model, like, covariance, fiducial, group, name)
        estimator = bins[name].means(knots[name].shapes(fiducial, name)) @ amplitudes
        # The other spectrum comes last, so that none of its templates is left in these bands.
        for source in sorted(group, key=lambda source: source != name):
            templates = _templates(fiducial[source])
            seen = design(like, source, templates)
            means = bins[name].means(templates) if source == name else 0
            rows = rows_of(model, source)
            fit = _template_fit(seen[rows], covariance[np.ix_(rows, rows)])
            estimator[:, rows] += (means - estimator @ seen) @ fit
        rows, response = like.response[name]
        windows[name] = estimator[:, rows] @ response
        estimators[name] = estimator
    estimator = np.vstack(list(estimators.values()))[:, : len(residual)]
    of_reference = [w @ like.reference[name][: w.shape[1]] for name, w in windows.items()]
    total = estimator @ covariance @ estimator.T
    bands = Bandpowers(
        windows,
        np.concatenate([own.centres for own in bins.values()]),
        np.concatenate(of_reference) + estimator @ residual,
        (total + total.T) / 2,
        is_delensed=True,
    )
    edges = np.vstack([np.column_stack([own.lmin, own.lmax]) for own in bins.values()])
    return CommonBands(bands, edges, estimator)


def _amplitude_fit(
    model: JointModel,
    like: UnlensedLikelihood,
    covariance: Array,
    fiducial: SpectrumSet,
    group: Mapping[str, Bins],
    name: str,
) -> Array:
    """M[knot, row] for the spectrum ``name``, which is solved together with its ``group``."""
    shapes = {source: own.shapes(fiducial, source) for source, own in group.items()}
    rows = np.concatenate([rows_of(model, source) for source in group])
    columns = np.hstack([design(like, source, h)[rows] for source, h in shapes.items()])
    whiten = Whitening(covariance[np.ix_(rows, rows)], "the combined data")
    whitened = whiten(columns)
    sizes = np.linalg.norm(whitened, axis=0) + 1e-300
    inverse = np.linalg.pinv(whitened / sizes, 1e-10) / sizes[:, None]
    is_own = np.repeat(list(group), [len(own.lmin) for own in group.values()]) == name
    amplitudes = whiten.transposed(inverse[is_own].T).T
    fit = np.zeros((len(amplitudes), len(like.residual)))
    fit[:, rows] = amplitudes
    return fit


def _template_fit(seen: Array, covariance: Array) -> Array:
    """V[template, row], for data = ``seen`` b + noise and priors of unit width on b."""
    whiten = Whitening(covariance, "the combined data")
    left, sizes, right = linalg.svd(whiten(seen), full_matrices=False)
    of_whitened = right.T * (sizes / (1 + sizes**2)) @ left.T
    return whiten.transposed(of_whitened.T).T


def rows_of(model: JointModel, name: str) -> np.ndarray:
    """The rows that measure a CMB spectrum."""
    sets = {k: d for k, d in model.data.items() if isinstance(d, Bandpowers) and name in d.windows}
    return np.concatenate([model.rows[key][data.rows(name)] for key, data in sets.items()])
