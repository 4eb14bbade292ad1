"""All the terms of a delensed spectrum in one pass over the small angles.

At each ℓ and angle, the correlation function of a unit C_ℓ is

    e^{−ℓ(ℓ+1) σ²/2} (s T₀ + A₂ T₁ + A₂² T₂),

where s is a power of 1 + σ², and the T do not depend on the potential. They are tabulated once,
and each is read once for all the terms. Large angles are left out, so `AnchoredLensing` checks
the result against `lens` and corrects it.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from ..base.limits import check_memory
from ..base.threads import serial_blas
from ..base.types import LMIN, Array, Spectra
from ..kernels.channels import from_channels, to_channels
from ..kernels.factors import deflection_power
from ..tables.jit import compiled
from ..tables.quadrature import small_angles
from ..tables.sampling import condense, interpolate, samples
from ..tables.wigner_sums import wigner_table
from .delensed_maps import Term, filtered

#: Large angles may add this fraction to a spectrum. Sharp features make them add more.
_LARGE_ANGLES = {"tt": 3e-4, "te": 3e-4, "ee": 3e-4, "bb": 1e-2}

#: Gives the sum of terms of some unlensed spectra up to an lmax, as `lens_terms` does.
TermLensing = Callable[[Spectra, list[Term], int], Spectra]


@compiled
def _sum_over_samples(table: Array, half_q: Array, spectra: Array, correlations: Array) -> Array:
    """2π δξ[channel, node] of spectra[term, channel, sample] and (σ², A₂)[term, :, node]."""
    out = np.zeros((4, len(table)))
    for node in range(len(table)):
        t = table[node]
        for term in range(len(spectra)):
            sigma2, a, c = correlations[term, 0, node], correlations[term, 1, node], spectra[term]
            spin, tt, plus, minus, te = 1 + sigma2, 0.0, 0.0, 0.0, 0.0
            for i in range(len(half_q)):
                # e^{−x} as (e^{−x/128})^128, since a call to exp would not be vectorised.
                x = min(half_q[i] * sigma2, 100.0) / 128
                damping = 1 - x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24))))
                for _ in range(7):
                    damping *= damping
                moved, polarised = damping * a, damping * spin**2 - 1
                tt += c[0, i] * ((damping - 1) * t[0, i] + moved * (t[1, i] + a * t[2, i]))
                plus += c[1, i] * (polarised * t[3, i] + moved * (t[4, i] + a * t[5, i]))
                minus += c[2, i] * (polarised * t[6, i] + moved * (t[7, i] + a * t[8, i]))
                te += c[3, i] * ((damping * spin - 1) * t[9, i] + moved * (t[10, i] + a * t[11, i]))
            out[0, node] += tt
            out[1, node] += plus
            out[2, node] += minus
            out[3, node] += te
    return out


class _Tables:
    """The T of `kernels.integrand` at the sampled multipoles, for inputs that end by ``last``."""

    def __init__(self, last: int) -> None:
        ell, grid = samples(last), small_angles(5 * last // 2, False)
        check_memory(3 * last * len(grid.angles), f"Delensed maps to ℓ={last}")

        def d(m: int, n: int) -> Array:
            return wigner_table(m, n, grid.angles, int(ell[-1]))[ell].T

        q = ell * (ell + 1.0)
        h0, h2, h4, h6, h12 = (np.sqrt(np.maximum(q - k, 0)) / 2 for k in (0, 2, 4, 6, 12))
        d00, d22, d2m2, d20, d11, d1m1 = d(0, 0), d(2, 2), d(2, -2), d(2, 0), d(1, 1), d(1, -1)
        x220, x242 = h0 * h2, h6 * h12
        rows = [
            *(d00, 2 * h0**2 * d1m1, h0**4 * d00 + x220**2 * d2m2),
            *(d22, 2 * h2 * h6 * d(3, 1), h4**4 * d22 + x220 * x242 * d(4, 0)),
            *(d2m2, h2**2 * d1m1 + h6**2 * d(3, -3)),
            h4**4 * d2m2 + (x242**2 * d(4, -4) + x220**2 * d00) / 2,
            *(d20, h0 * (h2 * d11 + h6 * d(3, -1))),
            (h0 * h4) ** 2 * d20 + x220 * (x242 * d(4, -2) + x220 * d20) / 2,
        ]
        self.half_q, self.weights = q / 2, grid.weights
        self.measure = np.where(ell < LMIN, 0, ell + 0.5)
        self.inner = np.ascontiguousarray(np.stack(rows, axis=1))
        self.deflection = np.vstack([1 - d11, d1m1])


_tables = lru_cache(maxsize=2)(_Tables)


def quick_terms(unlensed: Spectra, terms: list[Term], lmax: int) -> Spectra:
    """`lens_terms` from small angles alone."""
    channels = np.array([to_channels(filtered(unlensed, term)) for term in terms])
    powers = np.array([deflection_power(term.pp) for term in terms])
    tables = _tables(max(channels.shape[-1], powers.shape[-1]) - 1)
    with serial_blas():
        spectra, powers = condense(channels.reshape(-1, channels.shape[-1])), condense(powers)
        count = spectra.shape[-1]
        spectra = (spectra * tables.measure[:count]).reshape(len(terms), -1, count)
        correlations = powers @ tables.deflection[:, : powers.shape[-1]].T
        by_node = tables.weights * _sum_over_samples(
            tables.inner, tables.half_q[:count], spectra, correlations.reshape(len(terms), 2, -1)
        )
        outer = tables.inner[:, ::3, : len(samples(lmax))]
        change = interpolate(np.array([row @ outer[:, i] for i, row in enumerate(by_node)]), lmax)
    change[:, :LMIN] = 0
    return from_channels(channels[..., : lmax + 1].sum(axis=0) + change, list(unlensed))


class AnchoredLensing:
    """One unlensed sky's delensed spectra for any potential, given them exactly for ``anchor``.

    ``compute(pp, lensing)`` gives those spectra, and the size of the potential that is left in
    them. What `quick_terms` misses at the anchor is added in proportion to that size. If it misses
    too much, every potential takes ``accurate``.
    """

    def __init__(
        self,
        compute: Callable[[Array, TermLensing], tuple[Spectra, float]],
        accurate: TermLensing,
        anchor: Array,
    ) -> None:
        self._compute, self._accurate, self._anchor = compute, accurate, anchor
        self._exact, self._size = compute(anchor, accurate)

    @cached_property
    def _missed(self) -> Spectra | None:
        """For a unit size of the potential."""
        exact, quick = self._exact, self._compute(self._anchor, quick_terms)[0]
        missed = {name: exact[name] - quick[name] for name in exact}
        for name, values in missed.items():
            scale = np.sqrt(np.abs(exact[2 * name[0]] * exact[2 * name[1]]))
            if not self._size or np.any(np.abs(values) > _LARGE_ANGLES[name] * scale):
                return None
        return {name: values / self._size for name, values in missed.items()}

    def __call__(self, pp: Array) -> Spectra:
        if np.array_equal(pp, self._anchor):
            return {name: values.copy() for name, values in self._exact.items()}
        if (missed := self._missed) is None:
            return self._compute(pp, self._accurate)[0]
        spectra, size = self._compute(pp, quick_terms)
        return {name: values + size * missed[name] for name, values in spectra.items()}
