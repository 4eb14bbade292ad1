"""The lensing potential from the power of the Weyl potential, in Limber's approximation.

    C_L^φφ = 4 ∫ dχ [f(χ* − χ) / (f(χ*) f(χ)²)]² P(k, z) / k⁴,    k = (L + ½)/f(χ)

P is the power spectrum of k² times the Weyl potential, which CAMB and Cobaya call Weyl. χ is the
comoving distance, χ* that of last scattering, and f(χ) the comoving angular diameter distance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..base import checks
from ..base.types import LMIN, Array
from ..errors import InputError

#: The shells along the line of sight, and the multipoles in each e-fold of L. Doubling either
#: moves the potential by under 1e-4.
_SHELLS = 160
_MULTIPOLES_PER_E_FOLD = 14
#: Lenses beyond this redshift give a thousandth of the potential.
_LEAST_LAST_REDSHIFT = 200
#: Above this redshift the power is taken as linear. No model of it changes the potential by 1e-4
#: there, and HMcode with weak feedback gives no numbers near recombination.
LINEAR_ABOVE = 50

#: From redshifts to comoving radial distances in Mpc.
Distance = Callable[[Array], Array]


def depth(z: Any) -> Array:
    """√ln(1 + z). Lensing is spread evenly enough in it for equal steps, from us to the CMB."""
    return np.sqrt(np.log1p(z))


def redshift_at(depths: Any) -> Array:
    """The inverse of `depth`."""
    return np.expm1(np.square(depths))


def transverse_distance(radial: Any, curvature: float) -> Array:
    """f(χ) in Mpc, for a ``curvature`` of −Ω_k H₀²/c² in 1/Mpc²."""
    if curvature == 0:
        return np.asarray(radial)
    root = np.sqrt(abs(curvature))
    sine = np.sin if curvature > 0 else np.sinh
    return sine(root * radial) / root


@dataclass(frozen=True, eq=False)
class LineOfSight:
    """The integral as a sum over shells at the redshifts ``z``, for some multipoles ``ell``.

    ``k``[L, shell] is in 1/Mpc, and ``weights``[L, shell] multiply the power there.
    """

    ell: Array
    z: Array
    k: Array
    weights: Array

    @classmethod
    def to_source(
        cls, distance: Distance, source: float, curvature: float, last_z: float, lmax: int
    ) -> "LineOfSight":
        """From us to the redshift ``last_z``, for a ``source`` at that distance in Mpc."""
        edges = np.linspace(0, depth(last_z), _SHELLS + 1)
        z = redshift_at((edges[1:] + edges[:-1]) / 2)
        thickness = np.diff(distance(redshift_at(edges)))
        radial = distance(z)
        transverse = transverse_distance(radial, curvature)
        behind = transverse_distance(np.maximum(source - radial, 0), curvature)
        efficiency = behind / (transverse_distance(source, curvature) * transverse**2)
        last = max(lmax, 100)
        ell = np.geomspace(LMIN, last, round(_MULTIPOLES_PER_E_FOLD * np.log(last / LMIN)))
        k = (ell[:, None] + 0.5) / transverse
        return cls(ell, z, k, 4 * thickness * efficiency**2 / k**4)

    def shells(self, chosen: NDArray[np.bool_]) -> "LineOfSight":
        """Only the shells that are ``chosen``."""
        return LineOfSight(self.ell, self.z[chosen], self.k[:, chosen], self.weights[:, chosen])

    def interpolated(self, k: Array, z: Array, power: Array) -> Array:
        """A positive ``power``[z, k] as [L, shell]. Beyond the ends of k it is a power law."""
        if not np.all(power > 0):
            raise InputError("The power is not positive at every k and z.")
        at_shells = CubicSpline(depth(z), np.log(power))(depth(self.z))
        log_k = np.log(k)
        wanted = np.log(self.k)
        # Each shell has its own wavenumbers, so the cubics in ln k are evaluated by hand.
        cubic, quadratic, linear, constant = CubicSpline(log_k, at_shells.T).c
        inside = wanted.clip(log_k[0], log_k[-1])
        piece = np.minimum(np.searchsorted(log_k, inside, side="right"), len(k) - 1) - 1
        shell = np.arange(len(self.z))
        at = piece, shell
        x = inside - log_k[piece]
        values = ((cubic[at] * x + quadratic[at]) * x + linear[at]) * x + constant[at]
        slopes = (3 * cubic[at] * x + 2 * quadratic[at]) * x + linear[at]
        return np.exp(values + slopes * (wanted - inside))

    def potential(self, power: Array, lmax: int) -> Array:
        """Raw C_L^φφ for L = 0 … ``lmax``, from ``power``[L, shell]."""
        logs = np.log(np.sum(self.weights * power, axis=1))
        spline = CubicSpline(np.log(self.ell), logs)
        pp = np.zeros(lmax + 1)
        pp[LMIN:] = np.exp(spline(np.log(np.arange(LMIN, lmax + 1))))
        return pp


def limber_potential(
    k: Any,
    z: Any,
    power: Any,
    distance: Distance,
    source_distance: float,
    lmax: int,
    *,
    curvature: float = 0.0,
) -> Array:
    """Raw, dimensionless C_L^φφ for L = 0 … ``lmax``, in Limber's approximation.

    That is good to 1e-3 above L=40, and is a tenth off at L=2.

    :param k: Rising wavenumbers in 1/Mpc. They should reach L/300 Mpc; a power law goes on above.
    :param z: Rising redshifts, from about 0 to at least 200. Twenty will do, if they are evenly
        spaced in √ln(1 + z).
    :param power: [z, k], the power of k² times the Weyl potential, in 1/Mpc. With those two, it is
        what Cobaya's ``get_Pk_grid(("Weyl", "Weyl"))`` returns.
    :param distance: A function from an array of redshifts to comoving radial distances in Mpc.
    :param source_distance: That distance for last scattering, in Mpc.
    :param lmax: The last multipole.
    :param curvature: −Ω_k H₀²/c², in 1/Mpc².
    """
    k = checks.as_array(k, "k")
    z = checks.as_array(z, "z")
    checks.check_not_masked(power, "power")
    power = np.asarray(power, dtype=float)
    if power.shape != (len(z), len(k)) or min(power.shape) < 4:
        raise InputError(
            f"power has the shape {power.shape}. Give a row for each of the {len(z)} redshifts and "
            f"a column for each of the {len(k)} wavenumbers, with at least four of each."
        )
    if not (np.all(np.diff(k, prepend=0) > 0) and np.all(np.diff(z) > 0)):
        raise InputError("k must be positive, and k and z must rise. Sort them.")
    if not 0 <= z[0] < 0.1 or z[-1] < _LEAST_LAST_REDSHIFT:
        raise InputError(
            f"z goes from {z[0]:g} to {z[-1]:g}, and lenses at all redshifts count. Give the power "
            f"from z=0 to at least {_LEAST_LAST_REDSHIFT}."
        )
    lmax = checks.checked_multipole(lmax, "lmax")
    source = checks.checked_number(source_distance, "source_distance", 1)

    def checked_distance(redshifts: Array) -> Array:
        return checks.as_array(distance(redshifts), "What distance returns")

    if not 0.8 * source < checked_distance(z[-1:])[0] < 1.05 * source:
        raise InputError("distance does not approach source_distance. Give both in Mpc.")
    curvature = checks.checked_number(curvature, "curvature", -np.inf)
    if abs(curvature) * source**2 > 9:
        raise InputError(f"curvature is {curvature:g}. Give −Ω_k H₀²/c² in 1/Mpc², and not Ω_k.")
    sight = LineOfSight.to_source(checked_distance, source, curvature, z[-1], lmax)
    return sight.potential(sight.interpolated(k, z, power), lmax)
