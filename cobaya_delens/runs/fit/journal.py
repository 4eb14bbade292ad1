"""What a fit has done so far, kept in a folder so that a killed fit goes on from there.

Each run of the code is a file. So is each decision of where to run it, since a chain that made
that decision would not repeat itself exactly. MPI processes share the runs between them.
"""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi

from ...base.types import Array, Arrays
from ...files.atomic import atomic_write
from .code import RecordedCode, Run

#: A fit's progress. It is apart from the package's log, which is quietened while models repeat it.
progress = logging.getLogger("cobaya_delens.fit")


class Journal:
    """The ``folder`` of one fit's unfinished work, and the ``code`` that makes its runs."""

    def __init__(self, folder: Path, code: RecordedCode) -> None:
        self.folder = folder
        self._code = code
        #: Every point at which the code was run, with None where it failed.
        self.runs: dict[bytes, Run | None] = {}

    def decided(self, name: str, decide: Callable[[], Arrays]) -> Arrays:
        """What was decided under this name, or else what the first MPI process now decides."""
        path = self.folder / f"{name}.npz"
        found = mpi.share_mpi(_read(path) if mpi.is_main_process() else None)
        if found is None:
            found = mpi.share_mpi(decide())
            if mpi.is_main_process():
                _write(path, found)
        return found

    def run_all(self, points: Array, purpose: str) -> list[Run | None]:
        """The real model at each of the sampled points."""
        paths = {point.tobytes(): self._path_of(point) for point in points}
        is_new = mpi.share_mpi([not paths[point.tobytes()].exists() for point in points])
        missing = points[is_new]
        for count, point in enumerate(missing[mpi.rank() :: mpi.size()]):
            if mpi.is_main_process() and len(missing) > 1 and count % 5 == 0:
                progress.info("%s: run %d of %d", purpose, count * mpi.size() + 1, len(missing))
            run = self._code.run(point)
            _write(paths[point.tobytes()], {} if run is None else {"chi2": run.chi2, **run.outputs})
        mpi.sync_processes()
        for point in (point for point in points if point.tobytes() not in self.runs):
            stored = _read(paths[point.tobytes()]) or {}
            chi2 = stored.pop("chi2", None)
            self.runs[point.tobytes()] = None if chi2 is None else Run(point, stored, chi2)
        return [self.runs[point.tobytes()] for point in points]

    def first_successes(self, points: Array, count: int, purpose: str) -> tuple[list[Run], int]:
        """Runs at the first ``count`` points, with later ones in place of any that fail.

        The number that failed comes second.
        """
        found: list[Run] = []
        tried = 0
        while len(found) < count and tried < len(points):
            batch = points[tried : tried + count - len(found)]
            found += filter(None, self.run_all(batch, purpose))
            tried += len(batch)
        return found, tried - len(found)

    def _path_of(self, point: Array) -> Path:
        return self.folder / f"run_{hashlib.sha256(point.tobytes()).hexdigest()[:16]}.npz"


def _read(path: Path) -> Arrays | None:
    if not path.exists():
        return None
    with np.load(path, allow_pickle=False) as stored:
        return {name.replace("|", "/"): stored[name] for name in stored}


def _write(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        # In an .npz, a slash would start a folder.
        np.savez(file, **{name.replace("/", "|"): values for name, values in arrays.items()})
