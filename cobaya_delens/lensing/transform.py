"""`lens` and `delens`."""

from typing import Any

import numpy as np

from ..base import checks
from ..base.types import Spectra, SpectraLike
from ..kernels.channels import from_channels, to_channels
from ..kernels.factors import Factors
from ..kernels.small_angle import SmallAngleKernel
from ..tables.quadrature import all_angles
from . import physics
from .engine import KernelEngine


def lens(
    unlensed: SpectraLike,
    pp: Any,
    *,
    lmax: int | None = None,
    sky: str = "full",
    smooth: bool = False,
) -> Spectra:
    """Lens spectra: C̃ = (I + δK) C.

    ``unlensed`` maps any of tt, te, ee and bb to raw C_ℓ indexed by ℓ from 0, in any one unit.
    All of each array is used, and nothing beyond it, so it should reach well past ``lmax`` (see
    `extend_spectra`). Without bb, unlensed BB is taken as zero. ``pp`` is raw, dimensionless
    C_L^φφ. ``sky`` is "full" or "flat". ``smooth=True`` says that the input is a theory spectrum,
    and allows the much faster small-angle path.

    Returns the same spectra and ``ell`` up to ``lmax``, by default the end of the shortest.
    """
    spectra = checks.cmb_spectra(unlensed, "unlensed")
    for name, values in spectra.items():
        checks.check_finite(values, f"unlensed[{name!r}]")
    lmax = checks.checked_lmax(lmax, spectra, "unlensed")
    pp, flat = physics.checked_potential(pp, lmax), checks.is_flat(sky)
    physics.warn_if_bb_alone(spectra)

    channels = to_channels(spectra)
    lmax_unlensed = channels.shape[1] - 1
    if smooth and physics.is_smooth(spectra):
        correction = SmallAngleKernel(pp, lmax, lmax_unlensed, flat).correction(channels)
    else:
        factors = Factors.of(pp, all_angles(lmax + lmax_unlensed + len(pp), flat))
        correction = factors.correction(channels, lmax)
    change = from_channels(correction, spectra)
    lensed = {name: spectra[name][: lmax + 1] + change[name] for name in spectra}
    return {"ell": np.arange(lmax + 1), **lensed}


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

    ``lensed`` maps any of tt, te, ee and bb to raw C_ℓ indexed by ℓ from 0, in any one unit.
    Without bb, unlensed BB up to lmax is taken as zero. ``pp`` is raw, dimensionless C_L^φφ.

    ``tail`` is C_>: a model of the *unlensed* spectra in the same form, used only above
    ``lmax``. The top 200 or so multipoles of the result depend on it. ``tail=None`` is the
    paper's truncation, which leaves them wrong by tens of percent.

    ``order=None`` solves exactly, and ``order=n`` sums the paper's series Σ_{k≤n} (−δK)^k.
    ``sky`` is "full" or "flat". ``smooth=True`` says that the input is a theory spectrum, and
    allows the much faster small-angle path; a truncated spectrum is not smooth, so that needs
    a tail.

    Returns the same spectra and ``ell`` up to ``lmax``, by default the end of the shortest.
    """
    spectra = physics.lensed_to_lmax(lensed, lmax)
    lmax = len(next(iter(spectra.values()))) - 1
    order = checks.checked_order(order)
    pp, flat = physics.checked_potential(pp, lmax), checks.is_flat(sky)
    above = None if tail is None else physics.checked_tail(tail, spectra, lmax)
    lmax_unlensed = max(map(len, above.values())) - 1 if above else lmax

    if smooth and above and physics.is_smooth(spectra):
        kernel = SmallAngleKernel(pp, lmax, lmax_unlensed, flat)
        physics.warn_if_ill_posed(kernel.amplification(), lmax)
        delensed = kernel.delens(spectra, above, order)
    else:
        engine = KernelEngine(pp, lmax, lmax_unlensed, sky)
        delensed = engine.solve(spectra, order, engine.tail_leak(above, spectra), keep=False)
    return {"ell": np.arange(lmax + 1), **{name: delensed[name] for name in spectra}}
