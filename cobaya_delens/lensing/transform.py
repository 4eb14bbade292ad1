"""`lens` and `delens`."""

from typing import Any

from ..base import checks, physics
from ..base.types import Spectra, SpectraLike
from ..kernels.operator import lensed_spectra
from .solver import delensed_spectra


def lens(
    unlensed: SpectraLike,
    pp: Any,
    *,
    lmax: int | None = None,
    sky: str = "full",
    smooth: bool = False,
) -> Spectra:
    """Lens spectra: C̃ = (I + δK) C.

    The sum over all angles is within 1e-6 of TT, EE and TE, for any input up to ℓ=10000.

    :param unlensed: A mapping from any of tt, te, ee and bb to raw C_ℓ indexed by ℓ from 0, in any
        one unit. All of each array is used, and nothing beyond it, so it should reach well past
        ``lmax`` (see `extend_spectra`). Without bb, unlensed BB is taken as zero.
    :param pp: Raw, dimensionless C_L^φφ indexed by L from 0. It must reach ``lmax``.
    :param lmax: The last ℓ of the result, by default the end of the shortest spectrum.
    :param sky: "full" or "flat".
    :param smooth: True allows an error of 1e-4, and saves up to half of the time on the full sky.
    :returns: The same spectra, lensed and in the same unit, and ``ell``.
    """
    smooth = checks.checked_flag(smooth, "smooth")
    spectra, pp, lmax = physics.checked_unlensed(unlensed, pp, lmax)
    return lensed_spectra(spectra, pp, lmax, sky, smooth).to_dict()


def delens(
    lensed: SpectraLike,
    pp: Any,
    *,
    tail: SpectraLike | None,
    lmax: int | None = None,
    order: int | None = None,
    sky: str = "full",
    smooth: bool = False,
) -> Spectra:
    """Delens spectra: solve C̃_≤ = (I + δK_≤≤) C_≤ + δK_≤> C_> for C up to ``lmax``.

    :param lensed: A mapping from any of tt, te, ee and bb to raw C_ℓ indexed by ℓ from 0, in any
        one unit. Without bb, unlensed BB up to lmax is taken as zero.
    :param pp: Raw, dimensionless C_L^φφ indexed by L from 0. It must reach ``lmax``.
    :param tail: C_>, a model of the *unlensed* spectra in the same form and unit, used only above
        ``lmax``. The top 200 or so multipoles of the result depend on it. None is the paper's
        truncation, which leaves them wrong by tens of percent.
    :param lmax: The last ℓ of the result, by default the end of the shortest spectrum.
    :param order: None solves exactly, and n sums the paper's series Σ_{k≤n} (−δK)^k.
    :param sky: "full" or "flat".
    :param smooth: As for `lens`, with the error multiplied by `LensingKernel.noise_amplification`.
    :returns: The same spectra, delensed and in the same unit, and ``ell``.
    :raises InputError: If that amplification is so large that the solve cannot converge.
    """
    order = checks.checked_order(order)
    smooth = checks.checked_flag(smooth, "smooth")
    spectra = physics.checked_lensed(lensed, lmax)
    pp = physics.checked_potential(pp, spectra.lmax)
    delensed = delensed_spectra(spectra, tail, pp, order, sky, smooth)
    physics.warn_if_ill_posed(pp, spectra.lmax)
    return delensed.to_dict()
