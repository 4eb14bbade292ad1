"""A polynomial that stands in for a theory code, and its .npz. See docs/reading.md.

Its outputs are named "PRODUCT/KEY". Spectra are raw, from ℓ=0, in FIRAS μK².
"""

import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import linalg

from ..base.types import Array, Arrays
from ..errors import InputError
from ..files.results import load_archive
from ..forecast.polynomial import Polynomial
from ..version import __version__

FORMAT = "cobaya_delens.surrogate"
FORMAT_VERSION = 2
#: The products that are functions of redshift.
DISTANCES = ("Hubble", "angular_diameter_distance", "comoving_radial_distance")
GROWTH = ("fsigma8", "sigma8_z")
#: The spectra are nearly proportional to these, so the polynomial is in their logarithms.
_AMPLITUDES = ("As", "A_s")
#: These outputs may change sign or be zero. All others are fitted in their logarithms.
_LINEAR = ("te", "bb", "tp", "ep", "tb", "eb")
#: An input that followed the others may be this far from that, in units of its spread in the runs.
_LARGEST_SLACK = 0.05


@dataclass(frozen=True, eq=False)
class CodeDescription:
    """What the runs of a code have in common.

    ``varied`` and ``fixed`` are its parameters, and ``supported`` all that it could take.
    ``redshifts`` has those of each product that has any, and ``lmax`` how far each product of
    spectra may be served. ``matter`` has the options of ``potential: matter``, if that was used.
    ``theories`` is the input that the code had, for the record.
    """

    varied: list[str]
    fixed: dict[str, Any]
    supported: list[str]
    redshifts: dict[str, list[float]]
    lmax: dict[str, int]
    matter: dict[str, Any] | None
    theories: dict[str, Any]


@dataclass(frozen=True, eq=False)
class StoredSurrogate:
    """The ``polynomial`` takes the parameters ``free``, and gives the outputs in ``layout``.

    It holds within ``radius`` of its centre, in its own coordinates. Any other varied parameter
    followed those in the runs, with the spread that is in ``tied``, and must do so still. ``check``
    has the result of comparing it with the code, and is empty if that was not done.
    """

    code: CodeDescription
    free: list[str]
    tied: dict[str, float]
    layout: dict[str, int]
    polynomial: Polynomial
    radius: float
    check: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def fitted(
        cls,
        code: CodeDescription,
        inputs: Sequence[Mapping[str, float]],
        outputs: Sequence[Arrays],
        freedom: int,
        degree: int,
    ) -> "StoredSurrogate":
        """To runs of the code, whose varied parameters are functions of ``freedom`` numbers."""
        table = np.array([_variables(each, code.varied) for each in inputs])
        free = _independent(table, code.varied, freedom)
        tied = {n: float(table[:, i].std()) for i, n in enumerate(code.varied) if n not in free}
        outputs = [
            {**run, **{f"tied/{name}": _variables(given, [name]) for name in tied}}
            for run, given in zip(outputs, inputs, strict=True)
        ]
        # A spectrum that is zero, such as BB at r=0, may be absent from a run.
        names = dict.fromkeys(name for run in outputs for name in run)
        layout = {n: min(len(run[n]) for run in outputs if n in run) for n in names}
        values = np.array([_flattened(run, layout) for run in outputs])
        may_be = [
            not n.startswith(("tied/", "offset/")) and n.partition("/")[2] not in _LINEAR
            for n in layout
        ]
        # Where a spectrum has died away, it is only the code's rounding.
        is_steady = values.min(axis=0) > np.maximum(values.max(axis=0) / 30, 0)
        is_logarithm = np.repeat(may_be, list(layout.values())) & is_steady
        points = table[:, [code.varied.index(name) for name in free]]
        return cls(
            code,
            free,
            tied,
            layout,
            Polynomial.fitted(points, values, degree, is_logarithm),
            np.inf,
        )

    def distance(self, inputs: Mapping[str, float]) -> float:
        """How far a point is from the centre, in the polynomial's coordinates."""
        return float(np.linalg.norm(self.polynomial.coordinates(_variables(inputs, self.free))))

    def outputs(self, inputs: Mapping[str, float]) -> Arrays:
        """Every output at a point, which must be within the trained range."""
        if not (distance := self.distance(inputs)) <= self.radius:
            raise InputError(
                f"It is {distance / self.radius:.2f} times as far from the centre of the runs as "
                "the surrogate holds. A chain may propose such points, but if its "
                "surrogate_distance nears 1, run `cobaya-delens fit` on this input."
            )
        values = self.polynomial(_variables(inputs, self.free))
        ends = np.cumsum(list(self.layout.values()))
        outputs = dict(zip(self.layout, np.split(values, ends[:-1]), strict=True))
        for name, spread in self.tied.items():
            slack = abs(outputs.pop(f"tied/{name}")[0] - _variables(inputs, [name])[0])
            if slack > _LARGEST_SLACK * spread and np.isfinite(self.radius):
                raise InputError(
                    f"In the surrogate's runs, {name} followed {', '.join(self.free)}, and here it "
                    "does not. Define it as it was, or run `cobaya-delens fit` on this input."
                )
        return outputs


def _variables(inputs: Mapping[str, float], names: Sequence[str]) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.array(
            [np.log(inputs[n]) if n in _AMPLITUDES else inputs[n] for n in names], float
        )


def _independent(table: Array, names: list[str], freedom: int) -> list[str]:
    """At most ``freedom`` of the parameters, from which the others follow."""
    if len(names) <= freedom:
        return list(names)
    scaled = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)
    order = linalg.qr(scaled, mode="r", pivoting=True)[1]
    return [names[index] for index in sorted(order[:freedom])]


def _flattened(run: Arrays, layout: Mapping[str, int]) -> Array:
    return np.concatenate([run.get(name, np.zeros(size))[:size] for name, size in layout.items()])


def surrogate_bytes(stored: StoredSurrogate) -> bytes:
    """The .npz."""
    described = {"free": stored.free, "tied": stored.tied, "layout": stored.layout}
    described.update(code=vars(stored.code), check=stored.check)
    contents: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "radius": stored.radius,
        **{name: json.dumps(value, default=plain) for name, value in described.items()},
        **vars(stored.polynomial),
    }
    file = io.BytesIO()
    np.savez(file, **contents)
    return file.getvalue()


def plain(value: Any) -> Any:
    """For JSON: an array as a list, and a function or a class by its name."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)


def load_surrogate(path: str | os.PathLike[str]) -> StoredSurrogate:
    """Read what ``cobaya-delens fit`` wrote."""

    def build(stored: Arrays) -> StoredSurrogate:
        described = {n: json.loads(str(stored[n])) for n in ("free", "tied", "layout", "check")}
        if stored["format_version"] == 1:  # which has no bends
            count = len(stored["is_logarithm"])
            stored.update(bent_by=np.zeros(count, dtype=int), bends=np.zeros((2, count)))
        return StoredSurrogate(
            code=CodeDescription(**json.loads(str(stored["code"]))),
            polynomial=Polynomial(**{each.name: stored[each.name] for each in fields(Polynomial)}),
            radius=float(stored["radius"]),
            **described,
        )

    remedy = "Give the PREFIX.surrogate.npz that `cobaya-delens fit` wrote."
    return load_archive(os.path.expanduser(path), FORMAT, FORMAT_VERSION, remedy, build)
