"""The core against CAMB's lensing."""

import time
import warnings

import camb
import numpy as np
from camb import correlations
from common import LMAX, PLANCK, duration, faster, in_turns, row, seconds

from cobaya_delens import AccuracyWarning, LensingKernel, delens, extend_spectra, lens
from cobaya_delens.base.types import CHANNELS, CMB_SPECTRA
from cobaya_delens.base.units import potential_factor
from cobaya_delens.models.cosmology import camb_sky, sky_of


def _camb_lensing():
    """CAMB's Fortran lensing as a function of the potential's amplitude, and its sky."""
    results = camb.get_results(camb.set_params(lmax=LMAX, lens_potential_accuracy=1, **PLANCK))
    pp = results.get_lens_potential_cls()[:, 0]
    return lambda a: results.get_lensed_cls_with_spectrum(a * pp), sky_of(results)


def _timed(call, repeats):
    def run(turn):
        # Long enough for OpenMP's threads to stop spinning, which would hold up what follows.
        time.sleep(0.02)
        return np.median([seconds(call, 1 - (repeats * turn + k) / 1e4) for k in range(repeats)])

    return run


def smooth():
    camb_lensing, sky = _camb_lensing()
    unlensed = extend_spectra(sky.unlensed, 4000)
    calls = (
        camb_lensing,
        lambda a: lens(unlensed, a * unlensed["pp"], lmax=LMAX, smooth=True),
        lambda a: delens(sky.lensed, a * unlensed["pp"], tail=unlensed, lmax=LMAX, smooth=True),
    )
    peer, forward, inverse = in_turns([_timed(call, 5) for call in calls], 40)
    faster("lens(smooth=True), lmax 2500", forward, peer, 3)
    faster("delens(smooth=True), lmax 2500", inverse, peer, 1)


def _noisy(sky, lmax):
    random = np.random.default_rng(0)
    return {name: sky[name][: lmax + 1] * random.normal(1, 0.1, lmax + 1) for name in CMB_SPECTRA}


def exact():
    """In calls of CAMB's lensing at lmax 2500. Each call of ours has a new potential."""
    peer, _ = _camb_lensing()
    sky = extend_spectra(camb_sky("planck2018", 4000).unlensed, 6000)
    lensed = lens(sky, sky["pp"], lmax=4000)

    def kernels(kind):
        return lambda a: list(
            map(LensingKernel(a * sky["pp"][:4001], 2000, sky=kind).matrix, CHANNELS)
        )

    def solve(lmax, last):
        data, tail = _noisy(lensed, lmax), {name: c[: last + 1] for name, c in sky.items()}
        return lambda a: delens(data, a * tail["pp"], tail=tail)

    works = {
        "four dense kernels, 2000 x 2000": (kernels("full"), 15),
        "  on the flat sky": (kernels("flat"), None),
        "exact delens, lmax 2000, tail to 4000": (solve(2000, 4000), 25),
        "  lmax 4000, tail to 6000": (solve(4000, 6000), 100),
    }
    # A virtual machine may take longer to hand out 128 MB anew than we do to fill them.
    repeats = (3, 1, 1, 1)
    calls = [
        _timed(peer, 5),
        *(_timed(w[0], n) for w, n in zip(works.values(), repeats, strict=True)),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        unit, *times = in_turns(calls, 5)
    for (work, (_, target)), ours in zip(works.items(), times, strict=True):
        verdict = (f"<= {target}", ours <= target * unit) if target else ("", None)
        row(work, duration(ours), duration(unit), f"{ours / unit:.1f} calls", *verdict)
    power = np.log2(times[3] / times[2])
    row("  growth with lmax", "", "", f"power {power:.2f}", "<= 2", power <= 2)


def against_python():
    pp = camb_sky("planck2018", LMAX).unlensed["pp"][:2001]
    build = _timed(lambda a: list(map(LensingKernel(a * pp, 2000).matrix, CHANNELS)), 1)
    camb_pp = pp * potential_factor(np.arange(len(pp)), "deflection_dl")
    peer = seconds(lambda: correlations.lensed_cl_derivative_unlensed(camb_pp, theta_max=None))
    faster("four dense kernels (peer: camb.correlations)", in_turns([build], 5)[0], peer, 60)
