"""The small-angle kernel, for smooth spectra: applied and inverted in milliseconds.

On β < π/32, δK = U Fᵀ needs a few hundred nodes, and U spans only about lmax/32 dimensions:
U = P Q, whatever the cosmology. Then δK = P Vᵀ with Vᵀ = Q Fᵀ, and

    (I + P Vᵀ)⁻¹ b = b − P (I + Vᵀ P)⁻¹ Vᵀ b        (Woodbury)

is a system of that size. The paper's series is summed in the same space. U and F are held only
at the multipoles of `samples`, and all that does not depend on the potential is cached.
"""

from functools import lru_cache

import numpy as np

from ..base.limits import check_memory
from ..base.threads import serial_blas
from ..base.types import CHANNELS, LMIN, Array, Spectra
from ..tables import wigner
from ..tables.jit import FIRST_OUTER, FUNCTIONS, LAST_OUTER
from ..tables.quadrature import Grid, small_angles
from ..tables.sampling import condense, interpolate, samples
from . import integrand, sweeps
from .channels import SYSTEMS, from_channels, from_systems, to_channels, to_systems
from .factors import deflection_power

#: Singular values kept, relative to the largest. C_ℓ spans nine decades, so few can go.
_RANK_TOLERANCE = 1e-11


@lru_cache(maxsize=3)
def _functions(grid: Grid, last_sample: int) -> Array:
    """All the Wigner or Bessel functions, indexed [function, sample, node]."""
    ell, nodes = samples(last_sample), len(grid.angles)
    table = np.empty((FUNCTIONS, len(ell), nodes))
    recursion = wigner.recursion_table(last_sample)
    sweeps.tabulate_functions(0, nodes, grid.angles, recursion, grid.flat, 0, ell, table)
    return table


@lru_cache(maxsize=2)
def _outer_factors(grid: Grid, last_sample: int, lmax: int) -> list[tuple[Array, Array, Array]]:
    """For each channel, U = P Q with P = S p of the least rank: p, Sᵀ P and Q."""
    factors = []
    for sampled in _functions(grid, last_sample)[FIRST_OUTER:LAST_OUTER, : len(samples(lmax))]:
        outer = interpolate(sampled.T, lmax)
        outer[:, :LMIN] = 0
        _, sizes, right = np.linalg.svd(outer.T, full_matrices=False)
        right = right[sizes > _RANK_TOLERANCE * sizes[0]]
        factors.append((sampled @ right.T, condense(right @ outer).T, right * grid.weights))
    return factors


class SmallAngleKernel:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for a raw ``pp`` indexed by L from 0."""

    def __init__(self, pp: Array, lmax: int, lmax_unlensed: int, flat: bool) -> None:
        self._lmax = lmax
        self._grid = grid = small_angles(lmax + lmax_unlensed + len(pp), flat)
        last = max(lmax_unlensed, len(pp) - 1)
        check_memory(3 * last * len(grid.angles), f"The small-angle path to ℓ={lmax}")
        self._last_sample = int(samples(last)[-1])
        self._functions = _functions(grid, self._last_sample)
        with serial_blas():
            power = condense(deflection_power(pp, flat))
            d11, d1m1 = self._functions[:2, : len(power)]
            self._correlations = np.array([power.sum() - power @ d11, power @ d1m1])

    def amplification(self) -> float:
        """e^{lmax² σ²/2}: about how much `delens` multiplies errors at lmax."""
        return float(np.exp(min(self._lmax**2 * self._correlations[0].max() / 2, 700)))

    def correction(self, channels: Array) -> Array:
        """δK C for raw C_ℓ indexed [channel, ℓ = 0 … lmax_unlensed]."""
        with serial_blas():
            return self._correction(channels, np.empty((0, 0, 0)))

    def delens(self, lensed: Spectra, above: Spectra, order: int | None) -> Spectra:
        """Solve for ℓ = 0 … lmax, given the unlensed spectra ``above`` it."""
        inner = np.empty((len(CHANNELS), len(samples(self._lmax)), len(self._grid.angles)))
        with serial_blas():
            leak = from_channels(self._correction(to_channels(above), inner), lensed)
            systems = to_systems({name: lensed[name] - leak[name] for name in lensed})
            values = np.array(list(systems.values()))
            pairs = zip(systems, condense(values), strict=True)
            values -= self._interpolate([self._removed(*pair, inner, order) for pair in pairs])
        return from_systems(dict(zip(systems, values, strict=True)))

    def _correction(self, channels: Array, inner: Array) -> Array:
        """U Fᵀ C, which on the way fills ``inner`` with as much of F as it has room for."""
        flat = self._grid.flat
        by_node = self._grid.weights * sweeps.apply_sampled_inner(
            self._functions,
            samples(channels.shape[1] - 1),
            flat,
            integrand.coefficient_table(self._last_sample, flat),
            self._correlations,
            condense(channels),
            inner,
        )
        outer = self._functions[FIRST_OUTER:LAST_OUTER, : len(samples(self._lmax))]
        return self._interpolate([u @ values for u, values in zip(outer, by_node, strict=True)])

    def _interpolate(self, sampled: list[Array]) -> Array:
        result = interpolate(np.array(sampled), self._lmax)
        result[:, :LMIN] = 0
        return result

    def _removed(self, system: str, condensed: Array, inner: Array, order: int | None) -> Array:
        """P (I + Vᵀ P)⁻¹ Vᵀ b at the samples, given Sᵀ b and F[channel, sample, node]."""
        factors = _outer_factors(self._grid, self._last_sample, self._lmax)
        # EE without BB draws on two channels, whose factors then stand side by side.
        weights = {CHANNELS.index(name): weight for name, weight in SYSTEMS[system].items()}
        targets = np.column_stack([*(factors[channel][1] for channel in weights), condensed])
        projected = np.vstack(
            [
                weight * (factors[channel][2] @ (inner[channel].T @ targets))
                for channel, weight in weights.items()
            ]
        )
        mixing, source = projected[:, :-1], projected[:, -1]
        if order is None:
            total = np.linalg.solve(np.identity(len(source)) + mixing, source)
        else:
            total = np.zeros(len(source))
            for _ in range(order):
                total = source - mixing @ total
        return np.hstack([factors[channel][0] for channel in weights]) @ total
