"""Steps of a Cobaya model, with our components and without."""

import tempfile
from contextlib import ExitStack

import numpy as np
from common import (
    ALL,
    LMAX,
    duration,
    faster,
    model,
    own_process,
    row,
    seconds,
)

from cobaya_delens import camb_sky
from cobaya_delens.base.margins import THEORY_CODE_MARGIN
from cobaya_delens.base.units import to_dl

DELENS, PARTIAL = "cobaya_delens.Delens", "cobaya_delens.PartialLensing"
_current = {}


def _start(*arguments):
    _current["model"] = model(*arguments)


def _step(point):
    """The step's time, and the part of it spent in Delens."""
    running = _current["model"]
    timer = running.theory[DELENS].timer if DELENS in running.theory else None
    before = timer.time_sum if timer else 0
    return seconds(running.loglikes, point), timer.time_sum - before if timer else 0


def _compare(models, value, rounds):
    """Times [round, model, part]. CAMB keeps tables for one lmax, so each has its own process."""
    with ExitStack() as stack:
        processes = [stack.enter_context(own_process()) for _ in models]
        for process, arguments in zip(processes, models, strict=True):
            process.submit(_start, *arguments).result()
        times = [
            [
                p.submit(_step, {m[2]: value + turn / 1e3}).result()
                for p, m in zip(processes, models, strict=True)
            ]
            for turn in range(rounds + 1)
        ]
    return np.array(times[1:])


def steps():
    ordinary = {"Cl": {**ALL, "pp": LMAX}}
    wider = {"Cl": dict.fromkeys(ordinary["Cl"], LMAX + THEORY_CODE_MARGIN)}
    times = _compare(
        [({}, ordinary, "H0"), ({}, wider, "H0"), ({DELENS: None}, {"delensed_Cl": ALL}, "H0")],
        67.3,
        40,
    )
    (plain, margin, whole), own = times[:, :, 0].T, times[:, 2, 1]

    def percent(work, ours, peer, offset, limit):
        ratios = 100 * (ours / peer - offset)
        # The standard error of a median, from the quartiles.
        found, error = (
            np.median(ratios),
            0.93 * np.ptp(np.percentile(ratios, [25, 75])) / len(ratios) ** 0.5,
        )
        target, is_met = (f"<= {limit}%", found <= limit) if limit else ("about 0", None)
        row(
            work,
            duration(np.median(ours)),
            duration(np.median(peer)),
            f"{found:+.1f} ± {error:.1f}%",
            target,
            is_met,
        )

    percent("a step with Delens, margin included", whole, plain, 1, 5)
    percent("  Delens' own time", own, plain, 0, 2)
    percent("  the rest, against CAMB alone with the margin", whole - own, margin, 1, None)

    times = _compare(
        [({PARTIAL: None}, {"partially_lensed_Cl": ALL}, "A_lens"), ({}, ordinary, "Alens")], 1, 10
    )
    faster("a step in A_lens (peer: CAMB's Alens)", *np.median(times[:, :, 0], axis=0), 100)


def observed():
    lmax, random = 2000, np.random.default_rng(0)
    lensed = camb_sky("planck2018", lmax).lensed
    columns = [to_dl(lensed[n][: lmax + 1]) * random.normal(1, 0.05, lmax + 1) for n in ALL]
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([np.arange(lmax + 1), *columns])[2:]
        np.savetxt(path := f"{folder}/observed.txt", table, header="L " + " ".join(ALL).upper())
        requires = {"delensed_Cl": dict.fromkeys(ALL, lmax)}
        times = _compare([({DELENS: {"observed": path}}, requires, "H0")], 67.3, 8)[:, 0]
    own, camb = np.median(times[:, 1]), np.median(times[:, 0] - times[:, 1])
    faster("Delens with observed (peer: CAMB's step)", own, camb, 2)
