"""Time and memory on ACT DR6, with CAMB's own run aside.

  python benchmarks/published.py ACT_DR6_CMB_only.yaml [--before CHECKOUT]

CHECKOUT is a copy of commit 276f208, which is then timed in the same run. It cannot read ACT's
files, so it gets the same numbers as a plain table. Each measurement has a process of its own and
an empty cache, and includes the imports. CAMB runs once, beforehand.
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
from common import PLANCK, faster, in_own_process, peak_megabytes, row

#: What the command asks of CAMB for ACT's bands, which end at ℓ=6325.
MODEL_LMAX = 6825


def prepare(data_set, folder):
    """CAMB's spectra, and ACT as a plain table."""
    from cobaya_delens import camb_sky

    sky = camb_sky("planck2018", MODEL_LMAX)
    (folder / "sky.pickle").write_bytes(pickle.dumps((sky.lensed, sky.unlensed)))
    windows = np.loadtxt(data_set.parent / "windows/TT_lxl_window_functions.txt")
    values = np.loadtxt(data_set.parent / "ACT_DR6_CMB_only_bdp.txt").reshape(3, -1)
    table = np.column_stack([windows[:, 0] @ windows[:, 1:], *values])
    np.savetxt(folder / "table.txt", table, header="ell Dl_TT Dl_TE Dl_EE")
    return peak_megabytes()


def enter(checkout, folder, clock):
    if checkout:
        sys.path.insert(0, str(checkout))
    os.environ["COBAYA_DELENS_CACHE"] = tempfile.mkdtemp(dir=folder)
    return getattr(time, clock)


def command(checkout, folder, clock, arguments):
    now = enter(checkout, folder, clock)
    start = now()
    from cobaya_delens import Sky, cli

    cli.delens.camb_sky = lambda *_: Sky(*pickle.loads((folder / "sky.pickle").read_bytes()))
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main(["delens", *map(str, arguments), "-qf", "-o", str(folder / "act")]) == 0
    return now() - start, peak_megabytes()


def start_up(checkout, folder, clock, potential):
    """Building the model and the likelihood's first value, less the theories' own steps."""
    now = enter(checkout, folder, clock)
    from cobaya.model import get_model

    info = {
        "theory": {"camb": None, "cobaya_delens.Delens": {"potential": potential}},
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
    return now() - start - sum(spent), peak_megabytes()


def measure(checkout, folder, clock, arguments):
    # The first run of a checkout compiles its loops.
    in_own_process(command, checkout, folder, clock, [*arguments, "--lmax", 900])
    return {
        "cobaya-delens delens": in_own_process(command, checkout, folder, clock, arguments),
        **{
            f"start-up of Intrinsic, {name} potential": in_own_process(
                start_up, checkout, folder, clock, potential
            )
            for name, potential in (("fixed", str(folder / "act.npz")), ("current", "current"))
        },
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data_set", type=Path)
    parser.add_argument("--before", type=Path, metavar="CHECKOUT")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    arguments = parser.parse_args()
    clock, source = "process_time" if arguments.cpu else "perf_counter", arguments.data_set.parent
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        camb_peak = in_own_process(prepare, arguments.data_set, folder)
        ours = measure(None, folder, clock, [arguments.data_set])
        plain = [
            folder / "table.txt",
            *("--covariance", source / "ACT_DR6_CMB_only_cov.txt"),
            *("--windows", source / "windows/TT_lxl_window_functions.txt"),
        ]
        before = arguments.before and measure(arguments.before, folder, clock, plain)
    for work, (seconds, _) in ours.items():
        if before:
            faster(work, seconds, before[work][0], 5)
        else:
            row(work, f"{seconds:.2f} s", "", "", "", None)
    peak = ours["cobaya-delens delens"][1]
    earlier = f"{before['cobaya-delens delens'][1]:.0f} MB" if before else ""
    row("peak memory of the command", f"{peak:.0f} MB", earlier, "", "< 1000 MB", peak < 1000)
    row("peak memory of CAMB's own run", f"{camb_peak:.0f} MB", "", "", "", None)


if __name__ == "__main__":
    main()
