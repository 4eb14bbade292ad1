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
from functools import cached_property

import numpy as np

from ..base.deflection import deflection_power, laplacian
from ..base.threads import split_among_threads
from ..base.types import LMIN, Array
from ..tables.cosines import CosineGrid
from ..tables.transforms import ONE_LANE, FromAngles, ToAngles
from ..tables.vectors import WIDTH, add_lane_products, in_lanes, zero_vectors
from .integrand import OUTER_SPINS, TERMS, Term, term_factor
from .separation import Separation, sample_of_potential, sample_of_range

#: A term of a correlation function, and what multiplies its d^ℓ besides f_p and ℓ + ½.
_Part = tuple[Term, Array]

#: For one set of spectra and each range of potentials: a separation, and each channel's step 1.
TransformCache = dict[tuple[float, ...], tuple[Separation, dict[str, list[Array]]]]
_MAX_CACHED_RANGES = 6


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
            sample = sample_of_potential(sigma2, a2, grid.order)
            self._separation = Separation(lmax_unlensed, *sample, tolerance, importance)
        else:
            self._separation, self._cached = self._for_range(cache, sigma2.max(), np.abs(a2).max())
        #: g_j as [group of j, node, lane].
        self.of_angle = self._separation.of_angle(sigma2, a2)

    def _for_range(
        self, cache: TransformCache, sigma2: float, a2: float
    ) -> tuple[Separation, dict]:
        """The entry whose limits are σ² and A₂ rounded up to powers of 2. The oldest is dropped."""
        largest = 2.0 ** math.ceil(math.log2(max(sigma2, 2 / self.lmax_unlensed**2)))
        limits = largest, 2.0 ** math.ceil(math.log2(max(a2, largest / 4)))
        if (key := (*limits, len(self.grid.angles))) not in cache:
            sample = sample_of_range(*limits)
            cache[key] = Separation(self.lmax_unlensed, *sample, self.tolerance), {}
        cache[key] = cache.pop(key)
        if len(cache) > _MAX_CACHED_RANGES:
            del cache[next(iter(cache))]
        return cache[key]

    @cached_property
    def of_ell(self) -> dict[tuple[int, int], Array]:
        """u_j as [group of j, ℓ', lane], for each kind of term."""
        return self._separation.of_ell({term.kind for terms in TERMS.values() for term in terms})

    def _deflection_correlations(self, pp: Array) -> tuple[Array, Array]:
        """σ² and A₂ at the nodes, in radians², from one transform with a lane for each."""
        factors = laplacian(len(pp) - 1, False) * pp / (2 * np.pi)
        to_angles = ToAngles(len(pp), self.grid, self.tolerance)
        values = to_angles([((1, 1), factors, ONE_LANE[0]), ((1, -1), factors, ONE_LANE[1])])
        return deflection_power(pp).sum() - values[:, 0], values[:, 1].copy()

    def apply(self, spectra: Mapping[str, Array]) -> dict[str, Array]:
        """δK C for each of the given channels."""
        cache = {} if self._cached is None else self._cached
        changes = {channel: self._sum(cache[channel]) for channel in spectra if channel in cache}
        new = [channel for channel in spectra if channel not in cache]

        def share(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax_unlensed + 1, self.grid, self.tolerance)
            for channel in new[first:last]:
                groups = self._transforms(to_angles, self._parts(channel, spectra[channel]))
                if self._cached is not None:
                    groups = cache[channel] = [group.copy() for group in groups]
                changes[channel] = self._sum(groups)

        if new:
            split_among_threads(share, len(new))
        back = FromAngles(self.lmax + 1, self.grid, self.tolerance)
        back.values.fill(0)
        for lane, channel in enumerate(spectra):
            back.values[:, lane] = changes[channel]
        back.transform()
        return {c: back.integrals(OUTER_SPINS[c], LMIN)[:, lane] for lane, c in enumerate(spectra)}

    def _parts(self, channel: str, spectrum: Array) -> list[_Part]:
        return [(term, spectrum * term_factor(term, self.lmax_unlensed)) for term in TERMS[channel]]

    def _transforms(self, to_angles: ToAngles, parts: Sequence[_Part]) -> Iterable[Array]:
        """Step 1, as [node, lane] for each group of columns. Each overwrites the one before."""
        for group in range(len(self.of_angle)):
            yield to_angles((t.spins, factors, self.of_ell[t.kind][group]) for t, factors in parts)

    def _sum(self, transforms: Iterable[Array]) -> Array:
        """Step 2."""
        total = np.zeros(len(self.grid.angles))
        for values, of_angle in zip(transforms, self.of_angle, strict=True):
            add_lane_products(values, of_angle, total)
        return total

    def apply_transpose(self, channel: str, windows: Array) -> Array:
        """W δK[row, ℓ'] for W[row, ℓ]: the three steps in reverse, with a row in each lane."""
        groups, length = in_lanes(windows), self.lmax_unlensed + 1
        result, columns = zero_vectors(len(groups), length), []
        for group, lane in (divmod(j, WIDTH) for j in range(self._separation.rank)):
            of_ell = [
                (term.spins, term_factor(term, length - 1) * self.of_ell[term.kind][group, :, lane])
                for term in TERMS[channel]
            ]
            columns.append((self.of_angle[group, :, lane, None].copy(), of_ell))

        def share(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax + 1, self.grid, self.tolerance)
            back = FromAngles(length, self.grid, self.tolerance)
            for rows, total in zip(groups[first:last], result[first:last], strict=True):
                values = self._outer_functions(to_angles, channel, rows)
                for of_angle, of_ell in columns:
                    np.multiply(values, of_angle, out=back.values)
                    back.transform()
                    for spins, factors in of_ell:
                        back.add_integrals(spins, factors, total)

        split_among_threads(share, len(groups))
        return _from_lanes(result, len(windows)) * (np.arange(length) + 0.5)

    def _outer_functions(self, to_angles: ToAngles, channel: str, rows: Array) -> Array:
        """Σ_ℓ rows[ℓ, lane] d^ℓ at the nodes."""
        ell = np.arange(self.lmax + 1)
        return to_angles([(OUTER_SPINS[channel], (ell >= LMIN) / (ell + 0.5), rows)])

    def _slopes(self, channel: str, spectrum: Array) -> Array:
        """The derivatives of the lensed correlation function by σ² and by A₂, as [2, node]."""
        half_q = laplacian(self.lmax_unlensed, False) / 2
        parts = self._parts(channel, spectrum)
        by_sigma2 = [(term, (term.spin_power - half_q) * factors) for term, factors in parts]
        by_a2 = [(t._replace(power=t.power - 1), t.power * f) for t, f in parts if t.power]
        self.of_ell.update(self._separation.of_ell({term.kind for term, _ in by_a2}))
        to_angles, slopes = ToAngles(len(half_q), self.grid, self.tolerance), []
        for each in (by_sigma2, by_a2):
            # f_0 is the damping less 1, and here the 1 counts too.
            undamped = [(term.spins, f, ONE_LANE[0]) for term, f in each if not term.power]
            slopes.append(self._sum(self._transforms(to_angles, each)) + to_angles(undamped)[:, 0])
        return np.array(slopes)

    def potential_derivative(self, channel: str, spectrum: Array, windows: Array) -> Array:
        """∂(W δK C)[row]/∂C_L^φφ. Each L adds p_L (1 − d^L_11) to σ², and p_L d^L_{1,−1} to A₂."""
        by_sigma2, by_a2 = self._slopes(channel, spectrum)[:, :, None]
        groups, ones = in_lanes(windows), np.ones(self._potential_length)
        result = zero_vectors(len(groups), len(ones))

        def share(first: int, last: int) -> None:
            to_angles = ToAngles(self.lmax + 1, self.grid, self.tolerance)
            back = FromAngles(len(ones), self.grid, self.tolerance)
            for rows, total in zip(groups[first:last], result[first:last], strict=True):
                values = self._outer_functions(to_angles, channel, rows)
                for slope, spins, sign in ((by_a2, (1, -1), ones), (by_sigma2, (1, 1), -ones)):
                    np.multiply(values, slope, out=back.values)
                    back.transform()
                    back.add_integrals(spins, sign, total)
                total += back.integrals((0, 0))[0]

        split_among_threads(share, len(groups))
        return _from_lanes(result, len(windows)) * deflection_power(ones)


def _from_lanes(groups: Array, count: int) -> Array:
    """The reverse of `in_lanes`."""
    return groups.transpose(0, 2, 1).reshape(-1, groups.shape[1])[:count]
