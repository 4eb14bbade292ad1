"""Memory in chains, and time and memory against lmax."""

import subprocess
import sys
import warnings
from pathlib import Path

from common import (
    LMAX,
    duration,
    in_own_process,
    peak_megabytes,
    row,
    seconds,
)

from cobaya_delens import AccuracyWarning, delens, extend_spectra, lens, lensing_range
from cobaya_delens.models.cosmology import camb_sky


def _chain(*potential):
    script = Path(__file__).with_name("chain_memory.py")
    return map(float, subprocess.check_output([sys.executable, script, *potential]).split()[-2:])


def chain():
    plain, _ = _chain()
    for potential in ("current", "fiducial"):
        peak, growth = _chain(potential)
        row(
            f"peak memory of a chain, {potential} potential",
            f"{peak:.0f} MB",
            f"{plain:.0f} MB",
            f"+{peak - plain:.0f} MB",
            "< 300 MB",
            peak - plain < 300,
        )
        row("  growth over 2000 steps", "", "", f"{growth:+.1f} MB", "< 5 MB", growth < 5)


def _measure(work, unlensed, lmax):
    """The time of a second call, or for exact delensing the first, and the process's peak."""
    warnings.simplefilter("ignore", AccuracyWarning)
    pp, smooth = unlensed["pp"], "smooth" in work
    lensed = lens(unlensed, pp, lmax=lmax, smooth=smooth)

    def call():
        if work.startswith("lens"):
            return lens(unlensed, pp, lmax=lmax, smooth=smooth)
        return delens(lensed, pp, tail=unlensed, smooth=smooth)

    if smooth:
        call()
    return seconds(call), peak_megabytes()


def scaling():
    unlensed = camb_sky("planck2018", LMAX).unlensed
    _, peak = in_own_process(_measure, "delens exact", extend_spectra(unlensed, 6000), 2000)
    row(
        "peak memory, exact delens, 2000, tail to 6000",
        f"{peak:.0f} MB",
        "",
        "",
        "< 1500 MB",
        peak < 1500,
    )
    works = ("lens smooth", "delens smooth", "lens exact", "delens exact")
    print(f"\n{'lmax':>6}" + "".join(f"{work:>22}" for work in works))
    for lmax in (500, 1000, 2000, 4000, 8000, 20000):
        inputs = extend_spectra(unlensed, lensing_range(lmax))
        cells = [
            in_own_process(_measure, work, inputs, lmax)
            for work in works[: 4 if lmax <= 8000 else 1]
        ]
        print(
            f"{lmax:>6}" + "".join(f"{duration(time):>13}{peak:>6.0f} MB" for time, peak in cells),
            flush=True,
        )
