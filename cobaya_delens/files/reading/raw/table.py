"""A table of numbers that remembers where each row came from, and helpers for opening files."""

import gzip
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....base.checks import checked_integer
from ....base.limits import LARGEST_ELL
from ....base.types import Array
from ....errors import InputError, log, printable

PathLike = str | os.PathLike[str]

#: The largest files in MB: a table, a matrix as text, and anything binary.
TABLE_MB, TEXT_MATRIX_MB, BINARY_MB = 32, 256, 1024

#: The first bytes of a zip file, which is what an .npz is.
ZIP_MARK = b"PK\x03\x04"


@dataclass(frozen=True, eq=False)
class Table:
    """``values[row, column]`` as the file has them, with the text above them in ``header``.

    ``names`` is set where the format itself names the columns, as FITS does. ``starts_at_zero``
    is set where it says that the rows are ℓ = 0, 1, 2, …
    """

    file_name: str
    values: Array
    line_numbers: NDArray[np.int_]
    header: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    starts_at_zero: bool = False

    @classmethod
    def named(
        cls, file_name: str, names: Iterable[str], values: Array, header: tuple[str, ...] = ()
    ) -> "Table":
        """A table of a format that has rows and no lines."""
        return cls(file_name, values, np.arange(len(values)) + 1, header, tuple(names))

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def refuse_rows(self, bad: NDArray[np.bool_], cause: str, remedy: str = "") -> None:
        """Raise `InputError` at the first row where ``bad`` is true."""
        if bad.any():
            place = "line" if self.names is None else "row"
            raise InputError(f"{place} {self.line_numbers[np.argmax(bad)]}: {cause}", remedy)

    def column(self, index: int, needed: NDArray[np.bool_] | bool = True) -> Array:
        """One column, counted from 0. NaN is an error in the ``needed`` rows, and 0 elsewhere."""
        finite = np.isfinite(self.values[:, index])
        cause = f"column {index + 1} is NaN, inf or text. Correct or remove the row."
        self.refuse_rows(~finite & needed, cause)
        return np.where(finite, self.values[:, index], 0.0)

    def rows(self, start: int, stop: int) -> "Table":
        lines = self.line_numbers[start:stop]
        return replace(self, values=self.values[start:stop], line_numbers=lines)

    def multipoles(self, index: int, if_stacked: str = "Give one block per file.") -> Array:
        """One column, which must rise as ℓ does. ``if_stacked`` is the remedy if it restarts."""
        ell = self.column(index)
        self.refuse_rows(
            (ell < 0) | (ell > LARGEST_ELL),
            f"column {index + 1} is read as ℓ, but is outside 0 to {LARGEST_ELL}. "
            "Check that value, and the order of the columns.",
        )
        does_not_rise = np.diff(ell, prepend=-1) <= 0
        first = np.argmax(does_not_rise)
        if 1 < first < len(ell) - 1:
            goes_far_back = ell[first] <= np.median(ell[:first]) and ell[first + 1] > ell[first]
            if goes_far_back:
                cause = "ℓ starts again, so the table seems to hold several spectra in turn."
                self.refuse_rows(does_not_rise, cause, if_stacked)
        remedy = "Sort the rows by ℓ and give each ℓ once."
        self.refuse_rows(does_not_rise, f"ℓ (column {index + 1}) repeats or falls. {remedy}")
        return ell


def checked_range(lmin: int | None, lmax: int | None) -> tuple[int | None, int | None]:
    """The options that bound the band centres."""
    return (
        None if lmin is None else checked_integer(lmin, "lmin", 0),
        None if lmax is None else checked_integer(lmax, "lmax", 1),
    )


def is_whole(values: Array) -> bool:
    return bool(np.all(values == np.round(values)))


@contextmanager
def reading(path: PathLike, kind: str = "") -> Iterator[Path]:
    """Give the path, and put it in front of any `InputError` raised meanwhile."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a {kind or 'data'} file, not {type(path)}.")
    label = printable(f"{kind} {os.fspath(path)}".lstrip())
    try:
        yield Path(os.path.expanduser(path))
    except InputError as error:
        raise type(error)(f"{label}: {error.cause}", error.remedy) from None


@contextmanager
def _unpacked(path: PathLike) -> Iterator[Any]:
    """The open file. NumPy, astropy and sacc all write gzipped files, and read them as plain."""
    with open(path, "rb") as file:
        yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file


def file_start(path: PathLike) -> bytes:
    """The first bytes of a regular file, by which its format is known; else nothing."""
    if os.path.isfile(path):
        with suppress(OSError, EOFError, zlib.error), _unpacked(path) as file:
            return file.read(16)
    return b""


def file_bytes(path: Path, megabytes: int = TABLE_MB) -> bytes:
    """The whole file, unless it is larger than ``megabytes``."""
    limit = megabytes * 2**20
    try:
        with _unpacked(path) as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size and may have no end, and a packed file holds more than its size.
            is_known = size and not isinstance(file, gzip.GzipFile)
            raw = b"" if size > limit else file.read(size if is_known else limit + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("is a damaged gzip file. Copy or download it again.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({cause}). Check the path.") from None
    if max(size, len(raw)) > limit:
        raise InputError(
            f"is larger than {megabytes} MB, the limit for such a file. Check the path; a large "
            f"matrix may be saved as .npy, up to {BINARY_MB} MB."
        )
    return raw


def report(path: Path, notes: Iterable[str]) -> tuple[str, ...]:
    """Log each assumption once, under the file's name, and return the sentences."""
    sentences = tuple(printable(f"{path.name}: {note}") for note in dict.fromkeys(notes))
    for sentence in sentences:
        log.info(sentence)
    return sentences
