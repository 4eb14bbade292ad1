"""A whole sky from the part of one that a theory code gives: lensed or unlensed, to some ℓ.

Above the given range, each spectrum follows a model of another cosmology, fitted to the last
given multipoles in amplitude, slope and angular scale:

    C_ℓ = a · exp[b w tanh((ℓ − end)/w)] · C^model(s ℓ)

What the fit leaves over at the end is carried on and faded out, so that no step arises.
"""

from collections.abc import Collection

import numpy as np

from ..base import physics
from ..base.channels import from_rows, to_rows
from ..base.types import LMIN, Array, Spectra
from ..errors import InputError
from ..kernels.operator import Kernel, lensed_spectra
from ..lensing.solver import Solver
from .cosmology import Sky
from .extension import extend_spectra

#: How many of the last multipoles are fitted: two acoustic periods.
_FITTED = 600
#: w above. It keeps the slope from running away far from the fit.
_SLOPE_RANGE = 1000.0
_LARGEST_STRETCH = 0.05
#: The left-over is measured on this many multipoles, and fades over this many.
_JOINT, _FADE = 20, 150.0
#: Delensing goes this far past the fitted multipoles, to where the left-over has faded.
_OVERSHOOT = 450
#: Delensing multiplies errors by 17 here. Higher up, the fitted model is the better estimate.
LAST_DELENSED = 3400


def sky_from_unlensed(unlensed: Spectra, pp: Array, model: Sky) -> Spectra:
    """``unlensed`` and ``pp``, raw from ℓ=0, continued as far as ``model.unlensed`` goes."""
    shape = model.unlensed
    reach = len(shape["pp"]) - 1
    end = min(_end(unlensed), reach) if unlensed else reach
    if end > LAST_DELENSED:  # so little power lies above that its shape does not matter
        return extend_spectra({**unlensed, "pp": pp}, reach, template=shape)
    continued = _joined(unlensed, _fitted(shape, shape, unlensed, end), end)
    return {**continued, "pp": _potential(pp, shape)}


def sky_from_lensed(lensed: Spectra, pp: Array, model: Sky, lmax: int, smooth: bool) -> Sky:
    """The sky whose lensed spectra are those given; they are continued to at least ``lmax``.

    Without ``bb``, the unlensed BB is zero.
    """
    pp = physics.checked_potential(_potential(pp, model.unlensed), LMIN)
    top = len(pp) - 2
    end = min(_end(lensed), LAST_DELENSED, top - _OVERSHOOT, len(model.lensed["tt"]) - 1)
    tail = _fitted(model.unlensed, model.lensed, lensed, end)
    rows, last = to_rows(tail), end + _OVERSHOOT
    kernel = Kernel(pp, last, rows.shape[1] - 1, smooth_for=rows if smooth else None)
    if lmax <= last:
        expected = from_rows(rows[:, : last + 1] + kernel.apply(rows), tail)
    else:
        expected = lensed_spectra(tail, pp, lmax, smooth=smooth)
    joined = _joined(lensed, expected, end)
    solved = Solver(kernel, smooth=smooth).solve(
        {name: joined[name][: last + 1] for name in lensed}, tail
    )
    physics.warn_if_ill_posed(pp, end)
    unlensed = {name: followed_by(solved.get(name, ()), tail[name]) for name in tail}
    whole = {name: followed_by(lensed[name], joined[name]) for name in lensed}
    return Sky(whole, {**unlensed, "pp": pp})


def _end(spectra: Spectra) -> int:
    """The last ℓ that all but BB reach."""
    return min(len(values) for name, values in spectra.items() if name != "bb") - 1


def _potential(pp: Array, shape: Spectra) -> Array:
    return extend_spectra({"pp": pp}, len(shape["pp"]) - 1, template=shape)["pp"]


def followed_by(given: Collection[float], rest: Array) -> Array:
    """``given``, and above its end ``rest``; both are indexed from ℓ=0."""
    return np.concatenate([np.asarray(given), rest[len(given) :]])


def _fitted(shape: Spectra, reference: Spectra, target: Spectra, end: int) -> Spectra:
    """``shape``, changed as ``reference`` must be to match ``target`` just below ``end``."""
    ell = np.arange(max(end - _FITTED, end // 2, LMIN), end + 1)
    every = np.arange(len(shape["pp"]))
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
    basis, stretch, step = trend(ell), 0.0, 1e-4
    solve = np.linalg.pinv(basis)
    # A fixed count of Gauss-Newton steps keeps the result continuous in the input.
    for _ in range(3):
        left, moved = (r - basis @ (solve @ r) for r in (misfit(stretch), misfit(stretch + step)))
        slope = (moved - left) / step
        change = np.sum(slope * left) / (np.sum(slope**2) + 1e-3 * len(ell))
        stretch = float(np.clip(stretch - change, -_LARGEST_STRETCH, _LARGEST_STRETCH))
    logs = dict(zip(names, (trend(every) @ (solve @ misfit(stretch))).T, strict=True))
    logs["te"] = np.mean(list(logs.values()), axis=0)
    # Low ℓ hardly lenses into the top, and is left unstretched so that ℓ = 0 and 1 stay zero.
    stretches = every * (1 + stretch * np.tanh(every / 100.0) ** 2 * _room(every))
    fitted: Spectra = {
        name: np.exp(logs[name]) * np.interp(stretches, every, shape[name])
        for name in ("tt", "te", "ee")
        if name in target
    }
    return {**fitted, "bb": np.zeros(len(every))} if "ee" in fitted else fitted


def _room(every: np.ndarray) -> Array:
    """1, but falling to 0 at the model's last ℓ, so that a stretch never reads beyond it."""
    return np.tanh((every[-1] - every) / (2 * _LARGEST_STRETCH * every[-1]))


def _joined(given: Spectra, model: Spectra, end: int) -> Spectra:
    """``given`` up to ``end``, and above it ``model`` plus the fading difference."""
    joined = {}
    for name, rest in model.items():
        last = min(len(given.get(name, ())) - 1, end)
        joined[name] = values = followed_by(given.get(name, ())[: last + 1], rest)
        if last > _JOINT:
            below = np.arange(-_JOINT, 1)
            size = (model["ee"] * model["tt"]) ** 0.5 if name == "te" else model[name[0] * 2]
            if name == "bb" and not size.any():
                size = np.ones(len(rest))
            difference = (values[last + below] - rest[last + below]) / size[last + below]
            above = np.arange(1, len(values) - last)
            line = np.polyval(np.polyfit(below, difference, 1), above)
            values[last + 1 :] += size[last + 1 :] * line * np.exp(-((above / _FADE) ** 2))
    return joined
