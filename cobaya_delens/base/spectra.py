"""`SpectrumSet`, in which CMB spectra travel inside the package, and `Sky`.

A user's spectra enter through `SpectrumSet.from_mapping`, which looks for the slips of reading a
table by hand: the wrong first row, and the wrong order of columns.
"""

from collections.abc import Iterable, Iterator, KeysView, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn
from .checks import check_finite, check_not_masked, cmb_arrays
from .types import CMB_SPECTRA, Array, Spectra, SpectraLike

#: The ranges of ℓ by which a spectrum is recognised. EE peaks in the first, dips in the second and
#: has risen again in the third. TE is negative in the first and last, and positive in the third.
_LANDMARKS = ((100, 170), (185, 225), (260, 300), (440, 510))
_LANDMARK_EDGES = np.ravel(_LANDMARKS)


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
        arrays = cmb_arrays(given, label)
        warn_of_slips(arrays, label)
        return cls.of(arrays)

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
        ends = [length - 1 for name, length in self.lengths.items() if name != "bb"]
        return min(ends, default=self.lmax)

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
        joined = {}
        for name in rest:
            own = self.get(name, ())
            joined[name] = np.append(own, rest[name][len(own) :])
        return self.of(joined)

    def to_dict(self) -> Spectra:
        """The form that the public functions return, with ``ell``."""
        return {"ell": np.arange(self.lmax + 1), **self}


@dataclass(frozen=True, eq=False, repr=False)
class Sky:
    """One cosmology's raw C_ℓ in μK², indexed by ℓ from 0, tensors included.

    :param lensed: tt, te, ee and bb.
    :param unlensed: The same, and the raw, dimensionless ``pp``. They are continued over the range
        that made ``lensed``.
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
    missing = max(lmax + 1 - len(values), 0)
    return np.concatenate([values[: lmax + 1], np.full(missing, fill)])


def check_theory(spectra: SpectraLike, label: str) -> None:
    """Look for masks and slips in spectra that are used as they are, with no `SpectrumSet` made."""
    if isinstance(spectra, SpectrumSet):
        return  # it was checked on entry, or we made it
    arrays = {}
    for name in (*CMB_SPECTRA, "pp"):
        check_not_masked(spectra.get(name), f"{label}[{name!r}]")
        array = np.asarray(spectra.get(name))
        if array.ndim == 1:
            arrays[name] = array
    warn_of_slips(arrays, label)


def warn_of_slips(arrays: SpectraLike, label: str) -> None:
    """Warn if the raw spectra of a signal, in the argument ``label``, seem misread from a table.

    These are only warnings, since lensing is linear and may be applied to any array.
    """
    for name, values in arrays.items():
        warn_if_shifted(values, f"{label}[{name!r}]", is_potential=name == "pp")
    outlines = {name: _outline(arrays[name]) for name in CMB_SPECTRA if name in arrays}
    evidence = _evidence_of_swap({name: each for name, each in outlines.items() if each})
    if evidence:
        warn(
            f"order of the columns of {label}",
            f"In {label}, {evidence}, so some spectra seem to be swapped. Check the order of your "
            "columns: CAMB has TT, EE, BB, TE; CLASS has TT, EE, TE, BB; and Planck has TT, TE, "
            "EE, BB.",
        )


def warn_if_shifted(values: Array, name: str, is_potential: bool) -> None:
    """Warn if an array seems to start at ℓ=2, as the tables of CAMB and CLASS do.

    The sky has no power at ℓ=0 and 1, and falls steeply from ℓ=2. Noise and test functions do have
    power there, but they are flat, or held at one value, or fall in another way.
    """
    if len(values) < 40 or values[0] == 0 or values[0] == values[1]:
        return
    sizes = np.abs(values[:40])
    next_four = sizes[2:6].mean()
    # The limits of C_2 over the mean of C_4 … C_7.
    if is_potential:
        limits = (8.0, 40.0)  # it is 15 in pp, and 25 in the noise of a reconstruction
    elif np.all(np.diff(sizes[:6]) < 0):
        limits = (4.0, 11.0)  # it is about 6 in a theory's TT, TE and EE
    else:
        limits = (0.2, 11.0)  # a measurement scatters, and the sky's own TT has 1
    least, most = limits
    starts_as_sky = least * next_four < sizes[0] < most * next_four and sizes[1] > 0.2 * next_four
    # TT falls least: by 40 times between these ranges, as it is measured.
    falls_as_sky = sizes[:4].mean() > 20 * sizes[20:].mean()
    if starts_as_sky and falls_as_sky:
        warn(
            f"first multipole of {name}",
            f"{name} seems to start at ℓ=2, but arrays are indexed by ℓ from 0. Put two zeros in "
            "front of it. If it does start at ℓ=0, set its first two values to zero.",
        )


class _Outline(NamedTuple):
    """A spectrum's mean in each of the `_LANDMARKS`, or 0 where it has no clear sign, as noise."""

    peak: float
    dip: float
    rise: float
    #: None if the spectrum ends sooner.
    last: float | None = None

    @property
    def is_like_ee(self) -> bool:
        return 0 < self.dip < 0.6 * min(self.peak, self.rise)

    @property
    def is_like_te(self) -> bool:
        is_negative_again = self.last is None or self.peak / 2 < self.last < 0  # and has fallen
        return self.peak < 0 < self.rise and is_negative_again


def _outline(values: Array) -> _Outline | None:
    """None if the spectrum ends before the third landmark, or is not finite at one of them."""
    landmarks = sum(stop <= len(values) for _, stop in _LANDMARKS)
    if landmarks < 3:
        return None
    edges = _LANDMARK_EDGES[: 2 * landmarks]
    part = values[: edges[-1]]
    # Every other sum is over a gap between two landmarks.
    sizes = np.add.reduceat(np.abs(part), edges[:-1])[::2].tolist()
    if not sum(sizes) < np.inf:
        return None
    totals = np.add.reduceat(part, edges[:-1])[::2].tolist()
    means = []
    for total, size, (start, stop) in zip(totals, sizes, _LANDMARKS, strict=False):
        has_clear_sign = abs(total) > 0.7 * size
        means.append(total / (stop - start) if has_clear_sign else 0.0)
    return _Outline(*means)


def _evidence_of_swap(outlines: dict[str, _Outline]) -> str:
    """What shows that spectra are under the wrong names, or an empty string.

    Noise, measurements and test functions can have any sign and size. So nothing counts unless one
    of the spectra is recognised as the sky's TE or EE.
    """
    by_size = [name for name in ("tt", "ee", "bb") if name in outlines]
    sizes = {name: abs(outlines[name].peak) for name in by_size}
    for name in by_size:
        # TE is far above EE there. What is left of BB after a subtraction is far below.
        if outlines[name].is_like_te and sizes[name] >= sizes.get("ee", 0):
            return f"{name} has the shape of TE"

    like_ee = [name for name, outline in outlines.items() if outline.is_like_ee]
    if not like_ee:
        return ""
    if "ee" in like_ee and sizes.get("tt") == 0:
        by_size.remove("tt")  # zeros may stand for a TT that is not wanted
    for larger, smaller in combinations(by_size, 2):
        if sizes[smaller] > 10 * sizes[larger]:
            return f"{smaller} is far above {larger}"
    if "te" in outlines and 0 < outlines["te"].peak <= outlines[like_ee[0]].peak:
        return "te is small and positive near ℓ=140, as only EE and BB are"
    return ""
