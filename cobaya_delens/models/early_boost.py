"""CLASS's non-linear boost at redshifts that a short run of it does not reach.

CLASS has a boost only while the non-linear scale lies within its range of k, and takes the power
as linear before that. So its lensing converges only with k in the hundreds per Mpc, which is slow.
Here the boost of a run to 20/Mpc is continued to the redshift at which a run to 400/Mpc would end.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline

from ..base.types import Array
from ..errors import InputError
from ..lensing.limber import LineOfSight

#: With less than this range of redshift, there is too little to continue. σ₈ is then about 0.25.
_LEAST_LAST_REDSHIFT = 0.5
#: The boost fades out over this range of ln(1 + z), so that the potential is smooth in parameters.
_FADE = 0.1


@dataclass(frozen=True)
class NonlinearModel:
    """How one of CLASS's models goes on at early times.

    :param trusted: The share of the short run's range in 1 + z that has the long run's boost.
    :param powers: Beyond that, the boost less 1 is a sum of these powers of 1 + z.
    :param window: In 1/Mpc, the sharp cut that is like the model's smallest window in the long run.
    :param threshold: The model has a boost while the linear σ in that window is above this.
    """

    trusted: float
    powers: tuple[float, ...]
    window: float
    threshold: float


#: It has converged in the long run, since it knows no smaller haloes. The power is a fit.
HMCODE = NonlinearModel(trusted=1.0, powers=(-3.0,), window=800.0, threshold=1.686)
#: Its integrals over k are cut short at the earliest times, which raises the boost there. That
#: tends to a constant, and so never converges.
HALOFIT = NonlinearModel(trusted=0.85, powers=(0.0, -3.0), window=170.0, threshold=1.0)


def continued_boost(
    sight: LineOfSight, model: NonlinearModel, k: Array, z: Array, linear: Array, nonlinear: Array
) -> Array:
    """The non-linear power over the linear one, as [L, shell] of the ``sight``.

    ``linear`` and ``nonlinear`` are the matter power [z, k] in Mpc³, for ``k`` in 1/Mpc and for
    the rising redshifts ``z`` at which CLASS has both.
    """
    if z[-1] < _LEAST_LAST_REDSHIFT:
        raise InputError(
            f"Structure is so weak that CLASS has no non-linear power above z={z[-1]:.2f}. Keep "
            "the prior to σ₈ above 0.3, or set non_linear: none."
        )
    table = nonlinear / linear
    last_trusted = model.trusted * (1 + z[-1]) - 1
    is_known = sight.z <= last_trusted
    boost = np.ones(sight.k.shape)
    boost[:, is_known] = sight.shells(is_known).interpolated(k, z, table)

    # One anchor for each power fixes its coefficient, at each k.
    powers = np.array(model.powers)
    anchors = (1 + last_trusted) * 0.9 ** np.arange(len(powers))
    excess_at_anchors = CubicSpline(1 + z, table - 1)(anchors)
    coefficients = np.linalg.solve(anchors[:, None] ** powers, excess_at_anchors)

    # Matter dominates at these times, so σ falls as 1/(1 + z).
    sigma = _sigma(k, linear[-1], model.window) * (1 + z[-1]) / (1 + sight.z)
    share = np.clip(0.5 + np.log(sigma / model.threshold) / _FADE, 0, 1)
    for shell in np.flatnonzero(~is_known & (share > 0)):
        excess = (1 + sight.z[shell]) ** powers @ coefficients
        boost[:, shell] += share[shell] * np.interp(np.log(sight.k[:, shell]), np.log(k), excess)
    return boost


def _sigma(k: Array, power: Array, last_k: float) -> float:
    """σ² = ∫ d ln k k³P/2π² up to ``last_k``. Above the table, P goes on as a power law."""
    log_k = np.log(k)
    logs = np.log(k**3 * power / (2 * np.pi**2))
    slope = (logs[-1] - logs[-2]) / (log_k[-1] - log_k[-2])
    grid = np.linspace(log_k[0], np.log(last_k), 500)
    values = np.interp(grid, log_k, logs) + slope * np.maximum(grid - log_k[-1], 0)
    return float(np.sqrt(trapezoid(np.exp(values), grid)))
