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
        removed = checks.per_multipole(removed, "efficiency")[: len(total)]
        checks.check_all((removed >= 0) & (removed <= 1), "efficiency must lie between 0 and 1")
        total[: len(removed)] *= 1 - removed
    if noise is not None:
        noise = checks.per_multipole(noise, "noise")[: len(total)]
        checks.check_all(noise >= 0, "noise must be positive, or inf where nothing is measured")
        signal = total[: len(noise)]
        checks.check_not_padded(np.where(signal > 0, noise, np.inf), "noise", "L")
        signal -= np.divide(signal**2, signal + noise, out=np.zeros(len(noise)), where=signal > 0)
    return np.maximum(total, 0)
