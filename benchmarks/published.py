"""ACT DR6 and SPT-3G 2018: χ² before and after delensing, and time and memory on ACT.

  python benchmarks/published.py DATA [--before CHECKOUT] [--only chi2|speed]

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA. CHECKOUT is a copy of commit
276f208, which is then timed in the same run. It cannot read ACT's files, so it gets the same
numbers as a plain table. Each measurement has a process of its own and an empty cache, and leaves
out CAMB's own runs. The command is timed with and without Python's loading of the libraries.
"""

import argparse
import contextlib
import io
import logging
import os
import pickle
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import PLANCK, duration, faster, in_own_process, peak_megabytes, row

ACT = "act_dr6_lite/candl"
EXPERIMENTS = {
    "ACT DR6": (ACT, "act_dr6_lensing"),
    "SPT-3G 2018": ("spt3g_2018_lite", "spt3g_2018_lensing"),
}
#: The command runs CAMB this far past the data. ACT's bands end at ℓ=6325.
MARGIN, ACT_LMAX = 500, 6325


def chi2_table(folder):
    import cobaya_delens as cd

    for name, (spectra, lensing) in EXPERIMENTS.items():
        data = cd.read_bandpowers(folder / spectra)
        sky = cd.camb_sky("planck2018", data.lmax + MARGIN)
        model = sky.unlensed
        print(f"{name}, {len(data.values)} bands")
        for label, theory in (("lensed", sky.lensed), ("unlensed", model)):
            residual = data.values - data.bin(theory)
            chi2 = residual @ np.linalg.solve(data.covariance, residual)
            print(f"  lensed data, {label} theory: χ² = {chi2:.2f}")
        own = cd.read_potential_bandpowers(folder / lensing)
        for label, measured in (("best-fit", None), ("measured", own)):
            result = cd.delens_bandpowers(data, model["pp"], tail=model, measured=measured)
            growth = result.bands.errors / result.lensed_errors
            print(
                f"  delensed with the {label} potential: χ² = {result.chi2(model):.2f}; errors "
                f"grow by {np.median(growth):.2f} (median), {growth.max():.2f} (largest), of which "
                f"the potential's by {(growth / result.error_growth).max() - 1:.1%} at most"
            )


def prepare(source, folder):
    """CAMB's spectra, and ACT as a plain table."""
    from cobaya_delens import camb_sky

    sky = camb_sky("planck2018", ACT_LMAX + MARGIN)
    (folder / "sky.pickle").write_bytes(pickle.dumps((sky.lensed, sky.unlensed)))
    windows = np.loadtxt(source / "windows/TT_lxl_window_functions.txt")
    values = np.loadtxt(source / "ACT_DR6_CMB_only_bdp.txt").reshape(3, -1)
    table = np.column_stack([windows[:, 0] @ windows[:, 1:], *values])
    np.savetxt(folder / "table.txt", table, header="ell Dl_TT Dl_TE Dl_EE")
    return peak_megabytes()


def enter(checkout, folder, clock):
    if checkout:
        sys.path.insert(0, str(checkout))
    os.environ["COBAYA_DELENS_CACHE"] = tempfile.mkdtemp(dir=folder)
    return getattr(time, clock)


def command(checkout, folder, clock, arguments):
    """Its time with the imports, its time without them, and its peak memory."""
    now = enter(checkout, folder, clock)
    start = now()
    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401

    from cobaya_delens import Sky, cli

    loaded = now()
    cli.delens.camb_sky = lambda *_: Sky(*pickle.loads((folder / "sky.pickle").read_bytes()))
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main(["delens", *map(str, arguments), "-qf", "-o", str(folder / "act")]) == 0
    return now() - start, now() - loaded, peak_megabytes()


def start_up(checkout, folder, clock, potential):
    """Building the model and the likelihood's first value, less CAMB's step."""
    now = enter(checkout, folder, clock)
    import camb  # noqa: F401
    from cobaya.model import get_model

    from cobaya_delens import Delens, Intrinsic  # noqa: F401

    info = {
        "theory": {
            "camb": {"extra_args": {"lens_potential_accuracy": 8}},
            "cobaya_delens.Delens": {"potential": potential},
        },
        "likelihood": {"cobaya_delens.Intrinsic": {"data": str(folder / "act.npz")}},
        "params": PLANCK,
        "debug": logging.ERROR,
    }
    start = now()
    model = get_model(info)
    spent = []

    def timed(calculate):
        def wrapper(*arguments, **options):
            begun = now()
            result = calculate(*arguments, **options)
            spent.append(now() - begun)
            return result

        return wrapper

    for name, theory in model.theory.items():
        if name.startswith("camb"):
            theory.calculate = timed(theory.calculate)
    assert np.isfinite(model.loglike({}, return_derived=False))
    return now() - start - sum(spent)


def measure(checkout, folder, clock, arguments):
    """Times by name, and the command's peak memory."""
    # The first run of a checkout compiles its loops.
    in_own_process(command, checkout, folder, clock, arguments)
    in_own_process(start_up, checkout, folder, clock, "current")
    whole, work, peak = in_own_process(command, checkout, folder, clock, arguments)
    times = {"cobaya-delens delens": work, "the same, with the imports": whole}
    for name, potential in (("current", "current"), ("fixed", str(folder / "act.npz"))):
        times[f"start-up of Intrinsic, {name} potential"] = in_own_process(
            start_up, checkout, folder, clock, potential
        )
    return times, peak


def speed_table(source, checkout, clock):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        camb_peak = in_own_process(prepare, source, folder)
        ours, peak = measure(None, folder, clock, [source])
        plain = [
            folder / "table.txt",
            *("--covariance", source / "ACT_DR6_CMB_only_cov.txt"),
            *("--windows", source / "windows/TT_lxl_window_functions.txt"),
        ]
        before, peak_before = measure(checkout, folder, clock, plain) if checkout else ({}, None)
    for work, seconds in ours.items():
        if before:
            faster(work, seconds, before[work], 5)
        else:
            row(work, duration(seconds), "", "", "", None)
    earlier = f"{peak_before:.0f} MB" if before else ""
    row("peak memory of the command", f"{peak:.0f} MB", earlier, "", "< 1000 MB", peak < 1000)
    row("peak memory of CAMB's own run", f"{camb_peak:.0f} MB", "", "", "", None)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--before", type=Path, metavar="CHECKOUT")
    parser.add_argument("--only", choices=("chi2", "speed"))
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    arguments = parser.parse_args()
    if arguments.only != "speed":
        chi2_table(arguments.data)
    if arguments.only != "chi2":
        clock = "process_time" if arguments.cpu else "perf_counter"
        speed_table(arguments.data / ACT, arguments.before, clock)


if __name__ == "__main__":
    main()
