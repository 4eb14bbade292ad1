"""`fit`."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.yaml import yaml_dump

from ...base import checks
from ...base.types import Array
from ...errors import InputError
from ...files.atomic import write_together
from ...forecast.peak import Peak, errors_of, widths_at_two_sigma
from ...models.surrogate import StoredSurrogate, surrogate_bytes
from ..covmat import covmat_bytes
from ..fisher import space_and_steps
from ..model_file import cobaya_as_a_library, loaded_input, model_from
from .best_fit import BestFit, Work, cost_in, find_best_fit
from .check import CheckFailed
from .code import RecordedCode
from .journal import Journal
from .paths import FitPaths
from .result import FitResult
from .stand_in import StandIn
from .training import CheckedChain, checked_chain

#: A parameter is said to be limited by its prior if its variance is this share of the prior's.
_MOSTLY_PRIOR = 0.7
#: Gaussian errors get a caution if the real χ² is this far from the linear model's, 1σ away.
_LARGEST_NONLINEARITY = 1.0
#: They also get one if, 2σ away, the posterior is wider or narrower than the Gaussian by this.
_LARGEST_WIDTH_RATIO = 1.25


def fit_input(
    given: Any,
    output: str | os.PathLike[str] | None,
    chain: bool,
    tolerance: float,
    force: bool,
    resume: bool,
    packages_path: str | None,
    draw: Callable[[FitResult], bytes],
) -> FitResult:
    """`cobaya_delens.fit`, given a function that makes the bytes of the triangle plot."""
    info, _ = loaded_input(given)
    if packages_path:
        info["packages_path"] = os.path.expanduser(packages_path)
    tolerance = checks.checked_number(tolerance, "tolerance", 1e-6)
    paths = FitPaths(_prefix(output or info.get("output"), given))
    _on_first_process(lambda: paths.check(info, force, resume))
    with cobaya_as_a_library():
        model = model_from(info, None)
        space = space_and_steps(model)[0]
        code = RecordedCode(model)
        _on_first_process(lambda: paths.prepare(info, force))
        work = Work(code, Journal(paths.journal, code), StandIn(info, code), space)
        try:
            best = find_best_fit(work)
        except InputError:
            # The input must change, so its few runs should not stand in the way of the next.
            _on_first_process(paths.discard_journal)
            raise
        _on_first_process(paths.discard_results_if_forced)
        found = checked_chain(work, best, paths, tolerance) if chain else None
        if found is None and not best.is_converged:
            raise CheckFailed(
                "The best fit was not found: the code is too far from linear over its errors. "
                "Start nearer to it, or run the fit with its chain, which tries a curved model."
            )
        result = _result(work, best, found, paths)
        _on_first_process(lambda: _write(work, result, found, paths, draw))
    return replace(result, files=mpi.share_mpi(paths.results()))


def _prefix(output: Any, given: Any) -> str:
    if not output and isinstance(given, Mapping):
        raise InputError("The input has no output. Give one, such as chains/my_fit.")
    prefix = os.path.expanduser(output) if output else f"chains/{Path(given).stem}"
    if not os.path.basename(prefix):
        raise InputError(f"output is a folder. Add a prefix for file names, as in {prefix}my_fit.")
    return prefix


def _on_first_process(work: Callable[[], None]) -> None:
    """Do this on one MPI process, and raise any refusal on all."""
    failure = None
    if mpi.is_main_process():
        try:
            work()
        except (InputError, OSError) as error:
            failure = error
    if failure := mpi.share_mpi(failure):
        raise failure


def _result(work: Work, best: BestFit, found: CheckedChain | None, paths: FitPaths) -> FitResult:
    peak, stored = (found.peak, found.surrogate) if found else (best.peak, best.linear)
    model = work.code.model
    names = work.space.names
    derived = [n for n in model.parameterization.derived_params() if not n.startswith("chi2__")]
    if (real := work.journal.run_all(peak.point[None], "The best fit")[0]) is None:
        raise CheckFailed(
            "The check failed: the real model rejects the best fit, "
            f"{work.code.inputs_at(peak.point)}. State where it cannot be computed as a prior."
        )
    with work.stand_in.model(stored, paths.journal / "trial.npz") as stand_in:

        def derived_at(point: Array) -> Array:
            values = stand_in.logposterior(point, as_dict=True)["derived"]
            return np.array([values.get(name, np.nan) for name in derived], dtype=float)

        at_peak = np.append(peak.point, derived_at(peak.point))
        if found:
            table = found.samples.data[[*names, *derived]].to_numpy(dtype=float)
            weights = found.samples.data["weight"].to_numpy(dtype=float)
            means = np.average(table, axis=0, weights=weights)
            errors = np.sqrt(np.average((table - means) ** 2, axis=0, weights=weights))
            covariance = np.atleast_2d(np.cov(table[:, : len(names)].T, aweights=weights))
            cautions = list(_cautions_of_chain(found))
        else:
            means = at_peak
            covariance = peak.covariance
            errors = np.append(peak.errors, errors_of(derived_at, work.space, peak))
            misfits = [
                -2 * stand_in.loglike(r.point, return_derived=False) - r.chi2.sum()
                for r in best.runs
            ]
            widths = widths_at_two_sigma(cost_in(stand_in), peak)
            cautions = list(_cautions_of_gaussian(work, peak, np.array(misfits), widths))
    cautions += _cautions_of_priors(work, covariance)
    if failed := sum(run is None for run in work.journal.runs.values()):
        cautions.append(
            f"the real model rejected {failed} points. The surrogate does not, so state as a prior "
            "any region in which the code cannot be computed."
        )
    every = [*names, *derived]
    return FitResult(
        names=names,
        best=dict(zip(every, at_peak.tolist(), strict=True)),
        means=dict(zip(every, means.tolist(), strict=True)),
        errors=dict(zip(every, errors.tolist(), strict=True)),
        covariance=covariance,
        chi2=dict(zip(model.likelihood, real.chi2.tolist(), strict=True)),
        check=found.check if found else None,
        samples=found.samples if found else None,
        labels=model.parameterization.labels(),
        bounds=work.space.bounds,
        runs=len(work.journal.runs),
        cautions=tuple(cautions),
        files=[],
    )


def _cautions_of_chain(found: CheckedChain) -> Iterator[str]:
    for name, error in found.check.errors_of_derived.items():
        if error > found.check.tolerance / 2:
            yield (
                f"the surrogate's {name} is {error:.2g}σ rms from the theory code's. That affects "
                "only its own column, and what is derived from it."
            )
    if not found.is_converged:
        yield (
            f"the chain ended at max_samples, with R−1 = {found.r_minus_1:.3g}, before it had "
            "converged."
        )


def _cautions_of_gaussian(work: Work, peak: Peak, misfits: Array, widths: Array) -> Iterator[str]:
    room = np.abs(work.space.bounds - peak.point[:, None]).min(axis=1)
    cut = [work.space.names[index] for index in np.flatnonzero(room < 2 * peak.errors)]
    if cut:
        yield f"the prior of {', '.join(cut)} ends within 2σ of the best fit, so run the chain."
    misfit = np.sqrt(np.mean(misfits**2))
    if not misfit < _LARGEST_NONLINEARITY:
        yield (
            f"1σ from the best fit, the real χ² is {misfit:.2g} rms from that of a linear "
            "theory. So the posterior is not Gaussian: run the chain."
        )
    # A linear code is not enough: a likelihood, or a function under params, may be curved.
    if np.any(np.abs(np.log(widths)) > np.log(_LARGEST_WIDTH_RATIO)):
        yield (
            "2σ from the best fit, the posterior is far from the Gaussian that gives these errors. "
            "Run the chain."
        )


def _cautions_of_priors(work: Work, covariance: Array) -> list[str]:
    is_flat = [pdf.dist.name == "uniform" for pdf in work.code.model.prior.pdf]
    is_wide = np.diagonal(covariance) > _MOSTLY_PRIOR * work.space.variances
    names = [n for n, each in zip(work.space.names, is_flat & is_wide, strict=True) if each]
    return [f"little but the ends of the prior constrains {', '.join(names)}."] if names else []


def _write(
    work: Work,
    result: FitResult,
    found: CheckedChain | None,
    paths: FitPaths,
    draw: Callable[[FitResult], bytes],
) -> None:
    contents = {paths.triangle: draw(result)}
    if found:
        for path in found.chain.chain_files():
            suffix = path.name.removeprefix(Path(paths.prefix).name)
            contents[paths.with_suffix(suffix)] = path.read_bytes()
        contents[paths.surrogate] = surrogate_bytes(_with_check(found))
        contents[paths.surrogate_input] = _surrogate_input(work, found.peak, paths).encode()
    contents[paths.covmat] = covmat_bytes(result.names, result.covariance)
    contents[paths.table] = result.report().encode()
    write_together(contents)
    if found:  # without a chain, the runs are kept for --resume
        paths.discard_journal()


def _with_check(found: CheckedChain) -> StoredSurrogate:
    check = found.check
    record = {
        "scatter": check.scatter,
        "tolerance": check.tolerance,
        "samples": len(check.differences),
    }
    return replace(found.surrogate, check=record)


def _surrogate_input(work: Work, peak: Peak, paths: FitPaths) -> str:
    info = work.stand_in.started_at(work.stand_in.input(paths.surrogate), peak)
    info.update(sampler=work.stand_in.sampler(paths.covmat), output=f"{paths.prefix}_surrogate")
    return "# The fit's input, with its polynomial in place of the theory code.\n" + yaml_dump(info)
