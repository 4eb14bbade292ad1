"""Every conversion between raw C_ℓ and the forms that people tabulate."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .types import Array

#: The FIRAS temperature in μK, which turns dimensionless spectra into μK².
T_CMB_MUK = 2.7255e6

#: One arcminute in radians.
ARCMIN = np.pi / 180 / 60

#: The factors to μK² from the units that tables are in.
TO_MUK2 = {"muK2": 1.0, "mK2": 1e6, "K2": 1e12, "1": T_CMB_MUK**2}

POTENTIAL_CONVENTIONS = (
    "phi",
    "phi_dl",
    "kappa",
    "kappa_dl",
    "deflection",
    "deflection_dl",
    "l4_t2",
)


def dl_factor(ell: ArrayLike) -> Array:
    """ℓ(ℓ+1)/2π, which turns C_ℓ into D_ℓ."""
    ell = np.asarray(ell, dtype=float)
    return ell * (ell + 1) / (2 * np.pi)


def potential_factor(ell: ArrayLike, convention: str) -> Array:
    """The factor that turns raw, dimensionless C_L^φφ into a tabulated form.

    ``phi`` is C_L^φφ, ``deflection`` is L(L+1) C_L^φφ and ``kappa`` is [L(L+1)]² C_L^φφ/4.
    The suffix ``_dl`` adds L(L+1)/2π: CLASS writes ``phi_dl``, and the PP of CAMB and Planck is
    ``deflection_dl``. ``l4_t2`` is L⁴ T² C_L^φφ in μK², as in CAMB's scalCls files.
    """
    if convention not in POTENTIAL_CONVENTIONS:
        raise InputError(
            f"Unknown convention {convention!r} for the lensing potential. "
            f"Use one of {', '.join(POTENTIAL_CONVENTIONS)}."
        )
    ell = np.asarray(ell, dtype=float)
    if convention == "l4_t2":
        return ell**4 * T_CMB_MUK**2
    q = ell * (ell + 1)
    field = {"phi": np.ones_like(q), "deflection": q, "kappa": q**2 / 4}
    factor = field[convention.removesuffix("_dl")]
    return factor * dl_factor(ell) if convention.endswith("_dl") else factor


def remove_factor(values: ArrayLike, factor: Array) -> Array:
    """``values / factor``, and 0 where the factor vanishes, which is at ℓ = 0."""
    values = np.asarray(values, dtype=float)
    return np.divide(values, factor, out=np.zeros(values.shape), where=factor != 0)


def to_dl(cl: ArrayLike) -> Array:
    """D_ℓ = ℓ(ℓ+1) C_ℓ/2π of an array indexed by ℓ from 0, in the units given."""
    cl = np.asarray(cl, dtype=float)
    return cl * dl_factor(np.arange(len(cl)))


def to_cl(dl: ArrayLike) -> Array:
    """C_ℓ = 2π D_ℓ/ℓ(ℓ+1) of an array indexed by ℓ from 0, in the units given; C_0 = 0."""
    dl = np.asarray(dl, dtype=float)
    return remove_factor(dl, dl_factor(np.arange(len(dl))))


def from_firas_muk2(units: str, temperature_ratio: float) -> float:
    """The factor from FIRASmuK2 to another of Cobaya's units, given (T_CMB/T_FIRAS)²."""
    factors = {
        "1": T_CMB_MUK**-2,
        "muK2": temperature_ratio,
        "K2": temperature_ratio * 1e-12,
        "FIRASmuK2": 1.0,
        "FIRASK2": 1e-12,
    }
    if units not in factors:
        raise InputError(f"Unknown units {units!r}. Use one of {', '.join(map(repr, factors))}.")
    return factors[units]
