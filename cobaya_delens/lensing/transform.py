"""`lens` and `delens`."""

from typing import Any

import numpy as np

from ..base import checks
from ..base.types import Spectra, SpectraLike
from . import physics
from .engine import KernelEngine
from .smooth import smooth_change, smooth_delens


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
    C_L^φφ. ``sky`` is "full" or "flat". ``smooth=True`` sums only the angles that the input
    needs to come within 1e-4 of all angles in TT, EE and TE; for theory spectra that is 50 times
    faster.

    Returns the same spectra and ``ell`` up to ``lmax``, by default the end of the shortest.
    """
    spectra = checks.cmb_spectra(unlensed, "unlensed")
    for name, values in spectra.items():
        checks.check_finite(values, f"unlensed[{name!r}]")
    lmax = checks.checked_lmax(lmax, spectra, "unlensed")
    pp, flat = physics.checked_potential(pp, lmax), checks.is_flat(sky)
    physics.warn_if_bb_alone(spectra)

    if smooth and physics.deflects(pp):
        change = smooth_change(spectra, pp, lmax, flat)
    else:
        lmax_unlensed = max(map(len, spectra.values())) - 1
        change = KernelEngine(pp, lmax, lmax_unlensed, sky).correction(spectra, spectra)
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
    ``sky`` is "full" or "flat". ``smooth=True`` is as for `lens`, with the error multiplied by
    `LensingKernel.noise_amplification`. Without a tail it changes nothing.

    Returns the same spectra and ``ell`` up to ``lmax``, by default the end of the shortest.
    """
    return delens_with_margin(lensed, pp, tail, lmax, order, sky, smooth, margin=0)


def delens_with_margin(
    lensed: SpectraLike,
    pp: Any,
    tail: SpectraLike | None,
    lmax: int | None,
    order: int | None,
    sky: str,
    smooth: bool,
    margin: int,
) -> Spectra:
    """`delens`, where the last ``margin`` multipoles only keep the join with the tail at bay."""
    spectra = physics.lensed_to_lmax(lensed, lmax)
    lmax = len(next(iter(spectra.values()))) - 1
    order = checks.checked_order(order)
    pp, flat = physics.checked_potential(pp, lmax), checks.is_flat(sky)
    above = None if tail is None else physics.checked_tail(tail, spectra, lmax)
    lmax_unlensed = max(map(len, above.values())) - 1 if above else lmax

    engine, delensed = KernelEngine(pp, lmax, lmax_unlensed, sky), None
    if smooth and above and physics.deflects(pp):
        delensed = smooth_delens(spectra, above, pp, order, flat, margin)
    delensed = delensed or engine.delens_once(spectra, above, order)
    engine.warn_if_ill_posed()
    return {"ell": np.arange(lmax + 1), **{name: delensed[name] for name in spectra}}
