"""`Solver`: C from C̃_≤ = (I + δK_≤≤) C_≤ + δK_≤> C_>. All delensing of spectra goes through it."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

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

#: The residual at which a solve ends, as a fraction of the spectrum.
RESIDUAL = 1e-9
#: The same with ``smooth=True``.
SMOOTH_RESIDUAL = 1e-4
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


class _Direction(NamedTuple):
    """A change to the unlensed spectra, and its effect on the residual, over what is allowed."""

    step: Array
    effect: Array


class _LU(NamedTuple):
    """The factors of I + δK_≤≤ for one system, as ``scipy.linalg.lu_factor`` returns them."""

    matrix: Array
    pivots: np.ndarray


def _dot(one: Array, other: Array) -> Array:
    """For each row, as a column: the scalar product over all the spectra of that row's system."""
    by_spectrum = np.einsum("ij,ij->i", one, other)
    return (_SAME_SYSTEM @ by_spectrum)[:, None]


def _orthonormal(new: _Direction, earlier: list[_Direction]) -> _Direction:
    """The direction whose effect has length 1, and is orthogonal to the ``earlier`` ones'."""
    step, effect = new
    for old in earlier:
        overlap = _dot(effect, old.effect)
        step = step - overlap * old.step
        effect = effect - overlap * old.effect
    norm = np.sqrt(_dot(effect, effect)) + 1e-300  # an absent spectrum has no effect
    return _Direction(step / norm, effect / norm)


def _is_on_course(size: float, first_size: float, steps_taken: int) -> bool:
    """Whether a residual's size, over what is allowed, can still fall to 1 in `_MAX_STEPS`."""
    share_left = 1 - steps_taken / _MAX_STEPS
    # Convergence speeds up as it goes, so no progress is required in the first third.
    return share_left > 0 and size <= max(first_size, 10) ** (1.5 * share_left)


