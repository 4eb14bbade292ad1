"""`Solver`: C from C̃_≤ = (I + δK_≤≤) C_≤ + δK_≤> C_>. All delensing of spectra goes through it."""

from collections.abc import Callable, Collection

import numpy as np
from scipy import linalg, ndimage

from ..base.channels import ROWS, combined, from_rows, from_systems, named_rows, to_rows, to_systems
from ..base.limits import check_memory
from ..base.threads import serial_blas
from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.operator import Kernel
from ..kernels.preconditioner import Preconditioner
from ..kernels.separation import fade_in

#: A solve ends when its residual is this fraction of the spectrum, or with ``smooth=True``, that.
RESIDUAL, SMOOTH_RESIDUAL = 1e-9, 1e-4
#: The kernel's own errors are about 1e-9, so beyond this amplification no digit is right.
_HOPELESS_AMPLIFICATION = 1e10
#: A solve gives up as soon as it is clear that this many steps will not do.
_MOST_STEPS = 60
#: Which spectra share a linear system: EE and BB do.
_TOGETHER = np.array([[float(a == b or {a, b} == {"ee", "bb"}) for a in ROWS] for b in ROWS])


def neumann_series(apply: Callable[[Array], Array], values: Array, order: int) -> Array:
    """The paper's series, Σ_{k ≤ order} (−δK)^k ``values``, where ``apply`` multiplies by δK."""
    total = values
    for _ in range(order):
        total = values - apply(total)
    return total


