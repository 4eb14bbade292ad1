"""Checking that well-formed input makes physical sense as a potential, a tail or a spectrum."""

from collections.abc import Container, Iterable
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError, log, warn
from .checks import DELENSED_ALREADY, as_array, check_finite, checked_lmax
from .deflection import deflection_power, noise_amplification
from .margins import b_mode_ranges
from .spectra import SpectrumSet, warn_if_shifted
from .types import LMIN, Array, SpectraLike

#: Mean squared deflection in radians²: 60 times the real one. The mildest left-over ℓ factor
#: gives 10⁴ times, and the expansion in A₂ has failed long before that.
_MAX_DEFLECTION = 3e-5

#: The ratio of a raw spectrum's size near ℓ=200 to that near ℓ=20 is 0.07 in TT, 0.2 in TE, up to 3
#: in EE, and at most 1 in BB or for white noise. For D_ℓ it is 100 times that.
_MAX_RISE = {"tt": 2.0, "te": 4.0, "ee": 60.0, "bb": 10.0}

#: A spectrum that ends too soon is reported if the result lacks this fraction of its power.
_MAX_MISSING_POWER = 0.01

#: Noise is amplified this much near ℓ=3700. Above that, small errors in the input dominate.
MAX_AMPLIFICATION = 30.0

_GIVE_RAW = "(ell_factor=False in Cobaya, raw_cl=True in CAMB)."


class PotentialTooStrong(InputError):
    """The deflections are too large to lens with. The usual cause is a left-over ℓ factor."""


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
    deflection = deflection_power(pp).sum()
    if deflection > _MAX_DEFLECTION:
        raise PotentialTooStrong(
            f"pp implies an rms deflection of {np.degrees(np.sqrt(deflection)) * 60:.3g} arcmin, "
            "and the real one is 2.5.",
            "It seems still to carry ℓ factors or units. Give raw, dimensionless C_L^φφ "
            + _GIVE_RAW,
        )
    warn_if_shifted(pp, "pp", is_potential=True)
    return pp


def checked_unlensed(unlensed: Any, pp: Any, lmax: Any) -> tuple[SpectrumSet, Array, int]:
    """The arguments of `lens`. ``lmax`` defaults to the end of the shortest spectrum."""
    spectra = SpectrumSet.from_mapping(unlensed, "unlensed")
    lmax = checked_lmax(lmax, spectra, "unlensed")
    pp = checked_potential(pp, lmax)
    _check_values(spectra, "unlensed")
    warn_if_cut_short(spectra, pp, lmax, "unlensed")
    return spectra, pp, lmax


def checked_lensed(lensed: Any, lmax: Any) -> SpectrumSet:
    """The spectra that `delens` is given, cut at ``lmax``: by default, the end of the shortest."""
    if getattr(lensed, "is_delensed", False):  # as `read_spectra` marks our own table
        raise InputError(f"These spectra are {DELENSED_ALREADY}")
    spectra = SpectrumSet.from_mapping(lensed, "lensed")
    spectra = spectra.resized(checked_lmax(lmax, spectra, "lensed"))
    _check_values(spectra, "lensed")
    return spectra


def _check_values(spectra: SpectrumSet, label: str) -> None:
    spectra.check_finite(label)
    if "bb" in spectra and "ee" not in spectra:
        warn(
            "bb alone",
            "bb came without ee, so unlensed EE is taken as zero and the lensing B modes are "
            "left out. Give ee too.",
        )
    # Only a warning, since lensing is linear and may be applied to any array.
    check_raw(spectra, label, refuse=False)


def check_raw(spectra: SpectraLike, label: str, refuse: bool) -> None:
    """Refuse, or else warn of, a spectrum that rises with ℓ as D_ℓ does and raw C_ℓ does not."""
    for name, max_rise in _MAX_RISE.items():
        values = spectra.get(name, ())
        if len(values) <= 250 or values[10] == 0:  # too short to tell, or starting later
            continue
        near_20 = np.abs(values[10:30]).sum() / 20
        near_200 = np.abs(values[150:250]).sum() / 100
        if near_200 > max_rise * near_20:
            message = (
                f"{label}[{name!r}] seems still to carry the ℓ factor ℓ(ℓ+1)/2π. Give raw C_ℓ "
                + _GIVE_RAW
            )
            if refuse:
                raise InputError(message)
            warn(f"ℓ factor in {label}", message)
            return


def tail_spectra_needed(tail: SpectrumSet, lensed: Iterable[str], lmax: int) -> list[str]:
    """Those of ``tail`` that lensing carries into the named spectra. Only BB may be absent."""
    needed = {"ee" if name == "bb" else name for name in lensed}
    for name in sorted(needed):
        if len(tail.get(name, ())) <= lmax + 1:
            raise InputError(
                f"tail has no {name} above lmax={lmax}. Give unlensed spectra that reach higher "
                "(extend_spectra continues them), lower lmax, or pass tail=None to truncate."
            )
    if "ee" in needed and "bb" in tail:
        needed.add("bb")
    return sorted(needed)


