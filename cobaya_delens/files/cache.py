"""The disk cache of fiducial spectra, reconstruction noise and covariances.

An entry is an uncompressed .npz named after the hash of its description. Its zip checksums catch
damage, and nothing is unpickled. If an entry cannot be read or written, it is computed again.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from ..base.limits import gigabytes_from_environment
from ..base.types import Arrays
from ..errors import log
from .atomic import PARTIAL_SUFFIX, atomic_write

FORMAT_VERSION = 1
#: Part of every key. Raise it whenever anything that is stored here changes by more than 1e-7, so
#: that entries of earlier code are computed afresh.
METHOD_REVISION = 4
FOLDER_VARIABLE = "COBAYA_DELENS_CACHE"
SIZE_VARIABLE = "COBAYA_DELENS_CACHE_GB"
DEFAULT_SIZE_GB = 2.0

_OWN_FILE = re.compile(
    rf"cobaya_delens-[0-9a-f]{{32}}\.(npz|lock|npz\.[0-9a-f]{{8}}{re.escape(PARTIAL_SUFFIX)})"
)


def default_folder() -> Path:
    """``COBAYA_DELENS_CACHE``, or else the user's cache folder."""
    return Path(os.environ.get(FOLDER_VARIABLE) or user_cache_path("cobaya_delens")).expanduser()


def fingerprint(arrays: Mapping[str, Any]) -> str:
    """A hash of named arrays, to stand for them in the description of an entry."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = np.asarray(arrays[name], dtype=float)
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()


def _in_full(value: Any) -> Any:
    """What stands in a description for a value that JSON cannot hold. repr would cut an array."""
    return fingerprint({"": value}) if isinstance(value, np.ndarray) else repr(value)


@dataclass(frozen=True)
class Entry:
    """One of our files in the cache, with its size in bytes and time of last use."""

    path: Path
    size: int
    used: float

    def description(self) -> dict[str, Any] | None:
        """What the entry holds, or None if it is unfinished or damaged."""
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                return dict(json.loads(str(stored["description"])))
        except Exception:  # damage shows as many kinds of error
            return None


class DiskCache:
    """Arrays on disk, built once among all the processes that share the folder."""

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, size_gb: float | None = None
    ) -> None:
        self.folder = default_folder() if folder is None else Path(folder).expanduser()
        self.size_gb = size_gb or gigabytes_from_environment(SIZE_VARIABLE, DEFAULT_SIZE_GB)
        self._warned: set[str] = set()

    def fetch(self, description: dict[str, Any], build: Callable[[], Arrays]) -> Arrays:
        """The arrays stored under ``description``, which are built and stored if need be."""
        key = {**description, "format_version": FORMAT_VERSION, "method": METHOD_REVISION}
        text = json.dumps(key, sort_keys=True, default=_in_full)
        path = self.folder / f"cobaya_delens-{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"
        with self._lock(path, description["kind"]) as locked:
            if locked:
                self._remove_unfinished(path)
            arrays = self._read(path, text)
            if arrays is None:
                log.info("Building the %s to ℓ=%d", description["kind"], description["lmax"])
                arrays = build()
                self._write(path, text, arrays)
        return arrays

    def entries(self) -> list[Entry]:
        """Our entries and unfinished files, the longest unused first."""
        entries = []
        for path in self._own_files():
            if path.suffix != ".lock":
                with suppress(OSError):  # another process has just removed it
                    status = path.stat()
                    entries.append(Entry(path, status.st_size, status.st_mtime))
        return sorted(entries, key=lambda entry: entry.used)

    def clear(self) -> None:
        """Remove our files, and no others."""
        for path in self._own_files():
            path.unlink(missing_ok=True)

    def _own_files(self) -> list[Path]:
        if not self.folder.is_dir():
            return []
        return [p for p in self.folder.iterdir() if _OWN_FILE.fullmatch(p.name) and p.is_file()]

    @contextmanager
    def _lock(self, path: Path, kind: str) -> Iterator[bool]:
        """Hold the entry's lock if the folder allows one. The system frees it if we are killed."""
        with ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                lock = FileLock(path.with_suffix(".lock"))
                try:
                    stack.enter_context(lock.acquire(timeout=1))
                except Timeout:
                    log.info("Waiting for another process to finish the %s", kind)
                    stack.enter_context(lock)
                locked = True
            except (OSError, NotImplementedError):
                locked = False
            yield locked

    def _remove_unfinished(self, path: Path) -> None:
        for partial in self.folder.glob(f"{path.name}.*{PARTIAL_SUFFIX}"):
            self._warn("unfinished", f"A run was killed while writing to the cache {self.folder}.")
            with suppress(OSError):
                partial.unlink()

    def _read(self, path: Path, text: str) -> Arrays | None:
        if not os.path.exists(path):
            return None
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                if stored.zip.testzip() is not None:
                    raise ValueError("wrong checksum")
                arrays = {name: stored[name] for name in json.loads(str(stored["names"]))}
                if str(stored["description"]) != text:
                    raise ValueError("it describes something else")
        except Exception as error:  # damage shows as many kinds of error
            self._warn("damaged", f"The cache entry {path} cannot be read ({error}).")
            return None
        with suppress(OSError):
            os.utime(path)
        return arrays

    def _write(self, path: Path, text: str, arrays: Arrays) -> None:
        size = sum(array.nbytes for array in arrays.values())
        try:
            if size > self.size_gb * 1e9:
                raise OSError(f"{size / 1e9:.2g} GB exceeds its cap of {self.size_gb:g} GB")
            self._make_room(size, path)
            with atomic_write(path) as file:
                contents: dict[str, Any] = {"description": text, "names": json.dumps(list(arrays))}
                np.savez(file, **{**contents, **arrays})
        except OSError as error:
            self._warn(
                "unwritable",
                f"The cache {self.folder} cannot be written ({error.strerror or error}); to keep "
                f"results, set {FOLDER_VARIABLE} or cache_dir to a folder with room.",
            )

    def _make_room(self, size: int, replaced: Path) -> None:
        entries = [entry for entry in self.entries() if entry.path != replaced]
        excess = size + sum(entry.size for entry in entries) - self.size_gb * 1e9
        for entry in entries:
            if excess <= 0:
                break
            entry.path.unlink(missing_ok=True)
            excess -= entry.size

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning("%s What is missing is computed afresh; results are unaffected.", message)
