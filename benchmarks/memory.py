"""Memory in chains, and time and memory against lmax."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from common import (
    LMAX,
    duration,
    in_own_process,
    in_turns,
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
    """The process's peak memory after a few calls."""
    for _ in range(3):
        _call(work, unlensed, lmax)()
    return peak_megabytes()


def _call(work, unlensed, lmax):
    warnings.simplefilter("ignore", AccuracyWarning)
    pp, smooth = unlensed["pp"], "smooth" in work
    if work.startswith("lens"):
        return lambda: lens(unlensed, pp, lmax=lmax, smooth=smooth)
    lensed = lens(unlensed, pp, lmax=lmax)
    return lambda: delens(lensed, pp, tail=unlensed, smooth=smooth)


def scaling():
    """Inputs reach lensing_range(lmax). Above 8000, delensing has no digit left."""
    unlensed, sizes = camb_sky("planck2018", LMAX).unlensed, (500, 1000, 2000, 4000, 8000, 20000)
    inputs = {lmax: extend_spectra(unlensed, lensing_range(lmax)) for lmax in sizes}
    works, peaks = ("lens", "lens smooth", "delens", "delens smooth"), {}
    print(f"\n{'lmax':>6}" + "".join(f"{work:>22}" for work in works))
    for lmax, sky in inputs.items():
        cells = []
        for work in works[: 4 if lmax <= 8000 else 2]:
            call = _call(work, sky, lmax)
            (time,) = in_turns([lambda _, call=call: seconds(call)], 9)
            peaks[work, lmax] = in_own_process(_measure, work, sky, lmax)
            cells.append(f"{duration(time):>13}{peaks[work, lmax]:>6.0f} MB")
        print(f"{lmax:>6}" + "".join(cells), flush=True)
    for amplitude in 1, 3:
        skies = {n: {**inputs[n], "pp": amplitude * inputs[n]["pp"]} for n in (2000, 20000)}
        calls = [_call("lens", sky, lmax) for lmax, sky in skies.items()]
        low, high = in_turns([lambda _, c=c: min(seconds(c), seconds(c)) for c in calls], 15)
        power, times = np.log10(high / low), map(duration, (high, low))
        work = f"lens, lmax 20000 over 2000, {amplitude} x potential"
        row(work, *times, f"power {power:.2f}", "<= 1.5", power <= 1.5)
    peak = peaks["lens", 20000]
    row("peak memory of lens at 20000", f"{peak:.0f} MB", "", "", "< 1000 MB", peak < 1000)
