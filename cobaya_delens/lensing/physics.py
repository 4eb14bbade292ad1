"""Judging whether well-formed input makes sense as a potential, a tail or a spectrum."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.checks import as_array, check_finite, checked_lmax, cmb_spectra, warn
from ..base.types import Array, Spectra
from ..errors import InputError
from ..kernels.factors import deflection_power

#: Mean squared deflection in radians²: 60 times the real one. The mildest left-over ℓ factor
#: gives 10⁴ times, and the expansion in A₂ has failed long before that.
_MAX_DEFLECTION = 3e-5

_NEGLIGIBLE_POTENTIAL = 1e-60

#: Noise is amplified this much near ℓ=3700, from where small errors in the input take over.
MAX_AMPLIFICATION = 30.0


def checked_potential(pp: Any, lmax: int) -> Array:
    """``pp`` as an array, if it can be a raw C_L^φφ that reaches ``lmax``."""
    pp = as_array(pp, "pp")
    check_finite(pp, "pp")
    if len(pp) <= lmax:
        raise InputError(
            f"pp is too short: it ends at L={len(pp) - 1}, before lmax={lmax}. "
            "Continue it with extend_spectra, or lower lmax."
        )
    if pp.min() < 0:
        raise InputError(
            f"pp is negative at L={np.argmax(pp < 0)}, which a power spectrum cannot be. "
            "Give a model potential, or measured bandpowers wide enough to be positive."
        )
    if (deflection := deflection_power(pp).sum()) > _MAX_DEFLECTION:
        raise InputError(
            f"pp implies an rms deflection of {np.degrees(np.sqrt(deflection)) * 60:.3g} arcmin, "
            "and the real one is 2.5: it seems still to carry ℓ factors or units. Give raw, "
            "dimensionless C_L^φφ (ell_factor=False in Cobaya, raw_cl=True in CAMB)."
        )
    return pp


def check_tail_reach(tail: Spectra, lensed: Iterable[str], lmax: int) -> set[str]:
    """The spectra of ``tail`` that lens into the named ones. Only BB may be absent."""
    needed = {"ee" if name == "bb" else name for name in lensed}
    for name in sorted(needed):
        if len(tail.get(name, ())) <= lmax + 1:
            raise InputError(
                f"tail has no {name} above lmax={lmax}. Give unlensed spectra that reach higher "
                "(extend_spectra continues them), lower lmax, or pass tail=None to truncate."
            )
    return needed | {"bb"} if "ee" in needed and "bb" in tail else needed


def checked_tail(tail: Any, lensed: Spectra, lmax: int) -> Spectra:
    """The part of the tail that lensing carries into ``lensed``, with zeros up to ``lmax``."""
    given = cmb_spectra(tail, "tail")
    used = {}
    for name in sorted(check_tail_reach(given, lensed, lmax)):
        check_finite(given[name], f"tail[{name!r}]", lmax + 1)
        used[name] = given[name].copy()
        used[name][: lmax + 1] = 0
    for name in lensed.keys() & {"tt", "ee"}:
        below, above = np.abs(lensed[name][-20:]).mean(), used[name][lmax + 1 : lmax + 21].mean()
        if below > 0 and above > 0 and not 1e-4 < above / below < 1e3:
            warn(
                f"Across lmax, tail[{name!r}] is {above / below:.2g} times the lensed spectrum. "
                "Both must be raw C_ℓ in the same units."
            )
    return used


def warn_if_bb_alone(spectra: Spectra) -> None:
    """Lensed BB is nearly all converted EE, so BB without EE is seldom what is meant."""
    if "bb" in spectra and "ee" not in spectra:
        warn(
            "bb came without ee, so unlensed EE is taken as zero and the lensing B modes are "
            "left out. Give ee too."
        )


def deflects(pp: Array) -> bool:
    """Whether the potential is strong enough to change any digit of a spectrum."""
    return bool(pp[1:].max() > _NEGLIGIBLE_POTENTIAL)


def warn_if_ill_posed(amplification: float, lmax: int) -> None:
    """Warn when delensing multiplies errors in the input by more than `MAX_AMPLIFICATION`."""
    if amplification > MAX_AMPLIFICATION:
        warn(
            f"At ℓ={lmax}, delensing multiplies noise and rounding in the input by about "
            f"{amplification:.2g}: lensing has erased that structure. Lower lmax."
        )


def lensed_to_lmax(lensed: Any, lmax: Any) -> Spectra:
    """The CMB spectra of ``lensed`` cut at ``lmax``, which defaults to the end of the shortest."""
    spectra = cmb_spectra(lensed, "lensed")
    lmax = checked_lmax(lmax, spectra, "lensed")
    spectra = {name: values[: lmax + 1] for name, values in spectra.items()}
    for name, values in spectra.items():
        check_finite(values, f"lensed[{name!r}]")
    warn_if_bb_alone(spectra)
    return spectra
