"""The files of a fit, and the rules by which it may replace any."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...files.atomic import write_together
from ...models.surrogate import plain

#: The folder of unfinished work has this layout. Another is not resumed.
_JOURNAL_VERSION = 1
#: What follows the prefix in the names of the files of Cobaya's chain.
_CHAIN = r"\.(\d+\.txt|input\.yaml|updated\.yaml|updated\.dill_pickle|checkpoint|progress|covmat)"


@dataclass(frozen=True)
class FitPaths:
    """All of them begin with ``prefix``, the input's ``output``."""

    prefix: str

    def with_suffix(self, suffix: str) -> Path:
        return Path(self.prefix + suffix)

    @property
    def journal(self) -> Path:
        return self.with_suffix(".runs")

    @property
    def surrogate(self) -> Path:
        return self.with_suffix(".surrogate.npz")

    @property
    def surrogate_input(self) -> Path:
        return self.with_suffix(".surrogate.yaml")

    @property
    def table(self) -> Path:
        return self.with_suffix(".fit.txt")

    @property
    def covmat(self) -> Path:
        return self.with_suffix(".covmat")

    @property
    def triangle(self) -> Path:
        return self.with_suffix("_triangle.png")

    def chain_files(self) -> list[Path]:
        """Those of a Cobaya chain that there are with this prefix."""
        folder = Path(self.prefix).parent
        name = re.escape(Path(self.prefix).name)
        found = sorted(folder.iterdir()) if folder.is_dir() else []
        return [path for path in found if re.fullmatch(name + _CHAIN, path.name)]

    def results(self) -> list[Path]:
        """The files that a finished fit, or another run, has left."""
        own = [self.table, self.triangle, self.surrogate_input]
        # An unfinished fit has its surrogate in place already, for its chain to name.
        own += [] if self.journal.is_dir() else [self.surrogate]
        return [*self.chain_files(), *(path for path in own if path.exists())]

    def check(self, info: Mapping[str, Any], force: bool, resume: bool) -> None:
        """Refuse to lose anything, unless ``force`` is set.

        An unfinished fit of the same input goes on. With ``resume``, so does one that had no chain.
        """
        if force and resume:
            raise InputError("--force starts afresh, and --resume goes on. Give one of them.")
        folder = next(each for each in self.journal.absolute().parents if each.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{self.prefix} cannot be written: {folder} is no writable folder.")
        is_same = self._is_of(info)
        may_go_on = is_same and not self.has_chain()
        if is_same and self._permission.exists():  # it was forced, and then killed
            return
        if not force and (found := self.results()) and not (resume and may_go_on):
            remedy = "go on to its chain with --resume, " if may_go_on else ""
            raise InputError(
                f"{found[0]} exists. Change output, {remedy}or overwrite it with --force."
            )
        if not force and self.journal.exists() and not is_same:
            raise InputError(
                f"{self.journal} holds a fit of another input. Change output, or discard that fit "
                "with --force."
            )

    def prepare(self, info: Mapping[str, Any], force: bool) -> None:
        """Start the journal, or go on with it."""
        if force or not self._is_of(info):
            self.discard_journal()
        write_together({self._mark: _signature(info).encode()})
        if force:
            self._permission.touch()

    def discard_journal(self) -> None:
        shutil.rmtree(self.journal, ignore_errors=True)

    def discard_results_if_forced(self) -> None:
        """Call it once the input has proved usable, so that a mistake in that loses nothing."""
        if self._permission.exists():
            for path in (*self.results(), self.surrogate):
                path.unlink(missing_ok=True)
            self._permission.unlink()

    @property
    def _mark(self) -> Path:
        return self.journal / "input.sha256"

    @property
    def _permission(self) -> Path:
        return self.journal / "forced"

    def _is_of(self, info: Mapping[str, Any]) -> bool:
        """Whether the journal is that of this input."""
        return self._mark.is_file() and self._mark.read_text() == _signature(info)

    def has_chain(self) -> bool:
        return any(path.suffix == ".txt" for path in self.chain_files())


def _signature(info: Mapping[str, Any]) -> str:
    """What tells inputs apart whose runs of the code would differ."""
    used = {
        key: info.get(key) for key in ("theory", "likelihood", "params", "prior", "auto_params")
    }
    return hashlib.sha256(json.dumps([_JOURNAL_VERSION, used], default=plain).encode()).hexdigest()
