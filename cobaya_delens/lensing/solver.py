"""`Solver`: C from C̃_≤ = (I + δK_≤≤) C_≤ + δK_≤> C_>. All delensing of spectra goes through it."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from ..base.channels import from_systems, sources_of, sum_over_channels, to_systems
from ..base.limits import check_memory, fade_in
from ..base.physics import checked_tail
from ..base.spectra import SpectrumSet
from ..base.threads import serial_blas
from ..base.types import BB, CMB_SPECTRA, EE, TE, TT, Array
from ..errors import InputError
from ..kernels.operator import Kernel
from ..kernels.preconditioner import Preconditioner

#: The residual at which a solve ends, as a fraction of the spectrum, without and with ``smooth``.
RESIDUAL, SMOOTH_RESIDUAL = 1e-9, 1e-4
#: The kernel's own errors are about 1e-9, so beyond this amplification no digit is right.
_MAX_AMPLIFICATION = 1e10
#: A solve gives up as soon as it is clear that it needs more steps than this.
_MAX_STEPS = 60
#: 1 for each two spectra that share a linear system, as EE and BB do.
_SAME_SYSTEM = np.array([[float(a in sources_of(b)) for a in CMB_SPECTRA] for b in CMB_SPECTRA])


def neumann_series(apply: Callable[[Array], Array], values: Array, order: int) -> Array:
    """The paper's series, Σ_{k ≤ order} (−δK)^k ``values``, where ``apply`` multiplies by δK."""
    total = values
    for _ in range(order):
        total = values - apply(total)
    return total


class Solver:
    """(I + δK)⁻¹ up to the kernel's lmax, or with an ``order``, the paper's series for it.

    Only `propagate` and `log_determinant` build matrices.
    """

    def __init__(self, kernel: Kernel, order: int | None = None, smooth: bool = False) -> None:
        self._kernel, self._square, self._order = kernel, kernel.square(), order
        self._smooth = smooth
        self._factors: dict[str, tuple[Array, np.ndarray]] = {}

    def solve(
        self, lensed: SpectrumSet, tail: SpectrumSet, guess: SpectrumSet | None = None
    ) -> SpectrumSet:
        """The unlensed spectra for ``lensed``, which end at lmax. Absent ones are taken as zero.

        Only the part of ``tail`` above lmax is used, and it may be empty. It is an `InputError` if
        the iteration, which may start from a ``guess``, does not converge.
        """
        kernel, end, given = self._kernel, self._kernel.lmax + 1, lensed.rows
        is_given = np.array([[name in lensed] for name in CMB_SPECTRA])
        whole = tail.resized(kernel.lmax_unlensed).rows
        whole[:, :end] = 0
        if kernel.is_zero:
            return lensed.with_rows(given)
        if self._order is not None:
            given = is_given * (given - kernel.apply(whole))
            series = neumann_series(lambda c: is_given * kernel.apply(c), given, self._order)
            return lensed.with_rows(series)
        if (amplification := kernel.noise_amplification())[-1] > _MAX_AMPLIFICATION:
            raise self._failure()
        with serial_blas():
            inverse = Preconditioner(kernel.pp, lensed, whole)
            whole[:, :end] = start = guess.rows[:, :end] if guess else inverse.first_guess(given)
            residual = is_given * (given - start - kernel.apply(whole))
            sizes = abs(given) + abs(start) + abs(residual)
            allowed = allowed_residual(sizes, amplification, self._smooth)
            return lensed.with_rows(start + self._correction(residual, allowed, inverse, is_given))

    def _correction(
        self, residual: Array, allowed: Array, inverse: Preconditioner, is_given: np.ndarray
    ) -> Array:
        """(I + δK)⁻¹ ``residual``, by the method of generalised conjugate residuals.

        A step's weight rises from 0 as it becomes needed, so the result is continuous in the input.
        """
        total, residual, weight = np.zeros(residual.shape), residual / allowed, 1.0
        first_size, step = np.abs(residual).max(), inverse(residual * allowed)
        history: list[tuple[Array, Array]] = []
        result = step

        def dot(one: Array, other: Array) -> Array:
            return (_SAME_SYSTEM @ np.einsum("ij,ij->i", one, other))[:, None]

        while weight := weight * fade_in(size := np.abs(residual).max()):
            # Convergence speeds up as it goes, so no progress is required in the first third.
            steps_left = 1 - len(history) / _MAX_STEPS
            if not (steps_left and size <= max(first_size, 10) ** (1.5 * steps_left)):
                raise self._failure()
            effect = is_given * (step + self._square.apply(step)) / allowed
            before = total + step
            for old_step, old_effect in history:
                overlap = dot(effect, old_effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            norm = np.sqrt(dot(effect, effect)) + 1e-300
            history.append((step / norm, effect / norm))
            length = dot(residual, history[-1][1])
            total, residual = total + length * history[-1][0], residual - length * history[-1][1]
            step = inverse(residual * allowed)
            result = result + weight * (total + step - before)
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
        matrix = sum_over_channels(self._square.matrix, system, system)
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
            matrix = sum_over_channels(self._square.matrix, system, system)
            matrix[np.diag_indices_from(matrix)] += 1
            self._factors[system] = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        return self._factors[system]


def allowed_residual(sizes: Array, amplification: Array, smooth: bool) -> Array:
    """For the rows of spectra of these ``sizes``, and a kernel's noise ``amplification``."""
    size = np.abs(ndimage.uniform_filter1d(sizes, 65))  # a spectrum may be noisy or cross zero
    size[TE] = np.maximum(size[TE], np.sqrt(size[[TT, EE]]).prod(axis=0))
    size[BB] += 1e-2 * size[EE]  # BB may be no more than the rounding error of EE
    size = np.maximum(size, 1e-14 * size.max(axis=1, keepdims=True) + 1e-250)
    # The last correction leaves an error of δK times the residual. At low ℓ that is small.
    size /= np.clip(np.log(amplification), 1e-3, 1)
    return size * (SMOOTH_RESIDUAL if smooth else RESIDUAL)


def delensed_spectra(
    lensed: SpectrumSet, tail: Any, pp: Array, order: int | None, sky: str, smooth: bool
) -> SpectrumSet:
    """`cobaya_delens.delens` up to the end of ``lensed``. All but ``tail`` has been checked."""
    above = checked_tail(tail, lensed, pp)
    whole = np.hstack([lensed.rows, above.rows[:, lensed.lmax + 1 :]])
    kernel = Kernel(pp, lensed.lmax, whole.shape[1] - 1, sky, whole if smooth else None)
    return Solver(kernel, order, smooth).solve(lensed, above)
