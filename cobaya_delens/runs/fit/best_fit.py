"""The best fit, by the Gauss-Newton method.

In each round the code is run once, and once more for each of its parameters. The real posterior is
then maximised with the code replaced by the linear model of those runs.
"""

from dataclasses import dataclass

import numpy as np
from cobaya import mpi
from cobaya.model import Model

from ...base.types import Array, Arrays
from ...components.common.true_parameters import centre_of_ref
from ...errors import InputError
from ...forecast.fisher import Cost, ParameterSpace
from ...forecast.peak import Peak, find_peak, first_errors, root_of
from ...models.surrogate import StoredSurrogate
from ..fisher import space_and_steps
from .code import RecordedCode, Run
from .journal import Journal, progress
from .stand_in import StandIn

_MAX_ROUNDS = 10
#: The search ends with a round that moves the best fit by less than this many σ.
_NEAR = 1.0
#: The multiples of a step that are tried in turn, if the code fails or the prior ends.
_MULTIPLES = (1, -1, 0.5, -0.5, 0.2, -0.2, 0.05, -0.05)
#: A parameter counts as not constrained if the data add this fraction to its prior's precision.
_LEAST_INFORMATION = 1e-3
#: −ln of the same posterior may differ by this between two machines.
_LARGEST_DRIFT = 0.01


@dataclass(frozen=True, eq=False)
class Work:
    """What each part of a fit works with."""

    code: RecordedCode
    journal: Journal
    stand_in: StandIn
    space: ParameterSpace

    def surrogate(self, runs: list[Run], degree: int) -> StoredSurrogate:
        """The polynomial through these runs, with no limit to its range."""
        inputs = [self.code.inputs_at(run.point) for run in runs]
        outputs = [run.outputs for run in runs]
        description = self.code.description(runs[0])
        return StoredSurrogate.fitted(description, inputs, outputs, len(self.code.sampled), degree)

    def is_allowed(self, point: Array) -> bool:
        """Whether the priors allow a point."""
        return bool(np.isfinite(self.code.model.logprior(point)))

    def cost_of(self, run: Run) -> float:
        """−ln of the real posterior."""
        return float(run.chi2.sum() / 2 - self.code.model.logprior(run.point))


@dataclass(frozen=True, eq=False)
class BestFit:
    """The ``peak`` of the ``linear`` model of the ``runs`` about it, and whether it has settled."""

    peak: Peak
    runs: list[Run]
    linear: StoredSurrogate
    is_converged: bool


def cost_in(model: Model) -> Cost:
    """−ln of a model's posterior, as a function of the sampled parameters."""
    return lambda point: -float(model.logpost(point))


def find_best_fit(work: Work) -> BestFit:
    """From the centres of the refs."""
    centre = _first_run(work)
    guesses = space_and_steps(work.code.model)[1]
    peak = None
    is_converged = False
    for number in range(1, _MAX_ROUNDS + 1):
        covariance = np.diag(guesses**2) if peak is None else peak.covariance
        steps = _steps_of_code(work, covariance)
        runs = [centre, *_runs_at_steps(work, centre, steps, f"Best fit, round {number}")]
        peak = peak_of(work, work.surrogate(runs, 1), f"peak_{number}", centre.point, peak)
        if number == 1:
            _refuse_unconstrained(work.space, peak)
        distance = peak.distance(centre.point)
        if mpi.is_main_process():
            text = "Best fit, round %d: χ² = %.2f, and the peak is %.1fσ away"
            progress.info(text, number, centre.chi2.sum(), distance)
        # The first round's steps are only guesses.
        is_converged = (distance < _NEAR and number > 1) or not len(steps)
        if is_converged:
            break
        if (better := _run_towards(work, centre, peak)) is not None:
            centre = better
        elif number > 1:
            break
    runs += _runs_at_opposite_steps(work, runs)
    linear = work.surrogate(runs, 1)
    peak = peak_of(work, linear, "peak_linear", runs[0].point, peak)
    return BestFit(peak, runs, linear, is_converged)


def _runs_at_opposite_steps(work: Work, runs: list[Run]) -> list[Run]:
    """Steps to both sides of the first run remove the code's curvature from its slopes."""
    centre, *stepped = (run.point for run in runs)
    opposite = [np.clip(2 * centre - point, *work.space.bounds.T) for point in stepped]
    points = np.array([point for point in opposite if work.is_allowed(point)])
    return [run for run in work.journal.run_all(points, "Best fit, last round") if run]


