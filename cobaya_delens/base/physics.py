"""Judging whether well-formed input makes sense as a potential, a tail or a spectrum."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from .checks import as_array, check_finite, checked_lmax, cmb_spectra, warn
from .deflection import deflection_power, noise_amplification
from .types import Array, Spectra

#: Mean squared deflection in radians²: 60 times the real one. The mildest left-over ℓ factor
#: gives 10⁴ times, and the expansion in A₂ has failed long before that.
_MAX_DEFLECTION = 3e-5

#: The ratio of a raw spectrum's size near ℓ=200 to that near ℓ=20 is 0.07 in TT, 0.2 in TE, up to 3
#: in EE, and at most 1 in BB or for white noise. For D_ℓ it is 100 times that.
_MOST_RISE = {"tt": 2.0, "te": 4.0, "ee": 60.0, "bb": 10.0}

#: A spectrum that ends too soon is reported if the result lacks this fraction of its power.
_MOST_MISSING_POWER = 0.01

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


def checked_tail(tail: Any, lensed: Spectra, pp: Array, lmax: int) -> Spectra:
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
    warn_if_cut_short(used, pp, lmax, "tail")
    return used


def ell_factor_problem(spectra: Spectra, name: str) -> str | None:
    """What to say if one of the spectra rises as D_ℓ does, and not as raw C_ℓ."""
    for key, most in _MOST_RISE.items():
        if len(values := spectra.get(key, ())) > 250:
            sizes = np.abs(values[:250])
            if 0 < most * sizes[10:30].sum() / 20 < sizes[150:].sum() / 100 and sizes[10]:
                return (
                    f"{name}[{key!r}] seems still to carry the ℓ factor ℓ(ℓ+1)/2π. Give raw C_ℓ "
                    "(ell_factor=False in Cobaya, raw_cl=True in CAMB)."
                )
    return None


def warn_if_cut_short(unlensed: Spectra, pp: Array, lmax: int, name: str) -> None:
    """Warn if lensing would carry much power from beyond the end of a spectrum down to ``lmax``.

    A lens at L moves a share q p_L/2 of the power by L cos θ, for evenly spread θ.
    """
    power = deflection_power(pp) * (lmax * (lmax + 1) / 2)
    for key in sorted(unlensed.keys() - {"bb"}):
        gap = len(unlensed[key]) - lmax
        if power[gap:].sum() < 2 * _MOST_MISSING_POWER:  # at most half of it crosses the gap
            continue
        crossing = power[gap:] @ np.arccos(gap / np.arange(gap, len(pp))) / np.pi
        # What lies beyond the end is taken to be as large as the last values.
        last = np.abs(unlensed[key][9 * lmax // 10 :])
        if crossing * last[-50:].mean() > _MOST_MISSING_POWER * last[: lmax // 10 + 1].mean():
            warn(
                f"{name}[{key!r}] ends at ℓ={lmax + gap - 1}, but lensing carries power down from "
                f"above that, so the result is over {_MOST_MISSING_POWER:.0%} off near lmax={lmax}."
                " Lower lmax, or continue the spectra to lensing_range(lmax) with extend_spectra."
            )
            return


def warn_if_bb_alone(spectra: Spectra) -> None:
    """Lensed BB is nearly all converted EE, so BB without EE is seldom what is meant."""
    if "bb" in spectra and "ee" not in spectra:
        warn(
            "bb came without ee, so unlensed EE is taken as zero and the lensing B modes are "
            "left out. Give ee too."
        )


def warn_if_ell_factor(spectra: Spectra, name: str) -> None:
    """Only a warning, since lensing is linear and may be applied to any array."""
    if problem := ell_factor_problem(spectra, name):
        warn(problem)


def warn_if_ill_posed(pp: Array, lmax: int) -> None:
    """Warn when delensing multiplies errors in the input by more than `MAX_AMPLIFICATION`."""
    if (amplification := noise_amplification(pp, lmax)[-1]) > MAX_AMPLIFICATION:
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
    warn_if_ell_factor(spectra, "lensed")
    return spectra


def checked_unlensed(unlensed: Any, pp: Any, lmax: Any) -> tuple[Spectra, Array, int]:
    """The arguments of `lens`. ``lmax`` defaults to the end of the shortest spectrum."""
    spectra = cmb_spectra(unlensed, "unlensed")
    for name, values in spectra.items():
        check_finite(values, f"unlensed[{name!r}]")
    lmax = checked_lmax(lmax, spectra, "unlensed")
    pp = checked_potential(pp, lmax)
    warn_if_bb_alone(spectra)
    warn_if_ell_factor(spectra, "unlensed")
    warn_if_cut_short(spectra, pp, lmax, "unlensed")
    return spectra, pp, lmax
