"""The potential that is left in partly delensed maps."""

from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.spectra import warn_if_shifted
from ..base.types import LMIN, Array
from ..errors import InputError


def residual_potential(
    pp: Any, *, A_lens: float = 1.0, efficiency: Any = None, noise: Any = None
) -> Array:
    """The residual C_L^φφ, to be passed to `lens`. With C = ``A_lens`` × ``pp`` it is

    - C, given neither of the other two;
    - (1 − ε_L) C, for an ``efficiency`` between 0 (nothing removed) and 1, one number or per L;
    - C N/(C + N), the Wiener residual, for a reconstruction ``noise`` N_L^φφ.

    Nothing is delensed beyond the end of ``efficiency`` or ``noise``, or where the noise is inf.

    :param pp: Raw, dimensionless C_L^φφ indexed by L from 0.
    :param A_lens: The factor by which it is multiplied.
    :param efficiency: ε, as one number or indexed by L from 0.
    :param noise: Raw, dimensionless N_L^φφ indexed by L from 0.
    :returns: The residual, in the form of ``pp`` and with its length.
    """
    residual = physics.checked_potential(pp, LMIN) * checks.checked_number(A_lens, "A_lens")
    if efficiency is not None and noise is not None:
        raise InputError("Both efficiency and noise are given. Each fixes the residual; give one.")
    if efficiency is not None:
        removed = np.full(len(residual), efficiency) if np.isscalar(efficiency) else efficiency
        removed = checks.per_multipole(removed, "efficiency")[: len(residual)]
        checks.check_all((removed >= 0) & (removed <= 1), "efficiency must lie between 0 and 1")
        residual[: len(removed)] *= 1 - removed
    if noise is not None:
        noise = checks.per_multipole(noise, "noise")[: len(residual)]
        checks.check_all(noise >= 0, "noise must be positive, or inf where nothing is measured")
        warn_if_shifted(noise, "noise", is_potential=True)
        signal = residual[: len(noise)]
        has_signal = signal > 0
        checks.check_not_padded(np.where(has_signal, noise, np.inf), "noise", "L")
        # C − C²/(C + N) is C N/(C + N), in a form that allows an infinite N.
        removed = np.divide(signal**2, signal + noise, out=np.zeros(len(noise)), where=has_signal)
        residual[: len(noise)] -= removed
    return np.maximum(residual, 0)