def _first_run(work: Work) -> Run:
    model = work.code.model
    start = np.array([centre_of_ref(model.prior, name) for name in work.space.names], dtype=float)
    values = dict(zip(work.space.names, start.tolist(), strict=True))
    if not work.is_allowed(start):
        raise InputError(f"The start, {values}, is outside the priors. Change the refs.")
    if (run := work.journal.run_all(start[None], "The start")[0]) is None:
        likelihoods = model.loglikes(start, return_derived=False)
        rejecting = [n for n, x in zip(model.likelihood, likelihoods, strict=True) if x == -np.inf]
        culprit = "The theory code fails"
        if 0 < len(rejecting) < len(likelihoods):
            culprit = f"{' and '.join(rejecting)} gives no likelihood"
        raise InputError(
            f"{culprit} at the start, {values}. Centre each ref on a point that can be computed. "
            "With stop_at_error: True, the code says what is wrong."
        )
    return run


def _steps_of_code(work: Work, covariance: Array) -> Array:
    """A step of 1σ, as a row, along each axis of the parameters that the code depends on."""
    own = work.code.sampled
    steps = np.zeros((len(own), len(covariance)))
    steps[:, own] = root_of(covariance[np.ix_(own, own)]).T
    return steps


def _runs_at_steps(work: Work, centre: Run, steps: Array, purpose: str) -> list[Run]:
    """A run for each step. If the code fails there, or the prior ends, a multiple is tried."""
    found: dict[int, Run] = {}
    for multiple in _MULTIPLES:
        # At the edge of a prior, a step that would leave it goes along the edge.
        points = np.clip(centre.point + multiple * steps, *work.space.bounds.T)
        todo = []
        for index, own in enumerate(work.code.sampled):
            # Its own parameter must still move, or the steps would not span all directions.
            moved = abs(points[index, own] - centre.point[own])
            is_whole = moved > 0.9 * abs(multiple * steps[index, own])
            if index not in found and is_whole and work.is_allowed(points[index]):
                todo.append(index)
        runs = work.journal.run_all(points[todo], purpose)
        found.update({index: run for index, run in zip(todo, runs, strict=True) if run})
    for index in (index for index in range(len(steps)) if index not in found):
        name = work.space.names[work.code.sampled[index]]
        raise InputError(
            f"The theory code fails at every step in {name} from "
            f"{work.code.inputs_at(centre.point)}. Start elsewhere, or narrow its proposal."
        )
    return [found[index] for index in range(len(steps))]


def _run_towards(work: Work, centre: Run, peak: Peak) -> Run | None:
    """A run at the peak, or on the way to it, that is better than the ``centre``."""
    # Within this, the code's noise may hide a real gain.
    slack = 0.5 if peak.distance(centre.point) < 3 else 0
    for share in (1, 0.5, 0.2, 0.05):
        point = centre.point + share * (peak.point - centre.point)
        run = work.journal.run_all(point[None], "Best fit")[0]
        if run and work.cost_of(run) < work.cost_of(centre) + slack:
            return run
    return None


def peak_of(
    work: Work, stored: StoredSurrogate, name: str, start: Array, earlier: Peak | None
) -> Peak:
    """The peak of the posterior with a surrogate. It is kept in the journal under ``name``."""

    def search(cost: Cost) -> Arrays:
        if earlier is None:
            guesses = space_and_steps(work.code.model)[1]
            covariance = np.diag(first_errors(cost, work.space, start, guesses) ** 2)
        else:
            covariance = earlier.covariance
        peak = find_peak(cost, work.space, start, covariance)
        return {**vars(peak), "cost": np.array(cost(peak.point))}

    with work.stand_in.model(stored, work.journal.folder / "trial.npz") as model:
        cost = cost_in(model)
        found = work.journal.decided(name, lambda: search(cost))
        # The input is the same as when the journal began, but the files that it names may not be.
        if abs(cost(found["point"]) - found.pop("cost")) > _LARGEST_DRIFT:
            raise InputError(
                f"A likelihood or its data have changed since the runs in {work.journal.folder} "
                "were made, so those are discarded. Run the fit again."
            )
    return Peak(**found)


def _refuse_unconstrained(space: ParameterSpace, peak: Peak) -> None:
    information = np.diagonal(peak.curvature) * space.variances
    names = [space.names[index] for index in np.flatnonzero(information < _LEAST_INFORMATION)]
    if names:
        raise InputError(
            f"Nothing constrains {' or '.join(names)}: no likelihood responds to it within its "
            "prior. Fix it, give it a Gaussian prior, or add data that measure it."
        )
