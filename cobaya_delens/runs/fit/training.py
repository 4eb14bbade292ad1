"""From the best fit to a checked chain.

The code is run at points of the Gaussian about the best fit, and a quadratic is fitted to them. A
short chain on that shows where the posterior really lies, and the real model is compared with it
there. If they differ, more runs are added, with cubic terms. Only then comes the long chain, with a
check of its own.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi

from ...base.types import Array, Arrays
from ...forecast.peak import Peak, root_of
from ...forecast.polynomial import most_informative, powers_up_to
from ...models.surrogate import StoredSurrogate
from .best_fit import BestFit, Work, peak_of
from .check import NEAR_EDGE, Check, CheckFailed
from .code import Run
from .journal import progress
from .paths import FitPaths
from .stand_in import save

_MAX_ROUNDS = 6
#: The first runs of the code, for each term of the quadratic.
_RUNS_PER_TERM = 1.3
#: The runs that each later round adds, for each such term and at least.
_MORE_RUNS_PER_TERM = 0.7
_FEWEST_MORE_RUNS = 8
#: Each run is chosen among this many candidates.
_CANDIDATES = 8
#: Candidates are drawn from the posterior widened by this. The best of them lie further out still.
_WIDENING = 1.15
#: The same after a chain that reached the edge of the trained range.
_IF_CUT = 1.5
#: The trained range reaches this many σ of the posterior beyond its typical samples.
_MARGIN = 5.0
#: It also reaches at least this many times as far as the farthest run.
_BEYOND_RUNS = 1.25
#: The points of a short chain, for each parameter.
_PILOT_POINTS = 50
#: The samples at which a short chain is checked, and those at which the long one is.
_PILOT_CHECKS = 12
_CHECKS = 20
#: The share of a chain that is left out at its start, which is near the peak already.
SKIP = 0.1


@dataclass(frozen=True, eq=False)
class CheckedChain:
    """The ``chain``, which is still in the journal, and the ``surrogate`` that it ran on."""

    chain: FitPaths
    samples: Any
    r_minus_1: float
    is_converged: bool
    surrogate: StoredSurrogate
    peak: Peak
    check: Check


def checked_chain(work: Work, best: BestFit, paths: FitPaths, tolerance: float) -> CheckedChain:
    """Raise `CheckFailed` if a few rounds do not give one."""
    peak = best.peak
    degree = 2
    terms = len(powers_up_to(degree, len(work.code.sampled)))
    runs = list(best.runs)
    candidates = _gaussian_draws(work, peak)
    wanted = _RUNS_PER_TERM * terms
    for number in range(1, _MAX_ROUNDS + 1):
        runs += _new_runs(work, f"points_{number}", candidates, runs, degree, wanted)
        stored = _surrogate_with_range(work, runs, degree, peak)
        draws = work.journal.decided(f"pilot_{number}", partial(_pilot, work, stored, peak))
        check, checking_runs = _check(work, draws, _PILOT_CHECKS, tolerance)
        _report(f"Round {number}, with {len(runs)} runs", check)
        # Once they have served as a check, runs may train the next polynomial.
        runs += checking_runs
        peak = replace(peak, covariance=_blended(peak.covariance, draws["points"]))
        if check.fault() is None:
            stored = _surrogate_with_range(work, runs, degree, peak)
            found, draws, checking_runs = _long_chain(work, stored, peak, paths, number, tolerance)
            check = found.check
            if check.fault() is None:
                return found
            runs += checking_runs
        if check.scatter > tolerance:
            degree = 3
        candidates = _stretched(work, draws["points"], _IF_CUT if check.is_cut else _WIDENING)
        wanted = max(_MORE_RUNS_PER_TERM * terms, _FEWEST_MORE_RUNS)
    raise CheckFailed(
        f"The check failed, so there is no chain: after {len(work.journal.runs)} runs of the code, "
        f"{check.fault()}. No low polynomial describes the code over this posterior. Narrow it "
        "with more data or fewer parameters, raise the code's precision, or use cobaya-run."
    )


def _report(label: str, check: Check) -> None:
    if mpi.is_main_process():
        fault = check.fault()
        verdict = (
            f"{fault}, so more runs are added"
            if fault
            else f"Δχ² scatters by {check.scatter:.3f} rms"
        )
        progress.info("%s: %s", label, verdict)


def _gaussian_draws(work: Work, peak: Peak) -> Array:
    """Points of the widened Gaussian that the priors allow."""
    random = np.random.default_rng(0)
    root = root_of(peak.covariance)
    draws = peak.point + _WIDENING * random.normal(size=(20_000, len(root))) @ root.T
    return _with_others_at(work, draws, peak.point)


def _stretched(work: Work, samples: Array, factor: float) -> Array:
    """A chain's samples, spread further about their mean."""
    mean = samples.mean(axis=0)
    root = root_of(np.atleast_2d(np.cov(samples.T)))
    # Without this, a short chain's few points would repeat along its path.
    jitter = 0.2 * np.random.default_rng(0).normal(size=samples.shape) @ root.T
    return _with_others_at(work, mean + factor * (samples - mean) + jitter, mean)


def _with_others_at(work: Work, points: Array, centre: Array) -> Array:
    """Those within the bounds, once the parameters that the code does not see are at the centre."""
    points = np.where(np.isin(np.arange(len(centre)), work.code.sampled), points, centre)
    low, high = work.space.bounds.T
    return points[np.all((points >= low) & (points <= high), axis=1)]


