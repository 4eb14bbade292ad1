"""δK on the full sky, over all angles, in O(N log N), for any spectrum and any potential.

`separation` writes each term of `integrand` as a short sum of u_j(ℓ') g_j(β). So lensing is

1. a transform of u_j C from ℓ' to β, for each column j;
2. the sum of those times g_j, which is the change that lensing makes to the correlation function;
3. one transform back to ℓ.

Only the change is transformed, which keeps the damping tail accurate. Spectra are raw C_ℓ of the
channels, and every ℓ axis starts at 0.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.deflection import deflection_power, laplacian
from ..base.threads import split_among_threads
from ..base.types import LMIN, Array
from ..transforms.angles import ALL_LANES, ONE_LANE, FromAngles, ToAngles, plain_sum
from ..transforms.cosines import CosineGrid
from ..transforms.rotations import WignerSum
from ..transforms.vectors import WIDTH, add_lane_products, in_lanes, zero_vectors
from .integrand import OUTER_SPINS, TERMS, Term, term_factors
from .separation import Correlations, Separation, sample_of_potential, sample_of_range

_MAX_CACHED_RANGES = 6
#: With fewer nodes times columns than this, a second thread costs more to start than it saves.
_LEAST_FOR_THREADS = 100_000


class _Range(NamedTuple):
    """The potentials whose σ² and |A₂| are within these limits, in radians², and δK's sizes."""

    most_sigma2: float
    most_a2: float
    lmax_unlensed: int
    nodes: int


class _Kept(NamedTuple):
    """What serves all the potentials of a range, for one set of spectra."""

    separation: Separation
    #: Each channel's step 1, as an array [node, lane] for each group of columns.
    transforms: dict[str, list[Array]]


#: From the least to the most recently used.
TransformCache = dict[_Range, _Kept]


class _Column(NamedTuple):
    """One product g(β) Σ_ℓ' u(ℓ') d^ℓ'(β) in an integrand."""

    #: g as [node, 1], so that it multiplies all lanes.
    of_angle: Array
    #: The sum over ℓ', and its ``spectra``, which are u as [index, ℓ'].
    total: WignerSum
    of_ell: Array


