"""Reconstruction noise, its iteration and a survey's step in a chain, on one thread.

OMP_NUM_THREADS=1 python benchmarks/surveys.py

pytempura is timed in the same run if it is installed. class_delens has no package, so its times
are recorded ones: its lensing module alone, on one thread, for the same two surveys.
"""

import time

import numpy as np
from common import ALL, duration, faster, in_own_process, model, peak_megabytes, row

import cobaya_delens as cd

#: Each survey, and the CPU seconds in which class_delens 5139793 iterated it at lmax 4000.
SURVEYS = {
    "1 μK'": ({"noise_t": 1, "beam": 1.4}, 63.9),
    "33 μK'": ({"noise_t": 33, "noise_p": 56, "beam": 7}, 29.3),
}
DEEP = SURVEYS["1 μK'"][0]
PAIRS = ("tt", "te", "ee", "eb", "tb")


def cpu(function, rounds=3):
    """The median CPU time, after a first call that compiles."""
    times = []
    for _ in range(rounds + 1):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return np.median(times[1:])


def five_estimators(sky):
    lensed = {name: values[:4001] for name, values in sky.lensed.items()}
    noise = cd.white_noise(4000, **DEEP)

    def ours():
        return [cd.reconstruction_noise(lensed, noise, estimator=pair) for pair in PAIRS]

    work = "Five estimators at 4000, against pytempura"
    try:
        import pytempura
    except ImportError:
        row(work, duration(cpu(ours)), "absent", "", "", None)
        return
    signal = {name.upper(): values for name, values in lensed.items()}
    total = {name.upper(): values + noise.get(name, 0) for name, values in lensed.items()}
    start = time.process_time()
    peer = pytempura.get_norms([p.upper() for p in PAIRS], signal, signal, total, 2, 4000, 4000)
    faster(work, peer=time.process_time() - start, ours=cpu(ours), target=20)
    worst = max(
        np.abs(found[30:] / peer[pair.upper()][0][30:] - 1).max()
        for pair, found in zip(PAIRS, ours(), strict=True)
    )
    row("  their largest difference, L >= 30", "", "", f"{worst:.1e}", "< 1e-4", worst < 1e-4)


def iteration(unlensed, lmax, survey, estimator, rounds=3):
    """The time, and the peak memory of the process, for inputs that reach 1000 past lmax."""
    sky, noise = cd.extend_spectra(unlensed, lmax + 1000), cd.white_noise(lmax + 1000, **survey)
    options = {"lmax": lmax, "estimator": estimator}
    seconds = cpu(
        lambda: cd.iterated_reconstruction_noise(sky, sky["pp"], noise, **options), rounds
    )
    return seconds, peak_megabytes()


def covariance(unlensed):
    sky, noise = cd.extend_spectra(unlensed, 4000), cd.white_noise(4000, **DEEP)
    curve = cd.iterated_reconstruction_noise(sky, sky["pp"], noise, lmax=3000)
    options = {"spectra": [*ALL, "pp"], "noise": noise, "reconstruction": curve}
    edges = np.arange(30, 3001, 20)
    return cpu(lambda: cd.lensing_covariance(sky, sky["pp"], edges, **options), 1), peak_megabytes()


def step(lmax, is_fixed):
    theory = {"cobaya_delens.PartialLensing": {"survey": {**DEEP, "fixed_filters": is_fixed}}}
    run = model(theory, {"partially_lensed_Cl": dict.fromkeys(ALL, lmax)}, "A_lens", lmax // 1000)
    amplitudes = iter(np.linspace(0.9, 1.1, 42))
    seconds = cpu(lambda: run.loglikes({"A_lens": next(amplitudes)}), 41)
    work = f"Step in A_lens at {lmax}, filters {'fixed' if is_fixed else 'following'}"
    row(work, duration(seconds), "", "", "< 10 ms", seconds < 0.01)


def main():
    sky = cd.camb_sky("planck2018", 4000)
    unlensed = {name: values[:4001] for name, values in sky.unlensed.items()}
    row("work", "ours", "peer", "result", "target", None)
    five_estimators(sky)
    for name, (survey, recorded) in SURVEYS.items():
        seconds, _ = iteration(unlensed, 4000, survey, "diagonal")
        faster(f"Iteration at 4000, {name}, against class_delens", seconds, recorded, 20)
    for lmax in (2000, 4000, 7000, 10000):
        seconds, peak = in_own_process(iteration, unlensed, lmax, DEEP, "gmv", 1)
        row(
            f"Iteration of gmv at {lmax}",
            duration(seconds),
            "",
            f"{peak:.0f} MB",
            "< 1 GB",
            peak < 1000,
        )
    seconds, peak = in_own_process(covariance, unlensed)
    row(
        "Covariance of 740 delensed bands to 3000",
        duration(seconds),
        "",
        f"{peak:.0f} MB",
        "",
        None,
    )
    for lmax in (2500, 5000):
        for is_fixed in (False, True):
            step(lmax, is_fixed)


if __name__ == "__main__":
    main()