def _new_runs(
    work: Work, name: str, candidates: Array, runs: list[Run], degree: int, wanted: float
) -> list[Run]:
    """Runs at the candidates that tell the most, with the next ones in place of any that fail."""
    count = math.ceil(wanted)
    own = work.code.sampled
    if not count or not len(own):
        return []

    def choose() -> Arrays:
        allowed = candidates[: _CANDIDATES * count]
        allowed = allowed[[work.is_allowed(point) for point in allowed]]
        known = np.array([run.point for run in runs])
        best = most_informative(allowed[:, own], known[:, own], degree, 3 * count)
        return {"points": allowed[best]}

    points = work.journal.decided(name, choose)["points"]
    found, failures = work.journal.first_successes(points, count, "Training")
    if len(found) < count / 2:
        raise CheckFailed(
            f"The check failed, so there is no chain: the real model rejects {failures} of "
            f"{len(points)} points near the best fit. State where it cannot be computed as a prior."
        )
    return found


def _surrogate_with_range(work: Work, runs: list[Run], degree: int, peak: Peak) -> StoredSurrogate:
    """The polynomial through the runs, with a range that holds them and the posterior's tails."""
    stored = work.surrogate(runs, degree)
    distances = [stored.distance(work.code.inputs_at(run.point)) for run in runs]
    # The runs are spread somewhat more widely than the posterior, and are its unit.
    of_posterior = (np.sqrt(len(stored.free)) + _MARGIN) / _WIDENING
    at_peak = stored.distance(work.code.inputs_at(peak.point))
    return replace(stored, radius=max(of_posterior + at_peak, _BEYOND_RUNS * max(distances)))


def _blended(covariance: Array, samples: Array) -> Array:
    """A short chain's covariance is noisy, so it only widens the Gaussian where it is far wider."""
    root = root_of(covariance)
    whitened = np.linalg.solve(root, (samples - samples.mean(axis=0)).T)
    sizes, directions = np.linalg.eigh(whitened @ whitened.T / len(samples))
    factors = np.where(sizes > 2.5, sizes / 1.5, 1)
    return root @ (directions * factors) @ directions.T @ root.T


def _pilot(work: Work, stored: StoredSurrogate, peak: Peak) -> Arrays:
    if mpi.is_main_process():
        progress.info("A short chain, to see where the posterior lies")
    path = work.journal.folder / "trial.npz"
    save(stored, path)
    count = _PILOT_POINTS * (len(peak.point) + 2) // mpi.size()
    options = {"max_samples": count, "Rminus1_stop": 0, "learn_proposal": False}
    # One block of parameters mixes best, and then no speeds need be measured.
    options.update(blocking=[[1, work.space.names]], measure_speeds=False)
    sampler = work.stand_in.chain(path, peak, None, **options)
    return _draws_from(work, sampler.samples(combined=True, skip_samples=SKIP))


def _draws_from(work: Work, samples: Any) -> Arrays:
    """A chain's distinct points, in a random order that favours them by their weights."""
    table = samples.data
    weights = table["weight"].to_numpy(dtype=float)
    order = np.argsort(np.random.default_rng(0).exponential(size=len(weights)) / weights)[:3000]
    near_edge = weights[table["surrogate_distance"].to_numpy() > NEAR_EDGE].sum() / weights.sum()
    derived = {f"derived/{name}": name for name in work.code.derived if name in table}
    columns = {"points": work.space.names, "chi2": "chi2", **derived}
    draws = {key: table[names].to_numpy(dtype=float)[order] for key, names in columns.items()}
    return {**draws, "near_edge": np.array(near_edge)}


def _check(work: Work, draws: Arrays, count: int, tolerance: float) -> tuple[Check, list[Run]]:
    """Compare a chain's first ``count`` draws with the real model. Its runs come second."""
    points = draws["points"][: 2 * count]
    runs, failures = work.journal.first_successes(points, count, "Checking")
    row_of = {point.tobytes(): row for row, point in enumerate(points)}
    rows = [row_of[run.point.tobytes()] for run in runs]
    differences = draws["chi2"][rows] - np.array([run.chi2.sum() for run in runs])
    errors = {}
    for key, values in draws.items():
        # A parameter that hardly varies has only rounding for a σ.
        if runs and key.startswith("derived/") and values.std() > 1e-7 * abs(values.mean()):
            misses = values[rows] - np.array([run.outputs[key][0] for run in runs])
            errors[key.removeprefix("derived/")] = float(np.sqrt(np.mean(misses**2)) / values.std())
    return Check(differences, failures, float(draws["near_edge"]), tolerance, errors), runs


def _long_chain(
    work: Work, stored: StoredSurrogate, peak: Peak, paths: FitPaths, number: int, tolerance: float
) -> tuple[CheckedChain, Arrays, list[Run]]:
    """The chain with its check, its draws, and the runs that checked it."""
    best = peak_of(work, stored, f"peak_chain_{number}", peak.point, peak)
    # It stays in the journal until it has passed, under the name that it will have.
    chain = FitPaths(str(work.journal.folder / f"chain_{number}" / Path(paths.prefix).name))
    save(stored, paths.surrogate)
    if mpi.is_main_process():
        progress.info("The chain")
    start = replace(best, covariance=peak.covariance)
    sampler = work.stand_in.chain(paths.surrogate, start, chain.prefix)
    samples = sampler.samples(combined=True, skip_samples=SKIP)
    draws = work.journal.decided(f"draws_{number}", lambda: _draws_from(work, samples))
    check, runs = _check(work, draws, _CHECKS, tolerance)
    _report("The chain's check", check)
    if check.fault() and mpi.is_main_process():
        paths.surrogate.unlink()
    r_minus_1, is_converged = mpi.share_mpi((float(sampler.Rminus1_last), bool(sampler.converged)))
    return CheckedChain(chain, samples, r_minus_1, is_converged, stored, best, check), draws, runs