def checked_tail(tail: Any, lensed: SpectrumSet, pp: Array) -> SpectrumSet:
    """The part of the tail above ``lensed`` that lensing carries into it. None is an empty tail."""
    if tail is None:
        return SpectrumSet.of({})
    lmax = lensed.lmax
    given = SpectrumSet.from_mapping(tail, "tail")
    used = given.only(tail_spectra_needed(given, lensed, lmax))
    used.rows[:, : lmax + 1] = 0
    used.check_finite("tail")
    for name in lensed.keys() & {"tt", "ee"}:
        below = np.abs(lensed[name][-20:]).mean()
        above = used[name][lmax + 1 : lmax + 21].mean()
        if below > 0 and above > 0 and not 1e-4 < above / below < 1e3:
            warn(
                f"size of the tail's {name}",
                f"Across lmax, tail[{name!r}] is {above / below:.2g} times the lensed spectrum. "
                "Both must be raw C_ℓ in the same units.",
            )
    warn_if_cut_short(used, pp, lmax, "tail", wanted=lensed)
    return used


def warn_if_cut_short(
    unlensed: SpectrumSet, pp: Array, lmax: int, label: str, wanted: Container[str] | None = None
) -> None:
    """Warn if lensing would carry much power from beyond the end of a spectrum down to ``lmax``.

    The potential at L moves a fraction ℓ(ℓ+1) p_L/2 of the power at ℓ by L cos θ, where p_L is the
    `deflection_power` and θ is a uniformly random angle. ``wanted`` are the spectra of the result,
    if they are not those of ``unlensed``.
    """
    if "bb" in (wanted or unlensed) and "ee" in unlensed:
        ends = {"pp": len(pp) - 1, "ee": len(unlensed["ee"]) - 1}
        short = tuple(name for name, needed in b_mode_ranges(lmax).items() if ends[name] < needed)
        if short:
            _log_low_b_modes(short, min(ends[name] for name in short), lmax)
    moved = deflection_power(pp) * (lmax * (lmax + 1) / 2)
    for name in sorted(unlensed.keys() - {"bb"}):
        gap = len(unlensed[name]) - lmax
        if moved[gap:].sum() < 2 * _MAX_MISSING_POWER:  # at most half of it moves down
            continue
        # A lens at L moves power down across the gap if L cos θ exceeds it.
        widest_angle = np.arccos(gap / np.arange(gap, len(pp)))
        crossing = moved[gap:] @ widest_angle / np.pi
        # What lies beyond the end is taken to be as large as the last values.
        top = np.abs(unlensed[name][9 * lmax // 10 :])
        beyond_end = top[-50:].mean()
        below_lmax = top[: lmax // 10 + 1].mean()
        if crossing * beyond_end > _MAX_MISSING_POWER * below_lmax:
            return warn(
                f"{label} ends too soon",
                f"{label}[{name!r}] ends at ℓ={lmax + gap - 1}, but lensing carries power down "
                f"from above that, so the result is over {_MAX_MISSING_POWER:.0%} off near "
                f"lmax={lmax}. Lower lmax, or continue the spectra to lensing_range(lmax) with "
                "extend_spectra.",
            )


@cache
def _log_low_b_modes(short: tuple[str, ...], end: int, lmax: int) -> None:
    """Only logged, and once: many calls pass on a BB that they never use."""
    log.warning(
        "Lensed BB at every ℓ comes from pp and EE at high ℓ, and %s ends at %d. So the lensing B "
        "modes at ℓ=%d are too low, by a percent or more. If you use BB, continue the spectra to "
        "lensing_range(lmax) with extend_spectra.",
        " or ".join(short),
        end,
        lmax,
    )


def warn_if_ill_posed(pp: Array, lmax: int) -> None:
    """Warn when delensing multiplies errors in the input by more than `MAX_AMPLIFICATION`."""
    amplification = noise_amplification(pp, lmax)[-1]
    if amplification > MAX_AMPLIFICATION:
        warn(
            "noise amplification",
            f"At ℓ={lmax}, delensing multiplies noise and rounding in the input by about "
            f"{amplification:.2g}: lensing has erased that structure. Lower lmax.",
        )


def scaled_potential(pp: Array, amplitude: float) -> Array:
    """``amplitude`` × a theory code's raw ``pp``, if that is weak enough to lens with."""
    try:
        return checked_potential(amplitude * pp, LMIN)
    except PotentialTooStrong as error:  # its remedy is about units, which are right here
        raise InputError(error.cause) from None
