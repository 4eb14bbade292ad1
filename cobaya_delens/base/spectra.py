"""`SpectrumSet`, in which CMB spectra travel inside the package, and `Sky`."""

from collections.abc import Iterable, Iterator, KeysView, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import check_finite, cmb_arrays
from .types import CMB_SPECTRA, Array, Spectra, SpectraLike


@dataclass(frozen=True, eq=False)
class SpectrumSet(Mapping[str, Array]):
    """Some of TT, TE, EE and BB, as raw C_ℓ in any one unit.

    ``rows`` is an array [spectrum, ℓ from 0] with all four, in that order. A spectrum that is
    absent, or that has ended, is zero there. As a mapping, the set has only the spectra that were
    given, each with its own length, which ``lengths`` holds.
    """

    rows: Array
    lengths: Mapping[str, int]

    @classmethod
    def from_mapping(cls, given: Any, label: str) -> "SpectrumSet":
        """The spectra in a user's argument called ``label``, with their form checked."""
        return cls.of(cmb_arrays(given, label))

    @classmethod
    def of(cls, arrays: SpectraLike) -> "SpectrumSet":
        """The CMB spectra among arrays that the package made itself."""
        lengths = {name: len(arrays[name]) for name in arrays if name in CMB_SPECTRA}
        rows = np.zeros((len(CMB_SPECTRA), max(lengths.values(), default=0)))
        for name, length in lengths.items():
            rows[CMB_SPECTRA.index(name), :length] = arrays[name]
        return cls(rows, lengths)

    def __getitem__(self, name: str) -> Array:
        length = self.lengths[name]
        return self.rows[CMB_SPECTRA.index(name), :length]

    def __contains__(self, name: object) -> bool:
        return name in self.lengths

    def __iter__(self) -> Iterator[str]:
        return iter(self.lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def keys(self) -> KeysView[str]:
        """The names, as a dict's own view, whose set operations are quicker than `Mapping`'s."""
        return self.lengths.keys()

    @property
    def lmax(self) -> int:
        """The last ℓ of the longest spectrum."""
        return self.rows.shape[1] - 1

    @property
    def common_lmax(self) -> int:
        """The last ℓ that all reach, except BB: unlensed BB holds only tensors, which end early."""
        return (
            min((n for name, n in self.lengths.items() if name != "bb"), default=self.lmax + 1) - 1
        )

    def check_finite(self, label: str) -> None:
        """Raise `InputError` at the first NaN or inf."""
        if not np.isfinite(self.rows).all():
            for name, values in self.items():
                check_finite(values, f"{label}[{name!r}]")

    def with_rows(self, rows: Array) -> "SpectrumSet":
        """The spectra of the same names in another array [spectrum, ℓ from 0]."""
        held = np.array(rows, dtype=float, order="C")
        for absent in set(CMB_SPECTRA) - self.lengths.keys():
            held[CMB_SPECTRA.index(absent)] = 0
        return SpectrumSet(held, dict.fromkeys(self, int(held.shape[1])))

    def only(self, names: Iterable[str]) -> "SpectrumSet":
        """The named spectra. One that is absent here is taken as zero."""
        return self.of({name: self.get(name, np.zeros(self.lmax + 1)) for name in names})

    def resized(self, lmax: int) -> "SpectrumSet":
        """Each spectrum cut at ``lmax``, or continued to it with zeros."""
        rows = np.zeros((len(CMB_SPECTRA), lmax + 1))
        rows[:, : self.lmax + 1] = self.rows[:, : lmax + 1]
        return SpectrumSet(rows, dict.fromkeys(self, lmax + 1))

    def followed_by(self, rest: "SpectrumSet") -> "SpectrumSet":
        """The spectra of ``rest``, with these in their place as far as these go."""
        own = {name: self.get(name, ()) for name in rest}
        return self.of({name: np.append(c, rest[name][len(c) :]) for name, c in own.items()})

    def to_dict(self) -> Spectra:
        """The form that the public functions return, with ``ell``."""
        return {"ell": np.arange(self.lmax + 1), **self}


@dataclass(frozen=True, eq=False, repr=False)
class Sky:
    """One cosmology's raw C_ℓ in μK², indexed by ℓ from 0, tensors included.

    ``unlensed`` holds ``pp`` too, and is continued over the range that made ``lensed``.
    """

    lensed: Spectra
    unlensed: Spectra

    def __repr__(self) -> str:
        parts = [
            f"{kind} {', '.join(spectra)} to ℓ={min(map(len, spectra.values()), default=0) - 1}"
            for kind, spectra in (("lensed", self.lensed), ("unlensed", self.unlensed))
        ]
        return f"<Sky: {'; '.join(parts)}>"


def resized(values: Array, lmax: int, fill: float) -> Array:
    """One array for ℓ = 0 … ``lmax``, with ``fill`` beyond its end."""
    return np.concatenate([values[: lmax + 1], np.full(max(lmax + 1 - len(values), 0), fill)])
