"""Building, keeping and solving the all-angle kernels. The input has been checked already."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg, sparse

from ..base import checks
from ..base.threads import thread_count
from ..base.types import LMIN, Array, Arrays, Spectra, Store
from ..kernels.channels import SYSTEMS, from_channels, from_systems, to_channels, to_systems
from ..kernels.dense import binned_kernel, check_dense_memory, direct_kernel
from ..kernels.factors import Factors, deflection_power
from ..kernels.integrand import laplacian
from ..tables.quadrature import all_angles
from . import physics

#: Part of every stored kernel's key. Raise it whenever a kernel's values change.
_METHOD_REVISION = 1


class KernelEngine:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for a raw ``pp`` indexed by L from 0.

    Matrices are looked for in ``store`` before they are built.
    """

    def __init__(
        self, pp: Array, lmax: int, lmax_unlensed: int, sky: str, store: Store | None = None
    ) -> None:
        self.lmax, self.lmax_unlensed, self.sky = lmax, lmax_unlensed, sky
        self.pp = pp.copy()
        self.pp.flags.writeable = False
        self._flat = checks.is_flat(sky)
        self._store = store
        self._arrays: dict[tuple[str, str, int], Arrays] = {}
        self._factors: dict[int, Factors] = {}

    def noise_amplification(self) -> Array:
        """e^{ℓ(ℓ+1)⟨α²⟩/2} for ℓ = 0 … lmax."""
        exponent = laplacian(self.lmax, self._flat) * deflection_power(self.pp).sum() / 2
        return np.exp(np.minimum(exponent, 700))

    def _factors_to(self, lmax_unlensed: int, lmax: int | None = None) -> Factors:
        # One grid serves every block up to the kernel's width, so they agree to rounding.
        reach = max(lmax_unlensed, self.lmax_unlensed) + (lmax or self.lmax)
        if reach not in self._factors:
            self._factors[reach] = Factors.of(self.pp, all_angles(reach + len(self.pp), self._flat))
        return self._factors[reach]

    def correction(self, unlensed: Spectra, names: Iterable[str]) -> Spectra:
        """δK C for the named spectra, from all of ``unlensed``, with no matrix."""
        channels = to_channels(unlensed)
        change = self._factors_to(channels.shape[1] - 1).correction(channels, self.lmax)
        return from_channels(change, list(names))

    def tail_leak(self, above: Spectra | None, names: Iterable[str]) -> Spectra | None:
        """δK_≤> C_>: the lensed power up to lmax that comes from above it."""
        check_dense_memory(self.lmax, self.lmax, 2)
        return None if above is None else self.correction(above, names)

    def binned(self, channel: str, windows: sparse.csr_array) -> Array:
        """W δK[band, ℓ' = 0 … lmax_unlensed] for windows W[band, ℓ] that end by lmax."""
        check_dense_memory(windows.shape[0], self.lmax_unlensed, 3 * thread_count())
        # Published windows often end in thousands of zeros, which would cost rows and nodes.
        windows = sparse.csr_array(windows)
        last = int(windows.indices[windows.data != 0].max(initial=LMIN))
        factors = self._factors_to(self.lmax_unlensed, last)
        return binned_kernel(factors, channel, windows[:, : last + 1], self.lmax_unlensed)

    def build(self, system: str, lmax_unlensed: int) -> Array:
        check_dense_memory(self.lmax, lmax_unlensed, len(self._arrays) + 2)
        factors = self._factors_to(lmax_unlensed)
        first, *others = SYSTEMS[system].items()
        matrix = direct_kernel(factors, first[0], self.lmax, lmax_unlensed)
        if others:
            matrix *= first[1]
            for channel, weight in others:
                matrix += weight * direct_kernel(factors, channel, self.lmax, lmax_unlensed)
        return matrix

    def kept(self, form: str, system: str, columns: int, build: Callable[[], Arrays]) -> Arrays:
        key = (form, system, columns)
        if key not in self._arrays:
            description = {
                "kind": f"{system} {form}",
                "lmax": self.lmax,
                "lmax_unlensed": self.lmax_unlensed,
                "columns": columns,
                "sky": self.sky,
                "pp": hashlib.sha256(self.pp.tobytes()).hexdigest(),
                "method": _METHOD_REVISION,
            }
            self._arrays[key] = self._store(description, build) if self._store else build()
        return self._arrays[key]

    def matrix(self, system: str, lmax_unlensed: int) -> Array:
        def build() -> Arrays:
            return {"matrix": self.build(system, lmax_unlensed)}

        return self.kept("kernel", system, lmax_unlensed, build)["matrix"]

    def factorise(self, system: str) -> tuple[np.ndarray, np.ndarray]:
        """LU factors of (I + δK)ᵀ, which LAPACK can make in place."""
        matrix = self.build(system, self.lmax)
        matrix[np.diag_indices_from(matrix)] += 1
        return linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def lu(self, system: str) -> tuple[np.ndarray, np.ndarray]:
        def build() -> Arrays:
            return dict(zip(("lu", "pivots"), self.factorise(system), strict=True))

        arrays = self.kept("LU factors", system, self.lmax, build)
        return arrays["lu"], arrays["pivots"]

    def solve(
        self, lensed: Spectra, order: int | None, leak: Spectra | None = None, keep: bool = True
    ) -> Spectra:
        """(I + δK)⁻¹, or its series, on the first axis of each spectrum less the tail's leak."""
        known = lensed if leak is None else {name: lensed[name] - leak[name] for name in lensed}
        physics.warn_if_ill_posed(self.noise_amplification()[-1], self.lmax)
        solved = {}
        for system, values in to_systems(known).items():
            if order is None:
                solved[system] = linalg.lu_solve(
                    self.lu(system), values, trans=1, check_finite=False
                )
            else:
                solved[system] = values.copy()
                for _ in range(order):
                    solved[system] = values - self.matrix(system, self.lmax) @ solved[system]
            if not keep:
                self._arrays.clear()
        return from_systems(solved)
