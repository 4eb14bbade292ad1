"""Writing files so that a reader sees the old one or the whole new one, never a part."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PARTIAL_SUFFIX = ".partial"


def _beside(path: Path) -> Path:
    """An unused name in the same folder, short enough wherever ``path`` itself is."""
    # Not tempfile: its files are private, and results and caches are often shared.
    return path.with_name(f"{path.name[:55]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the name ``path`` if the ``with`` block ends without error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _beside(path)
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_together(contents: Mapping[Any, bytes]) -> None:
    """Write all of the files or none. After a failure, any that they replace are back in place."""
    contents = {Path(os.path.expanduser(path)): content for path, content in contents.items()}
    staged = {path: _beside(path) for path in contents}
    earlier: dict[Path, Path] = {}
    placed: list[Path] = []
    try:
        for path, content in contents.items():
            with atomic_write(staged[path]) as file:
                file.write(content)
        for path in contents:
            # The last file needs no backup. So a single file is replaced in one step.
            if len(placed) < len(contents) - 1 and os.path.isfile(path):
                earlier_copy = _beside(path)
                os.replace(path, earlier_copy)
                earlier[path] = earlier_copy
            os.replace(staged[path], path)
            placed.append(path)
    except BaseException:
        for path in placed:
            path.unlink()
        for path, aside in earlier.items():
            os.replace(aside, path)
        raise
    finally:
        for leftover in staged.values():
            with suppress(OSError):
                leftover.unlink()
    for aside in earlier.values():
        aside.unlink()