class Solver:
    """(I + δK)⁻¹ up to the kernel's lmax. Only `propagate` and `log_determinant` build matrices.

    :param kernel: δK.
    :param order: With one, the paper's series to that order takes the place of the inverse.
    :param smooth: Whether a solve ends at `SMOOTH_RESIDUAL`, and not at `RESIDUAL`.
    """

    def __init__(self, kernel: Kernel, order: int | None = None, smooth: bool = False) -> None:
        self._kernel = kernel
        self._square = kernel.square()
        self._order = order
        self._smooth = smooth
        self._factors: dict[str, _LU] = {}

    def solve(
        self, lensed: SpectrumSet, tail: SpectrumSet, guess: SpectrumSet | None = None
    ) -> SpectrumSet:
        """The unlensed spectra for ``lensed``, which end at lmax. Absent ones are taken as zero.

        Only the part of ``tail`` above lmax is used, and it may be empty. It is an `InputError` if
        the iteration, which may start from a ``guess``, does not converge.
        """
        if self._kernel.is_zero:
            return lensed.with_rows(lensed.rows)
        above_lmax = tail.resized(self._kernel.lmax_unlensed).rows
        above_lmax[:, : self._kernel.lmax + 1] = 0
        if self._order is None:
            return lensed.with_rows(self._iterate(lensed, above_lmax, guess))

        # The rows of absent spectra are kept at zero, although lensing makes BB of EE.
        def change(unlensed: Array) -> Array:
            return lensed.with_rows(self._kernel.apply(unlensed)).rows

        without_tail = lensed.rows - change(above_lmax)
        return lensed.with_rows(neumann_series(change, without_tail, self._order))

    def _iterate(self, lensed: SpectrumSet, above_lmax: Array, guess: SpectrumSet | None) -> Array:
        """The rows of the exact solution: a first guess, and the correction to it."""
        kernel = self._kernel
        end = kernel.lmax + 1
        amplification = kernel.noise_amplification()
        if amplification[-1] > _MAX_AMPLIFICATION:
            raise self._failure()
        # Lensing makes BB of EE, but a spectrum that is absent has no equation to satisfy.
        absent = [row for row, name in enumerate(CMB_SPECTRA) if name not in lensed]
        with serial_blas():
            inverse = Preconditioner(kernel.pp, lensed, above_lmax)
            start = guess.rows[:, :end] if guess else inverse.first_guess(lensed.rows)
            whole = np.hstack([start, above_lmax[:, end:]])
            residual = lensed.rows - start - kernel.apply(whole)
            residual[absent] = 0
            sizes = abs(lensed.rows) + abs(start) + abs(residual)
            allowed = allowed_residual(sizes, amplification, self._smooth)
            return start + self._correction(residual, allowed, inverse, absent)

    def _correction(
        self, residual: Array, allowed: Array, inverse: Preconditioner, absent: list[int]
    ) -> Array:
        """(I + δK)⁻¹ ``residual``, by the method of generalised conjugate residuals.

        Each pass takes the preconditioner's step for what is left, and goes along it as far as
        makes the residual least. The estimate is always the sum so far plus the next such step.
        A pass's weight rises from 0 as it becomes needed, so the result is continuous in the input.
        """
        # In these units the solve ends when no entry is above 1.
        residual = residual / allowed
        first_size = np.abs(residual).max()
        directions: list[_Direction] = []
        total = np.zeros(residual.shape)
        step = inverse(residual * allowed)
        result = step
        weight = 1.0
        while True:
            size = np.abs(residual).max()
            weight *= fade_in(size)
            if weight == 0:
                return result
            if not _is_on_course(size, first_size, len(directions)):
                raise self._failure()
            last_estimate = total + step

            effect = (step + self._square.apply(step)) / allowed
            effect[absent] = 0
            direction = _orthonormal(_Direction(step, effect), directions)
            directions.append(direction)
            distance = _dot(residual, direction.effect)
            total = total + distance * direction.step
            residual = residual - distance * direction.effect

            step = inverse(residual * allowed)
            result = result + weight * (total + step - last_estimate)

    def _failure(self) -> InputError:
        return InputError(
            f"Delensing does not converge up to ℓ={self._kernel.lmax}, where it multiplies errors "
            f"by {self._kernel.noise_amplification()[-1]:.2g}: lensing has erased that structure. "
            "Lower lmax, or weaken the potential."
        )

    def propagate(self, covariance: Array, names: Collection[str]) -> Array:
        """M⁻¹ Σ M⁻ᵀ with M = I + δK, for Σ over ℓ = 0 … lmax of each named spectrum in turn."""
        # Σ is symmetric, so the transpose of M⁻¹ Σ is Σ M⁻ᵀ.
        covariance = self._solve_spectra(covariance, names).T
        covariance = self._solve_spectra(covariance, names)
        return (covariance + covariance.T) / 2

    def _solve_spectra(self, columns: Array, names: Collection[str]) -> Array:
        """M⁻¹ times ``columns``, whose rows are those of each named spectrum in turn."""
        by_name = dict(zip(names, np.split(columns, len(names)), strict=True))
        by_system = to_systems(by_name)
        solved = from_systems({key: self._solve_system(key, by_system[key]) for key in by_system})
        return np.vstack([solved[name] for name in names])

    def _solve_system(self, system: str, columns: Array) -> Array:
        if self._order is not None:
            matrix = sum_over_channels(self._square.matrix, system, system)
            return neumann_series(lambda values: matrix @ values, columns, self._order)
        lu = self._lu(system)
        # scipy renumbers the pivots in place while it solves, so threads cannot share them.
        return linalg.lu_solve((lu.matrix, lu.pivots.copy()), columns, check_finite=False)

    def log_determinant(self, names: Collection[str]) -> float:
        """ln |I + δK_≤≤| for the named spectra."""
        systems = to_systems(dict.fromkeys(names, np.zeros(0)))  # only their names are needed
        diagonals = [np.diagonal(self._lu(system).matrix) for system in systems]
        return float(np.log(np.abs(diagonals)).sum())

    def _lu(self, system: str) -> _LU:
        """Made on first use. Two threads may both make it, and get the same."""
        if system not in self._factors:
            size = self._kernel.lmax + 1
            check_memory((len(self._factors) + 3) * size**2, f"Factorising {size} × {size} kernels")
            matrix = sum_over_channels(self._square.matrix, system, system)
            matrix[np.diag_indices_from(matrix)] += 1
            factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
            self._factors[system] = _LU(*factors)
        return self._factors[system]


def allowed_residual(sizes: Array, amplification: Array, smooth: bool) -> Array:
    """For the rows of spectra of these ``sizes``, and a kernel's noise ``amplification``."""
    size = np.abs(ndimage.uniform_filter1d(sizes, 65))  # a spectrum may be noisy or cross zero
    size[TE] = np.maximum(size[TE], np.sqrt(size[TT]) * np.sqrt(size[EE]))
    size[BB] += 1e-2 * size[EE]  # BB may be no more than the rounding error of EE
    # Nothing is asked below the rounding of a spectrum's peak, and an absent one avoids 0/0.
    size = np.maximum(size, 1e-14 * size.max(axis=1, keepdims=True) + 1e-250)
    # The last correction leaves an error of δK times the residual. At low ℓ that is small.
    size /= np.clip(np.log(amplification), 1e-3, 1)
    return size * (SMOOTH_RESIDUAL if smooth else RESIDUAL)


def delensed_spectra(
    lensed: SpectrumSet, tail: Any, pp: Array, order: int | None, sky: str, smooth: bool
) -> SpectrumSet:
    """`cobaya_delens.delens` up to the end of ``lensed``. All but ``tail`` has been checked."""
    above = checked_tail(tail, lensed, pp)
    # The lensed spectra are as good a guide to the sizes of the unlensed ones as is needed.
    whole = np.hstack([lensed.rows, above.rows[:, lensed.lmax + 1 :]])
    lmax_unlensed = whole.shape[1] - 1
    kernel = Kernel(pp, lensed.lmax, lmax_unlensed, sky, smooth_for=whole if smooth else None)
    return Solver(kernel, order, smooth).solve(lensed, above)
