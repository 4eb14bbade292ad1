"""The published formats. To add one, write its module and list it in `FORMATS`."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from ....errors import InputError
from ..options import options_of
from . import act_lensing, candl, cmblikes, muse, plik_lite, sacc

_OTHER_READER = {
    "bandpowers": "for the potential, by read_potential_bandpowers or as --potential-bandpowers",
    "potential": "for CMB spectra, by read_bandpowers",
}


@dataclass(frozen=True)
class DataSetFormat:
    """A format that states its own windows, covariance and units. Messages call it ``name``.

    ``recognises`` takes the path of a file or a folder. So do the two readers, of which a format
    has one or both. Their keyword arguments are the options that the format accepts.
    """

    name: str
    recognises: Callable[[Path], bool]
    bandpowers: Callable[..., Any] | None = None
    potential: Callable[..., Any] | None = None

    def options(self, reader: str) -> list[str]:
        """The options of its ``reader``: "bandpowers" or "potential"."""
        if getattr(self, reader) is None:
            raise InputError(f"{self.name} is read only {_OTHER_READER[reader]}.")
        return options_of(getattr(self, reader))

    def read(self, reader: str, path: Path, options: dict[str, Any], general: Sequence[str]) -> Any:
        """Call a reader. An option that it lacks is refused, unless it is in ``general``."""
        accepted = self.options(reader)
        given = {name: value for name, value in options.items() if value is not None}
        if extra := [name for name in given if name not in accepted and name not in general]:
            raise InputError(f"{self.name} describes itself.", f"Drop ${extra[0]}.")
        return getattr(self, reader)(path, **{n: v for n, v in given.items() if n in accepted})


def _is_muse_alone(path: Path) -> bool:
    return muse.recognises(path) and not act_lensing.holds_the_joint_release(path)


def _refuse_newdat(path: Path) -> NoReturn:
    raise InputError(
        "is in CosmoMC's old .newdat format, whose offset log-normal likelihood and beam errors we "
        f"do not apply. Use a release that is {format_names()}, or copy the bands into a table and "
        "give its covariance and windows."
    )


#: A file has the first format that recognises it. Any other is a table.
FORMATS = (
    DataSetFormat("ACT's lensing measurement", act_lensing.recognises, None, act_lensing.potential),
    DataSetFormat("A candl data set", candl.recognises, candl.bandpowers, candl.potential),
    DataSetFormat(
        "A CMBlikes data set", cmblikes.recognises, cmblikes.bandpowers, cmblikes.potential
    ),
    DataSetFormat("plik_lite", plik_lite.recognises, plik_lite.bandpowers),
    DataSetFormat("A SACC file", sacc.recognises, sacc.bandpowers, sacc.potential),
    DataSetFormat("SPT-3G's MUSE lensing", _is_muse_alone, None, muse.potential),
    DataSetFormat("A .newdat file", lambda p: p.suffix == ".newdat", *[_refuse_newdat] * 2),
)


def format_names(*readers: str) -> str:
    """The formats that have these ``readers``, "bandpowers" or "potential", for a sentence."""
    chosen = [each for each in FORMATS if all(getattr(each, reader) for reader in readers)]
    names = [re.sub("^A ", "a ", each.name) for each in chosen if each.potential != _refuse_newdat]
    return f"{', '.join(names[:-1])} or {names[-1]}"


def data_set_format(path: Path, reader: str = "bandpowers") -> DataSetFormat | None:
    """The format of a data set that describes itself; None for a file of tables.

    Of those in a folder, it is the one that has this ``reader``: "bandpowers" or "potential".
    Failing that it is any, so that the caller can say what the folder holds.
    """
    found = (each for each in FORMATS if each.recognises(path))
    if not os.path.isdir(path):
        return next(found, None)
    held = list(found)
    if not held:
        cause = "is a folder that holds no data set that we know."
        raise InputError(f"{cause} Give the path of a table, or of {format_names()}.")
    readable = [each for each in held if getattr(each, reader)]
    if len(readable) > 1:
        names = "; ".join(each.name for each in readable)
        raise InputError(f"holds several data sets ({names}). Give the path of one's main file.")
    return (readable or held)[0]
