"""Building, keeping and solving the all-angle kernels. The input has been checked already."""

import hashlib
import logging
from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg, sparse

from ..base import checks
from ..base.threads import serial_blas, thread_count
from ..base.types import LMIN, Array, Arrays, Spectra, Store
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.channels import (
    SYSTEMS,
    TO_CHANNELS,
    TO_ROWS,
    from_channels,
    from_rows,
    from_systems,
    to_channels,
    to_rows,
    to_systems,
)
from ..kernels.direct import binned_kernel, check_dense_memory, direct_kernel
from ..kernels.factors import Factors, deflection_power
from ..kernels.integrand import laplacian
from ..kernels.marching import marched_kernel
from ..tables.quadrature import all_angles
from . import physics
from .iterative import exact_residual, refine

log = logging.getLogger("cobaya_delens")

#: Below this lmax, direct products and LU factors take no longer than the methods that grow slower.
_LARGE = 700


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
        self._handed_out: set[str] = set()
        self._has_delensed = False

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

    def warn_if_ill_posed(self) -> None:
        physics.warn_if_ill_posed(self.noise_amplification()[-1], self.lmax)

    def binned(self, channel: str, windows: sparse.csr_array) -> Array:
        """W δK[band, ℓ' = 0 … lmax_unlensed] for windows W[band, ℓ] that end by lmax."""
        check_dense_memory(windows.shape[0], self.lmax_unlensed, 3 * thread_count())
        # Published windows often end in thousands of zeros, which would cost rows and nodes.
        windows = sparse.csr_array(windows)
        last = int(windows.indices[windows.data != 0].max(initial=LMIN))
        factors = self._factors_to(self.lmax_unlensed, last)
        return binned_kernel(factors, channel, windows[:, : last + 1], self.lmax_unlensed)

    def build(self, system: str, lmax_unlensed: int) -> Array:
        """A new δK[ℓ, ℓ'] of one of `SYSTEMS`, in either order of memory."""
        check_dense_memory(self.lmax, lmax_unlensed, len(self._arrays) + 2)
        # Bessel functions have no recursion in ℓ.
        method = direct_kernel if self._flat or self.lmax < _LARGE else marched_kernel
        shape = self.lmax, lmax_unlensed
        (channel, weight), *others = SYSTEMS[system].items()
        matrix = method(self._factors_to(lmax_unlensed), channel, *shape)
        for channel, _ in others:  # all have one weight
            matrix += method(self._factors_to(lmax_unlensed), channel, *shape)
            matrix *= weight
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
            }
            self._arrays[key] = self._store(description, build) if self._store else build()
        return self._arrays[key]

    def matrix(self, system: str, lmax_unlensed: int) -> Array:
        def build() -> Arrays:
            return {"matrix": self.build(system, lmax_unlensed)}

        return self.kept("kernel", system, lmax_unlensed, build)["matrix"]

    def own_matrix(self, system: str) -> Array:
        """A δK that the caller may change. We keep a copy only once it is asked for again."""
        if self._store or system in self._handed_out:
            return self.matrix(system, self.lmax_unlensed).copy(order="K")
        self._handed_out.add(system)
        return self.build(system, self.lmax_unlensed)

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

    def solve(self, lensed: Spectra, order: int | None, keep: bool = True) -> Spectra:
        """(I + δK)⁻¹, or its series, on the first axis of each spectrum, by matrices."""
        solved = {}
        for system, values in to_systems(lensed).items():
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

    def delens(self, lensed: Spectra, above: Spectra | None, order: int | None) -> Spectra:
        """`delens_once` the first time. A kernel that is used again is worth its matrices."""
        is_first, self._has_delensed = not self._has_delensed, True
        if is_first and not self._arrays and not self._store:
            return self.delens_once(lensed, above, order)
        return self.solve(self._less_leak(lensed, above), order)

    def delens_once(self, lensed: Spectra, above: Spectra | None, order: int | None) -> Spectra:
        """Solve up to lmax, given the unlensed spectra ``above`` it, and keep no matrix."""
        check_dense_memory(self.lmax, self.lmax, 2)  # in case the iteration fails
        known = self._less_leak(lensed, above)
        if order is not None:
            total = known
            for _ in range(order):
                change = self.correction(total, known)
                total = {name: known[name] - change[name] for name in known}
            return total
        if self.lmax >= _LARGE and physics.deflects(self.pp):
            if solved := self._iterate(known, lensed, above):
                return solved
            log.info("The iterative solve did not converge, so the kernels are factorised.")
        return self.solve(known, None, keep=False)

    def _less_leak(self, lensed: Spectra, above: Spectra | None) -> Spectra:
        """The lensed spectra less δK_≤> C_>, the power that comes from above lmax."""
        leak = dict.fromkeys(lensed, 0.0) if above is None else self.correction(above, lensed)
        return {name: lensed[name] - leak[name] for name in lensed}

    def _iterate(self, known: Spectra, lensed: Spectra, above: Spectra | None) -> Spectra | None:
        rows, factors = to_rows(lensed), self._factors_to(self.lmax)
        tail = np.zeros(rows.shape) if above is None else to_rows(above)

        def change(spectra: Array) -> Array:
            return TO_ROWS @ factors.correction(TO_CHANNELS @ spectra, self.lmax)

        with serial_blas():
            rough = AdaptiveKernel(self.pp, self.lmax, tail.shape[1] - 1, self._flat)
            guess = rough.guess(rows, tail, lensed)[0]
            residual = to_rows(known) - guess - change(guess)
            allowed = exact_residual(abs(rows) + abs(residual), self.noise_amplification())
            solved = refine(guess, residual, lensed, change, rough, allowed)
        return None if solved is None else from_rows(solved, lensed)
