"""The core against CAMB's lensing."""

import time

import camb
import numpy as np
from camb import correlations
from common import LMAX, PLANCK, duration, faster, in_own_process, in_turns, row, seconds

from cobaya_delens import LensingKernel, delens, extend_spectra, lens
from cobaya_delens.base.types import CHANNELS
from cobaya_delens.base.units import potential_factor
from cobaya_delens.models.cosmology import camb_sky, sky_of


def smooth():
    results = camb.get_results(camb.set_params(lmax=LMAX, lens_potential_accuracy=1, **PLANCK))
    sky, camb_pp = sky_of(results), results.get_lens_potential_cls()[:, 0]
    unlensed = extend_spectra(sky.unlensed, 4000)

    def timed(call):
        def run(turn):
            # Long enough for OpenMP's threads to stop spinning, which would hold up what follows.
            time.sleep(0.02)
            return np.median([seconds(call, 1 - (5 * turn + k) / 1e4) for k in range(5)])

        return run

    calls = (
        lambda a: results.get_lensed_cls_with_spectrum(a * camb_pp),
        lambda a: lens(unlensed, a * unlensed["pp"], lmax=LMAX, smooth=True),
        lambda a: delens(sky.lensed, a * unlensed["pp"], tail=unlensed, lmax=LMAX, smooth=True),
    )
    peer, forward, inverse = in_turns([timed(call) for call in calls], 40)
    faster("lens(smooth=True), lmax 2500", forward, peer, 3)
    faster("delens(smooth=True), lmax 2500", inverse, peer, 1)


def _dense_build(pp, sky):
    LensingKernel(pp[:11], 10, sky=sky).matrix("tt")  # loads the compiled code; no table is shared
    return seconds(lambda: list(map(LensingKernel(pp, 2000, sky=sky).matrix, CHANNELS)))


def dense():
    pp = camb_sky("planck2018", LMAX).unlensed["pp"][:2001]
    builds = [lambda _, sky=sky: in_own_process(_dense_build, pp, sky) for sky in ("full", "flat")]
    full, flat = in_turns(builds, 5)
    row(
        "four flat-sky kernels (peer: our full sky)",
        duration(flat),
        duration(full),
        f"{flat / full:.1f} x slower",
        "<= 3 x",
        flat <= 3 * full,
    )
    camb_pp = pp * potential_factor(np.arange(len(pp)), "deflection_dl")
    peer = seconds(lambda: correlations.lensed_cl_derivative_unlensed(camb_pp, theta_max=None))
    faster("four exact kernels, 2000 x 2000", full, peer, 60)
