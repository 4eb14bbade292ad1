"""Completing what an emulator gives: its spectra above their end, and unlensed ones from lensed.

Above the given range, each spectrum follows a model of another cosmology, fitted to the last
given multipoles in amplitude a, slope b and angular scale s:

    C_ℓ = a · exp[b w tanh((ℓ − end)/w)] · C^model(s ℓ)

The fit's residual at the end is continued and faded out, so that the spectrum has no step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base import physics
from ..base.deflection import noise_amplification
from ..base.limits import fade_in
from ..base.margins import EMULATOR_SOLVE_MARGIN
from ..base.spectra import Sky, SpectrumSet
from ..base.threads import serial_blas
from ..base.types import LMIN, Array, Spectra
from ..errors import InputError
from ..kernels.operator import Kernel, lensed_spectra
from ..kernels.preconditioner import Preconditioner
from ..lensing.solver import Solver, allowed_residual
from .extension import extend_spectra

#: How many of the last multipoles are fitted: two acoustic periods.
_FITTED = 600
#: w above. It limits the effect of the slope far from the fit.
_SLOPE_RANGE = 1000.0
#: The limit of |s − 1|.
_LARGEST_STRETCH = 0.05
#: The fit's residual is measured on this many multipoles.
_JOINT = 20
#: It fades over this many.
_FADE = 150.0
#: Delensing multiplies errors by 17 here. Higher up, the fitted model is the better estimate.
LAST_DELENSED = 3400


def continued_potential(pp: Array, model: Sky) -> Array:
    """Raw ``pp`` from L=0, continued in the shape of the model's, and as far."""
    return extend_spectra({"pp": pp}, len(model.unlensed["pp"]) - 1, template=model.unlensed)["pp"]


def continued_unlensed(unlensed: SpectrumSet, model: Sky) -> SpectrumSet:
    """``unlensed``, continued as far as ``model.unlensed`` goes."""
    shape = SpectrumSet.of(model.unlensed)
    if not unlensed:
        return unlensed
    end = min(unlensed.common_lmax, shape.lmax)
    if end > LAST_DELENSED:
        # So little power lies above that its shape does not matter.
        return SpectrumSet.of(extend_spectra(unlensed, shape.lmax, template=shape))
    return _joined(unlensed, _fitted(shape, shape, unlensed, end), end)


class FromLensed:
    """Finds ``lensed`` continued to at least ``lmax``, and the unlensed spectra that give it.

    ``pp`` is a `continued_potential`. Without lensed BB, the unlensed BB is zero.
    """

    def __init__(self, lensed: SpectrumSet, pp: Array, model: Sky, lmax: int, smooth: bool) -> None:
        physics.checked_potential(pp, LMIN)
        shape = SpectrumSet.of(model.unlensed)
        lensed_shape = SpectrumSet.of(model.lensed)
        highest = min(LAST_DELENSED, shape.lmax - 1 - EMULATOR_SOLVE_MARGIN, lensed_shape.lmax)
        self._lensed = lensed
        self._pp = pp
        self._lmax = lmax
        self._smooth = smooth
        self._end = min(lensed.common_lmax, highest)
        self._last = self._end + EMULATOR_SOLVE_MARGIN
        self._tail = _fitted(shape, lensed_shape, lensed, self._end)
        physics.warn_if_ill_posed(pp, self._end)

    def solved(self) -> tuple[SpectrumSet, SpectrumSet]:
        """The lensed and the unlensed spectra, to the solver's tolerance."""
        tail = self._tail
        kernel = Kernel(
            self._pp, self._last, tail.lmax, "full", tail.rows if self._smooth else None
        )
        joined = self._continued(lambda: kernel.lens(tail))
        solved = Solver(kernel, smooth=self._smooth).solve(joined.resized(self._last), tail)
        return self._lensed.followed_by(joined), solved.followed_by(tail)

    def _estimated(self) -> tuple[SpectrumSet, SpectrumSet]:
        """The lensed and unlensed spectra from small angles alone: the solver's first guess."""
        tail = self._tail
        given = self._lensed.resized(self._last)
        with serial_blas():
            inverse = Preconditioner(self._pp, given, tail.rows)
            joined = self._continued(lambda: tail.with_rows(inverse.lensed_model))
            found = given.with_rows(inverse.first_guess(joined.resized(self._last).rows))
        return self._lensed.followed_by(joined), found.followed_by(tail)

    def _continued(self, lens_tail: Callable[[], SpectrumSet]) -> SpectrumSet:
        """The lensed spectra, then the lensed tail. ``lens_tail`` ends where the solve does."""
        if self._lmax <= self._last:
            expected = lens_tail()
        else:
            expected = lensed_spectra(self._tail, self._pp, self._lmax, smooth=self._smooth)
        return _joined(self._lensed, expected, self._end).only(self._lensed)

    def with_offset(
        self, lens: Callable[[SpectrumSet], SpectrumSet]
    ) -> tuple[SpectrumSet, SpectrumSet, Spectra]:
        """The lensed spectra, the unlensed ones, and the former minus ``lens`` of the latter.

        Whoever adds that offset to spectra that are lensed anew gets an error of only δK times it,
        as after the solver's last correction. So the first guess will do if its offset passes the
        solver's own test, and that halves the time. Otherwise the solution fades in.
        """

        def offset(lensed: SpectrumSet, unlensed: SpectrumSet) -> Spectra:
            return {n: lensed[n][: len(c)] - c for n, c in lens(unlensed).items() if n in lensed}

        lensed, unlensed = self._estimated()
        left = offset(lensed, unlensed)
        residual = SpectrumSet.of(left).resized(self._end).rows
        sizes = abs(lensed.resized(self._end).rows) + abs(unlensed.resized(self._end).rows)
        allowed = allowed_residual(sizes, noise_amplification(self._pp, self._end), self._smooth)
        if not (weight := fade_in(np.abs(residual / allowed).max())):
            return lensed, unlensed, left
        solved_lensed, solved_unlensed = self.solved()
        lensed = _blended(lensed, solved_lensed, weight)
        unlensed = _blended(unlensed, solved_unlensed, weight)
        return lensed, unlensed, offset(lensed, unlensed)


