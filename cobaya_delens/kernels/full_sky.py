"""δK on the full sky, over all angles, in O(N log N), for any spectrum and any potential.

`separation` writes each term of `integrand` as a short sum of u_j(ℓ') g_j(β). So lensing is

1. a transform of u_j C from ℓ' to β, for each column j;
2. the sum of those times g_j, which is the change that lensing makes to the correlation function;
3. one transform back to ℓ.

Only the change is transformed, which keeps the damping tail accurate. Spectra are raw C_ℓ of the
channels, and every ℓ axis starts at 0.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from ..base.deflection import deflection_power, laplacian
from ..base.threads import split_among_threads
from ..base.types import LMIN, Array
from ..transforms.angles import ALL_LANES, ONE_LANE, FromAngles, ToAngles, plain_sum
from ..transforms.cosines import CosineGrid
from ..transforms.rotations import WignerSum
from ..transforms.vectors import WIDTH, add_lane_products, in_lanes, zero_vectors
from .integrand import OUTER_SPINS, TERMS, term_factors
from .separation import Separation, sample_of_potential, sample_of_range

#: For one set of spectra and each range of potentials: a separation, and each channel's step 1.
_CachedRange = tuple[Separation, dict[str, list[Array]]]
TransformCache = dict[tuple[float, ...], _CachedRange]
_MAX_CACHED_RANGES = 6
#: With fewer nodes times columns than this, a second thread costs more to start than it saves.
_LEAST_FOR_THREADS = 100_000


class FullSky:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, summed on the nodes of ``grid``.

    ``tolerance`` and ``importance`` are those of `Separation`. With a ``cache``, the separation
    serves a range of potentials. That takes more columns, but step 1 is then done only once.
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
        self.lmax, self.lmax_unlensed, self._potential_length = lmax, lmax_unlensed, len(pp)
        self.grid, self.tolerance = grid, tolerance
        sigma2, a2 = self._deflection_correlations(pp)
        self._cached: dict[str, list[Array]] | None = None
        if cache is None:
            of_sigma2, of_a2 = sample_of_potential(sigma2, a2, grid.order)
            self.separation = Separation(lmax_unlensed, of_sigma2, of_a2, tolerance, importance)
        else:
            self.separation, self._cached = self._for_range(cache, sigma2.max(), np.abs(a2).max())
        #: g_j as [group of j, node, lane].
        self.of_angle = self.separation.of_angle(sigma2, a2)

    def _for_range(self, cache: TransformCache, sigma2: float, a2: float) -> _CachedRange:
        """The entry whose limits are σ² and A₂ rounded up to powers of 2. The oldest is dropped."""
        largest = 2.0 ** math.ceil(math.log2(max(sigma2, 2 / self.lmax_unlensed**2)))
        limits = largest, 2.0 ** math.ceil(math.log2(max(a2, largest / 4)))
        if (key := (*limits, self.lmax_unlensed, self.grid.size)) not in cache:
            sample = sample_of_range(*limits)
            cache[key] = Separation(self.lmax_unlensed, *sample, self.tolerance), {}
        cache[key] = cache.pop(key)
        if len(cache) > _MAX_CACHED_RANGES:
            del cache[next(iter(cache))]
        return cache[key]

    def _deflection_correlations(self, pp: Array) -> tuple[Array, Array]:
        """σ² and A₂ at the nodes, in radians², from one transform with a lane for each."""
        power, (plain, spectrum) = deflection_power(pp), plain_sum(((1, 1), (1, -1)), len(pp))
        values = ToAngles(len(pp), self.grid, self.tolerance)(plain, power * spectrum, ONE_LANE)
        return power.sum() - values[:, 0], values[:, 1].copy()

    def apply(self, spectra: Mapping[str, Array]) -> Array:
        """δK C, with a row for each of the given channels."""
        cache = {} if self._cached is None else self._cached
        sums = np.zeros((len(spectra), self.grid.size))
        changes = dict(zip(spectra, sums, strict=True))
        for channel in cache.keys() & spectra.keys():
            self._add_up(cache[channel], changes[channel])
        new = [channel for channel in spectra if channel not in cache]

        def share(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax_unlensed + 1, self.grid, self.tolerance)
            on_panels = self.separation.on_panels
            for channel in new[first:last]:
                total, spectrum = _channel_sum(channel, self.lmax_unlensed), spectra[channel][None]
                # Step 1, for each group of columns. Each overwrites the one before.
                groups: Iterable[Array] = (to_angles(total, spectrum, u) for u in on_panels)
                if self._cached is not None:
                    groups = cache[channel] = [group.copy() for group in groups]
                self._add_up(groups, changes[channel])

        if new:
            split_among_threads(share, len(new), is_large=self.of_angle.size > _LEAST_FOR_THREADS)
        back = FromAngles(self.lmax + 1, self.grid, self.tolerance)
        np.matmul(sums.T, ONE_LANE[: len(sums), 0], out=back.values)
        integrals = back.integrals(*(OUTER_SPINS[channel] for channel in spectra))
        integrals[:LMIN] = 0
        return integrals.T[: len(spectra)]

    def _add_up(self, transforms: Iterable[Array], total: Array) -> None:
        """Step 2."""
        for values, of_angle in zip(transforms, self.of_angle, strict=True):
            add_lane_products(values, of_angle, total)

    def apply_transpose(self, channel: str, windows: Array) -> Array:
        """W δK[row, ℓ'] for W[row, ℓ]: the three steps in reverse, with a row in each lane."""
        length = self.lmax_unlensed + 1
        total, columns = _channel_sum(channel, length - 1), []
        for group, lane in (divmod(j, WIDTH) for j in range(self.separation.rank)):
            u, g = self.separation.of_ell[group, ..., lane], self.of_angle[group, :, lane, None]
            columns.append((g.copy(), total, u.copy()))
        return self._transposed(channel, windows, length, columns)

    def _transposed(self, channel: str, windows: Array, length: int, columns: list[tuple]) -> Array:
        """∫ sin β dβ (W d_outer) g × each ℓ's part of a sum, over ``columns`` (g, sum, spectra)."""
        groups = in_lanes(windows * (np.arange(self.lmax + 1) >= LMIN))
        result, outer = zero_vectors(len(groups), length), (OUTER_SPINS[channel],)

        def share(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax + 1, self.grid, self.tolerance)
            back = FromAngles(length, self.grid, self.tolerance)
            for rows, out in zip(groups[first:last], result[first:last], strict=True):
                values = to_angles(*plain_sum(outer, self.lmax + 1), rows[None])
                for of_angle, total, spectra in columns:
                    np.multiply(values, of_angle, out=back.values)
                    back(total, spectra, ALL_LANES, out)

        split_among_threads(share, len(groups))
        return result.transpose(0, 2, 1).reshape(-1, length)[: len(windows)]

    def _slopes(self, channel: str, spectrum: Array) -> Array:
        """The derivatives of the lensed correlation function by σ² and by A₂, as [2, node]."""
        half_q, terms = laplacian(self.lmax_unlensed, False) / 2, TERMS[channel]
        factors, on_panels = term_factors(channel, self.lmax_unlensed), self.separation.on_panels
        powers, spin_powers = np.array([[t.power, t.spin_power] for t in terms]).T[:, :, None]
        lowered = [term._replace(power=max(term.power - 1, 0)) for term in terms]
        to_angles, slopes = ToAngles(len(half_q), self.grid, self.tolerance), []
        for each, scale in (terms, spin_powers - half_q), (lowered, powers):
            # f_0 is the damping less 1, and here the 1 counts too.
            undamped = WignerSum([(term.spins, term.power) for term in each], scale * factors)
            slopes.append(to_angles(undamped, spectrum[None], ONE_LANE)[:, 0].copy())
            total = WignerSum([(term.spins, term.kind) for term in each], scale * factors)
            self._add_up((to_angles(total, spectrum[None], u) for u in on_panels), slopes[-1])
        return np.array(slopes)

    def potential_derivative(self, channel: str, spectrum: Array, windows: Array) -> Array:
        """∂(W δK C)[row]/∂C_L^φφ. Each L adds p_L (1 − d^L_11) to σ², and p_L d^L_{1,−1} to A₂."""
        by_sigma2, by_a2 = self._slopes(channel, spectrum)[:, :, None]
        # The 1 in σ² is P_0, whose integral is put at L=0, where there is no d^L_11.
        with_one, spectrum = plain_sum(((1, 1), (0, 0)), length := self._potential_length)
        of_sigma2 = -by_sigma2, with_one, np.vstack([spectrum, spectrum * np.eye(1, length)])
        of_a2 = by_a2, *plain_sum(((1, -1),), length)
        integrals = self._transposed(channel, windows, length, [of_sigma2, of_a2])
        return (integrals - integrals[:, :1]) * deflection_power(np.ones(length))


@lru_cache(maxsize=24)
def _channel_sum(channel: str, lmax: int) -> WignerSum:
    """The sum of `integrand` at one node, given the f_p of each kind as the series."""
    return WignerSum([(t.spins, t.kind) for t in TERMS[channel]], term_factors(channel, lmax))
