"""Keeping compiled loops on disk, so that only the first process has to compile them.

numba chooses the folder, and turns machine code into data and back. The files are our own, because
numba's have three faults. They go out of date only when a function's own module changes, and not
when a formula that is inlined from another one does. Damaged ones are run as they are. And one that
cannot be written stops the calculation.

Here each file starts with a checksum of our sources and of its own contents. A file that is stale,
cut short or damaged fails that one test, and is replaced.
"""

import hashlib
import inspect
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from ..errors import log

#: The folders whose functions and constants can end up in another module's machine code.
_INLINED_FOLDERS = ("base", "transforms", "kernels")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _hash_of_sources(package: Path) -> bytes:
    digest = hashlib.sha256()
    for folder in _INLINED_FOLDERS:
        # Only modules: an editor's lock file, such as .#jit.py, may be a link to nothing.
        for path in sorted((package / folder).glob("[_a-z]*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


# Read on import, so that an upgrade during a long run cannot label the old code as the new.
_SOURCES = _hash_of_sources(Path(__file__).parent.parent)


class _Files:
    """One function's machine code: a file for each of numba's keys (argument types, processor)."""

    def __init__(self, folder: str, function: Any) -> None:
        module = Path(inspect.getfile(function))
        self._folder = Path(folder)
        self._name = f"{module.stem}.{function.__name__}"
        self._sources = _SOURCES + hashlib.sha256(module.read_bytes()).digest()

    def _label(self, key: Any) -> bytes:
        return repr((key, numba.__version__, sys.version)).encode()

    def _path(self, key: Any) -> Path:
        return (
            self._folder / f"{self._name}-{hashlib.sha256(self._label(key)).hexdigest()[:16]}.nbc"
        )

    def _checksum(self, key: Any, contents: bytes) -> bytes:
        return hashlib.sha256(self._sources + self._label(key) + contents).digest()

    def load(self, key: Any) -> Any:
        """What `save` stored from these same sources, or else None."""
        stored = self._path(key).read_bytes()
        contents = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != self._checksum(key, contents):
            return None
        return pickle.loads(contents)

    def save(self, key: Any, code: Any) -> None:
        """Write under a private name first, since the processes of a chain compile together."""
        contents = serialize.dumps(code)
        path = self._path(key)
        unfinished = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            unfinished.write_bytes(self._checksum(key, contents) + contents)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    """numba's cache with our `_Files`. If the disk fails it, the function is simply compiled."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        if not hasattr(self, "_cache_file"):
            raise RuntimeError("this numba would go on using its own files")
        self._cache_file = _Files(self.cache_path, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except OSError as error:
            log.debug("Compiled code is not kept in %s: %s", self.cache_path, error)


def keep_on_disk(dispatcher: Any) -> None:
    """Make a function from ``numba.njit`` keep its machine code, if any folder will take it."""
    try:
        # numba has no public way to choose a cache. If it renames this, nothing is kept.
        dispatcher._cache = _Cache(dispatcher.py_func)  # noqa: SLF001
    except (OSError, RuntimeError) as error:
        log.debug("Compiled code is not kept: %s", error)