def _blended(guess: SpectrumSet, solution: SpectrumSet, weight: float) -> SpectrumSet:
    """A ``weight`` of 0 gives the guess, and 1 gives the solution."""
    if weight >= 1:
        return solution
    return replace(solution, rows=solution.rows + (1 - weight) * (guess.rows - solution.rows))


def _fitted(
    shape: SpectrumSet, reference: SpectrumSet, target: SpectrumSet, end: int
) -> SpectrumSet:
    """``shape``, changed as ``reference`` must be to match ``target`` just below ``end``."""
    ell = np.arange(max(end - _FITTED, end // 2, LMIN), end + 1)
    every = np.arange(shape.lmax + 1)
    names: list[str] = [name for name in ("tt", "ee") if name in target]
    if not all(np.all(target[name][ell] > 0) for name in names):
        raise InputError(f"The theory code's TT or EE is not positive just below ℓ={end}.")

    def trend(multipoles: np.ndarray) -> Array:
        slope = np.tanh((multipoles - end) / _SLOPE_RANGE)
        return np.column_stack([np.ones(len(multipoles)), slope])

    def stretched(values: Array, multipoles: np.ndarray, stretch: float) -> Array:
        return np.interp(multipoles * (1 + stretch), np.arange(len(values)), values)

    def misfit(stretch: float) -> Array:
        rows = [target[n][ell] / stretched(reference[n], ell, stretch) for n in names]
        return np.log(rows).T

    # A lensed reference may end where the target does, and must not be read past its end.
    ell = ell[ell * (1 + _LARGEST_STRETCH) < len(reference[names[0]])]
    basis = trend(ell)
    stretch = 0.0
    step = 1e-4
    solve = np.linalg.pinv(basis)
    # A fixed count of Gauss-Newton steps keeps the result continuous in the input.
    for _ in range(3):
        left, moved = (r - basis @ (solve @ r) for r in (misfit(stretch), misfit(stretch + step)))
        slope = (moved - left) / step
        # The constant shortens the step where the spectra do not fix the stretch.
        change = np.sum(slope * left) / (np.sum(slope**2) + 1e-3 * len(ell))
        stretch = float(np.clip(stretch - change, -_LARGEST_STRETCH, _LARGEST_STRETCH))
    logs = dict(zip(names, (trend(every) @ (solve @ misfit(stretch))).T, strict=True))
    logs["te"] = np.mean(list(logs.values()), axis=0)
    # The stretch fades out at both ends, so that ℓ = 0 and 1 stay zero and nothing is read past
    # the model's end.
    at_end = np.tanh((shape.lmax - every) / (2 * _LARGEST_STRETCH * shape.lmax))
    stretches = every * (1 + stretch * np.tanh(every / 100.0) ** 2 * at_end)
    fitted: Spectra = {
        name: np.exp(logs[name]) * np.interp(stretches, every, shape[name])
        for name in ("tt", "te", "ee")
        if name in target
    }
    return SpectrumSet.of({**fitted, "bb": 0 * every} if "ee" in fitted else fitted)


def _joined(given: SpectrumSet, model: SpectrumSet, end: int) -> SpectrumSet:
    """``given`` up to ``end``, and above it ``model`` plus the fading difference."""
    given = SpectrumSet.of({name: values[: end + 1] for name, values in given.items()})
    joined = given.followed_by(model)
    for name, rest in model.items():
        last = given.lengths.get(name, 0) - 1
        values = joined[name]
        if last > _JOINT:
            below = np.arange(-_JOINT, 1)
            size = (model["ee"] * model["tt"]) ** 0.5 if name == "te" else model[name[0] * 2]
            if name == "bb" and not size.any():
                size = np.ones(len(rest))
            difference = (values[last + below] - rest[last + below]) / size[last + below]
            above = np.arange(1, len(values) - last)
            # A least-squares line. np.polyfit would take longer than the rest of this function.
            slope = difference @ (below - below.mean()) / (below.var() * len(below))
            line = difference.mean() + slope * (above - below.mean())
            values[last + 1 :] += size[last + 1 :] * line * np.exp(-((above / _FADE) ** 2))
    return joined
