"""Timing, memory, models and the table's rows."""

import logging
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

# Not imported from cobaya_delens, whose loading counts towards its memory.
PLANCK = dict(  # noqa: C408
    ombh2=0.022383, omch2=0.12011, H0=67.32, tau=0.0543, ns=0.96605, As=2.1005e-9, mnu=0.06
)
LMAX = 2500
ALL = dict.fromkeys(("tt", "te", "ee", "bb"), LMAX)


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def in_turns(functions, rounds):
    """Median times, taking the functions in turn so that a busy machine slows them all alike.

    Each returns its own time. The first round, which compiles and fills caches, is dropped.
    """
    times = [[function(turn) for function in functions] for turn in range(rounds + 1)]
    return np.median(times[1:], axis=0)


def peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return _status("VmHWM")


def resident_megabytes():
    return peak_megabytes() if sys.platform == "darwin" else _status("VmRSS")


def _status(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) * 1024 / 1e6


def own_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_own_process(function, *arguments):
    with own_process() as process:
        return process.submit(function, *arguments).result()


def model(theory, requires, varied, accuracy=1, fixed=None):
    """Planck's best fit with one parameter free, and a likelihood that only fetches spectra."""
    from cobaya.model import get_model

    (product,) = requires.keys() - {"Cl"} or {"Cl"}

    def fetch(_self):
        getattr(_self.provider, f"get_{product}")()
        return 0.0

    return get_model(
        {
            "theory": {"camb": {"extra_args": {"lens_potential_accuracy": accuracy}}, **theory},
            "likelihood": {"user": {"external": fetch, "requires": requires}},
            "params": {**PLANCK, **(fixed or {}), varied: {"prior": {"min": 0, "max": 100}}},
            "timing": True,
            "debug": logging.WARNING,
        }
    )


def duration(time):
    return f"{time:.2f} s" if time >= 0.5 else f"{1000 * time:.1f} ms"


def row(work, ours, peer, result, target, is_met):
    verdict = "" if is_met is None else "met" if is_met else "MISSED"
    print(f"{work:<46}{ours:>10}{peer:>10}{result:>18}  {target:<14}{verdict}", flush=True)


def faster(work, ours, peer, target):
    row(
        work,
        duration(ours),
        duration(peer),
        f"{peer / ours:.1f} x faster",
        f">= {target:g} x",
        peer / ours >= target,
    )