class FullSky:
    """δK on the full sky.

    :param pp: Raw C_L^φφ from L=0.
    :param lmax: The last ℓ of the lensed spectra.
    :param lmax_unlensed: The last ℓ' of the unlensed ones.
    :param grid: The nodes of the sum over angles.
    :param tolerance: The error allowed, as a fraction of the change that lensing makes.
    :param importance: As for `Separation`.
    :param cache: With one, the separation serves a range of potentials. That takes more columns,
        but step 1 is then done only once.
    """

    def __init__(
        self,
        pp: Array,
        lmax: int,
        lmax_unlensed: int,
        grid: CosineGrid,
        tolerance: float,
        importance: Array | None,
        cache: TransformCache | None,
    ) -> None:
        self.lmax = lmax
        self.lmax_unlensed = lmax_unlensed
        self.grid = grid
        self.tolerance = tolerance
        self._potential_length = len(pp)
        self._kept_transforms: dict[str, list[Array]] | None = None
        at_nodes = self._deflection_correlations(pp)
        if cache is None:
            sigma2, a2 = sample_of_potential(at_nodes.sigma2, at_nodes.a2, grid.order)
            self.separation = Separation(lmax_unlensed, sigma2, a2, tolerance, importance)
        else:
            self.separation, self._kept_transforms = self._kept_for(at_nodes, cache)
        #: g_j as [group of j, node, lane].
        self.of_angle = self.separation.of_angle(at_nodes.sigma2, at_nodes.a2)

    def _kept_for(self, at_nodes: Correlations, cache: TransformCache) -> _Kept:
        """The entry whose limits are σ² and A₂ rounded up to powers of 2. The oldest is dropped."""
        # Each limit has a floor, since a still narrower range would need hardly fewer columns.
        most_sigma2 = _power_of_two_above(max(at_nodes.sigma2.max(), 2 / self.lmax_unlensed**2))
        most_a2 = _power_of_two_above(max(np.abs(at_nodes.a2).max(), most_sigma2 / 4))
        key = _Range(most_sigma2, most_a2, self.lmax_unlensed, self.grid.size)
        kept = cache.pop(key, None)
        if kept is None:
            sigma2, a2 = sample_of_range(most_sigma2, most_a2)
            kept = _Kept(Separation(self.lmax_unlensed, sigma2, a2, self.tolerance), transforms={})
        cache[key] = kept
        if len(cache) > _MAX_CACHED_RANGES:
            oldest = next(iter(cache))
            del cache[oldest]
        return kept

    def _deflection_correlations(self, pp: Array) -> Correlations:
        """σ² and A₂ at the nodes, from one transform with a lane for each."""
        power = deflection_power(pp)
        plain = plain_sum(((1, 1), (1, -1)), len(pp))
        to_angles = ToAngles(len(pp), self.grid, self.tolerance)
        values = to_angles(plain.total, power * plain.spectrum, ONE_LANE)
        return Correlations(sigma2=power.sum() - values[:, 0], a2=values[:, 1].copy())

    def apply(self, spectra: Mapping[str, Array]) -> Array:
        """δK C, with a row for each of the given channels."""
        changes = self._correlation_changes(spectra)
        # Step 3, with a channel in each lane. The product puts them there, and zeros in the rest.
        back = FromAngles(self.lmax + 1, self.grid, self.tolerance)
        np.matmul(changes.T, ONE_LANE[: len(spectra), 0], out=back.values)
        integrals = back.integrals(*(OUTER_SPINS[channel] for channel in spectra))
        integrals[:LMIN] = 0
        return integrals.T[: len(spectra)]

    def _correlation_changes(self, spectra: Mapping[str, Array]) -> Array:
        """Steps 1 and 2: what lensing adds to each correlation function, as [channel, node]."""
        kept = self._kept_transforms
        changes = np.zeros((len(spectra), self.grid.size))
        to_transform = []
        for channel, change in zip(spectra, changes, strict=True):
            if kept is not None and channel in kept:
                self._add_up(kept[channel], change)
            else:
                to_transform.append((channel, change))

        def transform_channels(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax_unlensed + 1, self.grid, self.tolerance)
            on_panels = self.separation.on_panels
            for channel, change in to_transform[first:last]:
                total = _channel_sum(channel, self.lmax_unlensed)
                spectrum = spectra[channel][None]
                # Step 1, for each group of columns. Each overwrites the one before.
                groups: Iterable[Array] = (to_angles(total, spectrum, u) for u in on_panels)
                if kept is not None:
                    kept[channel] = [group.copy() for group in groups]
                    groups = kept[channel]
                self._add_up(groups, change)

        if to_transform:
            is_large = self.of_angle.size > _LEAST_FOR_THREADS
            split_among_threads(transform_channels, len(to_transform), is_large)
        return changes

    def _add_up(self, transforms: Iterable[Array], total: Array) -> None:
        """Step 2: add Σ_j g_j times the transform of column j to ``total[node]``."""
        for values, of_angle in zip(transforms, self.of_angle, strict=True):
            add_lane_products(values, of_angle, total)

    def apply_transpose(self, channel: str, windows: Array) -> Array:
        """W δK[row, ℓ'] for W[row, ℓ]: the three steps in reverse, with a row in each lane."""
        total = _channel_sum(channel, self.lmax_unlensed)
        columns = []
        for j in range(self.separation.rank):
            group, lane = divmod(j, WIDTH)
            g = self.of_angle[group, :, lane, None]
            u = self.separation.of_ell[group, ..., lane]
            columns.append(_Column(g.copy(), total, u.copy()))
        return self._transposed(channel, windows, self.lmax_unlensed + 1, columns)

    def _transposed(
        self, channel: str, windows: Array, length: int, columns: Sequence[_Column]
    ) -> Array:
        """∫ sin β dβ (W d_outer) × each ℓ's part of the ``columns``, as [row, ℓ < ``length``]."""
        groups = in_lanes(windows)
        groups[:, :LMIN] = 0
        outer = plain_sum((OUTER_SPINS[channel],), self.lmax + 1)
        result = zero_vectors(len(groups), length)

        def transform_groups(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax + 1, self.grid, self.tolerance)
            back = FromAngles(length, self.grid, self.tolerance)
            for rows, out in zip(groups[first:last], result[first:last], strict=True):
                at_nodes = to_angles(outer.total, outer.spectrum, rows[None])
                for column in columns:
                    np.multiply(at_nodes, column.of_angle, out=back.values)
                    back(column.total, column.of_ell, ALL_LANES, out)

        split_among_threads(transform_groups, len(groups))
        by_row = result.transpose(0, 2, 1).reshape(-1, length)
        return by_row[: len(windows)]

    def _slopes(self, channel: str, spectrum: Array) -> tuple[Array, Array]:
        """The derivatives of the lensed correlation function by σ² and by A₂, at each node."""
        terms = TERMS[channel]
        factors = term_factors(channel, self.lmax_unlensed)
        # ∂/∂σ² multiplies a term by n − q/2. Strictly that is n/(1 + σ²), but σ² is under 1e-4.
        half_q = laplacian(self.lmax_unlensed, False) / 2
        spin_powers = np.array([[term.spin_power] for term in terms])
        by_sigma2 = self._sum_of_terms(terms, (spin_powers - half_q) * factors, spectrum)
        # ∂/∂A₂ multiplies it by p, and lowers p by 1.
        powers = np.array([[term.power] for term in terms])
        lowered = [term._replace(power=max(term.power - 1, 0)) for term in terms]
        by_a2 = self._sum_of_terms(lowered, powers * factors, spectrum)
        return by_sigma2, by_a2

    def _sum_of_terms(self, terms: Sequence[Term], factors: Array, spectrum: Array) -> Array:
        """The sum of `integrand` at each node, for other ``terms`` and ``factors[term, ℓ']``."""
        to_angles = ToAngles(self.lmax_unlensed + 1, self.grid, self.tolerance)
        # f_0 is the damping less 1, and here the 1 counts too. Each p has a lane: 0 is wanted.
        undamped = WignerSum([(term.spins, term.power) for term in terms], factors)
        result = to_angles(undamped, spectrum[None], ONE_LANE)[:, 0].copy()
        damped = WignerSum([(term.spins, term.kind) for term in terms], factors)
        transforms = (to_angles(damped, spectrum[None], u) for u in self.separation.on_panels)
        self._add_up(transforms, result)
        return result

    def potential_derivative(self, channel: str, spectrum: Array, windows: Array) -> Array:
        """∂(W δK C)[row]/∂C_L^φφ. Each L adds p_L (1 − d^L_11) to σ², and p_L d^L_{1,−1} to A₂."""
        length = self._potential_length
        by_sigma2, by_a2 = self._slopes(channel, spectrum)

        # The 1 in σ² is P_0. Its integral rides along at L=0, where there is no d^L_11.
        d11_and_legendre = plain_sum(((1, 1), (0, 0)), length)
        every_ell = d11_and_legendre.spectrum
        only_zero = every_ell * np.eye(1, length)
        through_sigma2 = _Column(
            of_angle=-by_sigma2[:, None],
            total=d11_and_legendre.total,
            of_ell=np.vstack([every_ell, only_zero]),
        )
        anisotropic = plain_sum(((1, -1),), length)
        through_a2 = _Column(by_a2[:, None], anisotropic.total, anisotropic.spectrum)

        integrals = self._transposed(channel, windows, length, [through_sigma2, through_a2])
        by_power = integrals - integrals[:, :1]
        return by_power * deflection_power(np.ones(length))


def _power_of_two_above(x: float) -> float:
    return 2.0 ** math.ceil(math.log2(x))


@lru_cache(maxsize=24)
def _channel_sum(channel: str, lmax: int) -> WignerSum:
    """The sum of `integrand` at one node, given the f_p of each kind as the series."""
    terms = [(term.spins, term.kind) for term in TERMS[channel]]
    return WignerSum(terms, term_factors(channel, lmax))