class Solver:
    """(I + δK)⁻¹ up to the kernel's lmax, or with an ``order``, the paper's series for it.

    Spectra are raw C_ℓ from ℓ = 0. Only `propagate` and `log_determinant` build matrices.
    """

    def __init__(self, kernel: Kernel, order: int | None = None, smooth: bool = False) -> None:
        self._kernel, self._square, self._order = kernel, kernel.square(), order
        self._residual = SMOOTH_RESIDUAL if smooth else RESIDUAL
        self._factors: dict[str, tuple[Array, np.ndarray]] = {}

    def solve(self, lensed: Spectra, tail: SpectraLike, guess: Spectra | None = None) -> Spectra:
        """The spectra under ``lensed``, which end at lmax. Those that it lacks are taken as zero.

        Only the part of ``tail`` above lmax is used, and it may be empty. It is an `InputError` if
        the iteration, which may start from a ``guess``, does not converge.
        """
        kernel, end = self._kernel, self._kernel.lmax + 1
        known, named = to_rows(lensed), named_rows(lensed)
        whole = to_rows(tail, kernel.lmax_unlensed + 1)
        whole[:, :end] = 0
        if kernel.is_zero:
            return from_rows(known, lensed)
        if self._order is not None:
            known = named * (known - kernel.apply(whole))
            series = neumann_series(lambda c: named * kernel.apply(c), known, self._order)
            return from_rows(series, lensed)
        if (amplification := kernel.noise_amplification())[-1] > _HOPELESS_AMPLIFICATION:
            raise self._failure()
        with serial_blas():
            rough = Preconditioner(kernel.pp, kernel.lmax, whole, lensed)
            start = to_rows(guess, end) if guess else rough.solve(named * (known - rough.leak))
            whole[:, :end] = start
            residual = named * (known - start - kernel.apply(whole))
            allowed = self._residual * _local_size(abs(known) + abs(start) + abs(residual))
            # The last correction leaves the residual times δK, which is small at low ℓ.
            allowed /= np.clip(np.log(amplification), 1e-3, 1)
            return from_rows(start + self._correction(residual, allowed, rough, named), lensed)

    def _correction(
        self, residual: Array, allowed: Array, rough: Preconditioner, named: Array
    ) -> Array:
        """(I + δK)⁻¹ ``residual``, by the method of generalised conjugate residuals.

        Each step fades in as it becomes needed, so that the result is continuous in the input.
        """
        total, residual, share = np.zeros(residual.shape), residual / allowed, 1.0
        first_size, step = np.abs(residual).max(), rough.solve(residual * allowed)
        history: list[tuple[Array, Array]] = []
        result = step

        def dot(one: Array, other: Array) -> Array:
            return (_TOGETHER @ np.einsum("ij,ij->i", one, other))[:, None]

        while share := share * fade_in(size := np.abs(residual).max()):
            # Convergence speeds up as it goes, so the first third of the steps is free.
            left = 1 - len(history) / _MOST_STEPS
            if not (left and size <= max(first_size, 10) ** (1.5 * left)):
                raise self._failure()
            effect = named * (step + self._square.apply(step)) / allowed
            before = total + step
            for old_step, old_effect in history:
                overlap = dot(effect, old_effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            norm = np.sqrt(dot(effect, effect)) + 1e-300
            history.append((step / norm, effect / norm))
            length = dot(residual, history[-1][1])
            total, residual = total + length * history[-1][0], residual - length * history[-1][1]
            step = rough.solve(residual * allowed)
            result = result + share * (total + step - before)
        return result

    def _failure(self) -> InputError:
        return InputError(
            f"Delensing does not converge up to ℓ={self._kernel.lmax}, where it multiplies errors "
            f"by {self._kernel.noise_amplification()[-1]:.2g}: lensing has erased that structure. "
            "Lower lmax, or weaken the potential."
        )

    def propagate(self, covariance: Array, names: Collection[str]) -> Array:
        """M⁻¹ Σ M⁻ᵀ with M = I + δK, for Σ over ℓ = 0 … lmax of each named spectrum in turn."""
        for _ in range(2):
            blocks = to_systems(dict(zip(names, np.split(covariance, len(names)), strict=True)))
            solved = from_systems({key: self._solve_columns(key, blocks[key]) for key in blocks})
            covariance = np.vstack([solved[name] for name in names]).T
        return (covariance + covariance.T) / 2

    def _solve_columns(self, system: str, columns: Array) -> Array:
        if self._order is None:
            return linalg.lu_solve(self._lu(system), columns, check_finite=False)
        matrix = combined(self._square.matrix, system, system)
        return neumann_series(matrix.__matmul__, columns, self._order)

    def log_determinant(self, names: Collection[str]) -> float:
        """ln |I + δK_≤≤| for the named spectra."""
        systems = to_systems(dict.fromkeys(names, np.zeros(0)))
        diagonals = [np.diagonal(self._lu(system)[0]) for system in systems]
        return float(np.log(np.abs(diagonals)).sum())

    def _lu(self, system: str) -> tuple[Array, np.ndarray]:
        if system not in self._factors:
            size = self._kernel.lmax + 1
            check_memory((len(self._factors) + 3) * size**2, f"Factorising {size} × {size} kernels")
            matrix = combined(self._square.matrix, system, system)
            matrix[np.diag_indices_from(matrix)] += 1
            self._factors[system] = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        return self._factors[system]


def _local_size(spectra: Array) -> Array:
    """The mean value near each ℓ, since a spectrum may be noisy or cross zero."""
    size = ndimage.uniform_filter1d(spectra, 65)
    size[ROWS.index("bb")] += 1e-2 * size[ROWS.index("ee")]  # BB may be only the rounding of EE
    return np.maximum(size, 1e-14 * size.max(axis=1, keepdims=True) + 1e-250)


def delensed_spectra(
    lensed: Spectra, tail: SpectraLike, pp: Array, order: int | None, sky: str, smooth: bool
) -> Spectra:
    """`cobaya_delens.delens` of checked input, up to the end of ``lensed``."""
    rows = to_rows(lensed)
    lmax, end = rows.shape[1] - 1, max([rows.shape[1], *map(len, tail.values())])
    whole = np.hstack([rows, to_rows(tail, end)[:, lmax + 1 :]])
    kernel = Kernel(pp, lmax, end - 1, sky, whole if smooth else None)
    return Solver(kernel, order, smooth).solve(lensed, tail)
