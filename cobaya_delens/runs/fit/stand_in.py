"""The user's input with `Surrogate` in place of its theory code, and models and chains of that."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.model import Model, get_model
from cobaya.run import run as cobaya_run
from cobaya.tools import deepcopy_where_possible

from ...base.threads import serial_blas
from ...base.types import Array
from ...errors import log
from ...files.atomic import write_together
from ...forecast.peak import Peak
from ...models.surrogate import StoredSurrogate, surrogate_bytes
from .code import RecordedCode
from .journal import progress

SURROGATE = "cobaya_delens.Surrogate"
#: The sampler's options that the user's input may change. A proposal from a short chain is worse
#: than ours, so it is learnt only late.
_SAMPLER = {
    "Rminus1_stop": 0.02,
    "learn_proposal_Rminus1_max": 0.2,
    "learn_proposal_Rminus1_max_early": 0.2,
    "proposal_scale": 1.9,  # the most efficient for a Gaussian whose covariance is known
    "max_tries": "400d",  # steps cost little, so a chain may be patient in a narrow corner
}
#: The user's options that suit a slow code, and not the surrogate.
_NOT_KEPT = ("covmat", "covmat_params", "blocking", "drag", "burn_in", "temperature")
#: The seconds between two reports of a chain's progress.
_REPORT_EVERY = 30


@contextmanager
def quietly() -> Iterator[None]:
    """The real model has given the package's messages, and each new model would repeat them."""
    levels = log.level, progress.level, logging.root.level
    progress.setLevel(progress.getEffectiveLevel())
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip((log, progress, logging.root), levels, strict=True):
            logger.setLevel(level)


def show_progress(sampler: Any) -> None:
    """The ``callback_function`` of the chain."""
    now = time.monotonic()
    if now - vars(sampler).get("last_report", 0) > _REPORT_EVERY and mpi.is_main_process():
        vars(sampler)["last_report"] = now
        if np.isfinite(sampler.Rminus1_last):
            text = "The chain has %d points, and R−1 = %.3f; it ends at %g"
            progress.info(text, sampler.n(), sampler.Rminus1_last, sampler.Rminus1_stop)


class StandIn:
    """The input ``info`` with a surrogate for the theories of ``code``.

    Its steps are so short that BLAS's threads would only compete with those of the lensing.
    """

    def __init__(self, info: Mapping[str, Any], code: RecordedCode) -> None:
        self._given = info
        self._code = code
        self.names = list(code.model.parameterization.sampled_params())

    def input(self, path: Path) -> dict[str, Any]:
        """For the surrogate in this file, without a sampler or an output."""
        given = deepcopy_where_possible(dict(self._given))
        updated = self._code.model.info()
        theories = {n: x for n, x in given["theory"].items() if n not in self._code.replaced}
        # The theories that are replaced may have brought parameters and priors of their own.
        params = {n: x for n, x in updated["params"].items() if not n.startswith("chi2__")}
        info = {
            "theory": {SURROGATE: {"file": str(path)}, **theories},
            "likelihood": given["likelihood"],
            "params": params,
            "prior": updated.get("prior"),
            "packages_path": given.get("packages_path"),
        }
        return {key: value for key, value in info.items() if value}

    @contextmanager
    def model(self, stored: StoredSurrogate, path: Path) -> Iterator[Model]:
        """Write the surrogate to ``path``, and give the model of it."""
        save(stored, path)
        with quietly(), serial_blas():
            yield get_model({**self.input(path), "debug": logging.ERROR})

    def sampler(self, covariance: Array | Path, **changes: Any) -> dict[str, Any]:
        """The block of Cobaya's sampler mcmc, with the user's own options and these changes."""
        own = (self._given.get("sampler") or {}).get("mcmc") or {}
        own = {key: value for key, value in own.items() if key not in _NOT_KEPT}
        proposal: dict[str, Any] = {"covmat": str(covariance)}
        if not isinstance(covariance, Path):
            proposal = {"covmat": covariance.tolist(), "covmat_params": self.names}
        return {"mcmc": {**_SAMPLER, **own, **proposal, **changes}}

    def started_at(self, info: dict[str, Any], peak: Peak) -> dict[str, Any]:
        """The input with its refs at the peak, since the user's may be out of the trained range."""
        correlation = peak.covariance / np.outer(peak.errors, peak.errors)
        # Each parameter's error with the others fixed, since the refs are drawn independently.
        conditional = peak.errors / np.sqrt(np.diagonal(np.linalg.inv(correlation)))
        for name, centre, spread in zip(self.names, peak.point, conditional / 2, strict=True):
            ref = {"dist": "norm", "loc": float(centre), "scale": float(spread)}
            info["params"][name] = {**info["params"][name], "ref": ref}
        return info

    def chain(self, path: Path, peak: Peak, output: str | None, **changes: Any) -> Any:
        """Run Cobaya's sampler on the surrogate in ``path``, from the peak, and return it."""
        info = self.started_at(self.input(path), peak)
        info["sampler"] = self.sampler(peak.covariance, **changes)
        callback = f"import_module('{__name__}').show_progress"
        info["sampler"]["mcmc"].setdefault("callback_function", callback)
        with quietly(), serial_blas():
            return cobaya_run(
                {**info, "debug": logging.ERROR}, output=output or False, resume=bool(output)
            )[1]


def save(stored: StoredSurrogate, path: Path) -> None:
    """Write a surrogate for all MPI processes to read."""
    mpi.sync_processes()
    if mpi.is_main_process():
        write_together({path: surrogate_bytes(stored)})
    mpi.sync_processes()
