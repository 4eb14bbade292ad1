"""The potential that is left in partly delensed maps."""

from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.types import LMIN, Array
from ..errors import InputError


def residual_potential(
    pp: Any, *, A_lens: float = 1.0, efficiency: Any = None, noise: Any = None
) -> Array:
    """The residual C_L^φφ, to be passed to `lens`. With C = ``A_lens`` × ``pp`` it is

    - C, given neither of the other two;
    - (1 − ε_L) C, for an ``efficiency`` between 0 (nothing removed) and 1, one number or per L;
    - C N/(C + N), the Wiener residual, for a reconstruction ``noise`` N_L^φφ.

    Arrays are raw, dimensionless and indexed by L from 0. Nothing is delensed beyond the end of
    ``efficiency`` or ``noise``, or where the noise is inf.
    """
    total = physics.checked_potential(pp, LMIN) * checks.checked_number(A_lens, "A_lens")
    if efficiency is not None and noise is not None:
        raise InputError("Both efficiency and noise are given. Each fixes the residual; give one.")
    if efficiency is not None:
        removed = np.full(len(total), efficiency) if np.isscalar(efficiency) else efficiency
        removed = _per_multipole(removed, "efficiency")[: len(total)]
        _check_all((removed >= 0) & (removed <= 1), "efficiency must lie between 0 and 1")
        total[: len(removed)] *= 1 - removed
    if noise is not None:
        noise = _per_multipole(noise, "noise")[: len(total)]
        _check_all(noise >= 0, "noise must be positive, or inf where nothing is reconstructed")
        signal = total[: len(noise)]
        signal -= np.divide(signal**2, signal + noise, out=np.zeros(len(noise)), where=signal > 0)
    return np.maximum(total, 0)


def _per_multipole(values: Any, name: str) -> Array:
    array = checks.as_array(values, name)
    if len(array) <= LMIN:
        raise InputError(
            f"{name} is a list indexed by L from 0, and ends before L={LMIN}. Give a value for "
            "each L; one efficiency for all L is a plain number."
        )
    return array


def _check_all(valid: np.ndarray, rule: str) -> None:
    if not valid.all():
        raise InputError(f"{rule}, which fails at L={np.argmin(valid)}.")
