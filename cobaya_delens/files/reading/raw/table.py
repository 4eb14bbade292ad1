"""A table of numbers that remembers where each row came from, and how readers report."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....base.types import Array
from ....errors import InputError

PathLike = str | os.PathLike[str]

#: Beyond any CMB spectrum. It keeps a wrong column from being allocated as an ℓ range.
LARGEST_ELL = 1_000_000


@dataclass(frozen=True, eq=False)
class Table:
    """``values[row, column]`` as the file has them, with the text above them in ``header``.

    ``names`` is set where the format itself names the columns, as FITS does.
    """

    file_name: str
    values: Array
    line_numbers: NDArray[np.int_]
    header: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def refuse_rows(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise `InputError` at the first row where ``bad`` is true."""
        if bad.any():
            place = "line" if self.names is None else "row"
            raise InputError(f"{place} {self.line_numbers[np.argmax(bad)]}: {problem}")

    def column(self, index: int, needed: NDArray[np.bool_] | bool = True) -> Array:
        """One column, counted from 0. It must be finite in the ``needed`` rows, else gives 0."""
        finite = np.isfinite(self.values[:, index])
        self.refuse_rows(
            ~finite & needed, f"column {index + 1} is NaN, inf or text. Correct or remove the row."
        )
        return np.where(finite, self.values[:, index], 0.0)

    def multipoles(self, index: int) -> Array:
        """One column, which must rise as ℓ does."""
        ell = self.column(index)
        self.refuse_rows(
            (ell < 0) | (ell > LARGEST_ELL),
            f"column {index + 1} is read as ℓ, but is outside 0 to {LARGEST_ELL}. "
            "Check the order of the columns.",
        )
        self.refuse_rows(
            np.diff(ell, prepend=-1) <= 0,
            f"ℓ (column {index + 1}) repeats or falls. Sort the rows by ℓ and give each ℓ once.",
        )
        return ell


def is_whole(values: Array) -> bool:
    return bool(np.all(values == np.round(values)))


@contextmanager
def reading(path: PathLike, kind: str = "") -> Iterator[Path]:
    """Give the path, and put it in front of any `InputError` raised meanwhile."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a {kind or 'data'} file, not {type(path)}.")
    label = f"{kind} {os.fspath(path)}".lstrip()
    try:
        yield Path(os.path.expanduser(path))
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None


def file_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({cause}). Check the path.") from None


def report(path: Path, notes: Iterable[str]) -> tuple[str, ...]:
    """Log each assumption once, under the file's name, and return the sentences."""
    sentences = tuple(f"{path.name}: {note}" for note in dict.fromkeys(notes))
    for sentence in sentences:
        logging.getLogger("cobaya_delens").info(sentence)
    return sentences
