"""The published formats. To add one, write its module and list it in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ....bands.bandpowers import Bandpowers, PotentialBandpowers
from ....errors import InputError
from ..raw.table import Table
from . import act_lensing, candl, cmblikes, common, healpix, muse, planck_fits, plik_lite, sacc


class TableFormat(Protocol):
    """A format that holds tables with named columns, which are then read like any other table."""

    def recognises(self, path: Path) -> bool:
        """Whether the file is in this format."""

    def tables(self, path: Path, spectrum: str | None) -> list[Table]:
        """Its tables, or only that of ``spectrum``."""


@dataclass(frozen=True)
class DataSetFormat:
    """A format that states its own windows, covariance and units. Messages call it ``name``.

    ``recognises`` takes the path of a file or a folder. So do the two readers, of which a format
    has one or both. Their keyword arguments are the options that the format accepts.
    """

    name: str
    recognises: Callable[[Path], bool]
    bandpowers: Callable[..., Bandpowers] | None = None
    potential: Callable[..., PotentialBandpowers] | None = None


def _is_muse_alone(path: Path) -> bool:
    return muse.recognises(path) and not act_lensing.holds_the_joint_release(path)


#: A file has the first format that recognises it. Any other is a plain table.
FORMATS: tuple[DataSetFormat | TableFormat, ...] = (
    DataSetFormat("ACT's lensing measurement", act_lensing.recognises, None, act_lensing.potential),
    DataSetFormat("A candl data set", candl.recognises, candl.bandpowers, candl.potential),
    DataSetFormat(
        "A CMBlikes data set", cmblikes.recognises, cmblikes.bandpowers, cmblikes.potential
    ),
    DataSetFormat("plik_lite", plik_lite.recognises, plik_lite.bandpowers),
    DataSetFormat("A SACC file", sacc.recognises, sacc.bandpowers, sacc.potential),
    DataSetFormat("SPT-3G's MUSE lensing", _is_muse_alone, None, muse.potential),
    DataSetFormat("A .newdat file", lambda p: p.suffix == ".newdat", *[common.refuse_newdat] * 2),
    healpix,
    planck_fits,
)


def format_of(path: Path) -> DataSetFormat | TableFormat | None:
    """The format of this file or folder; None for a plain table."""
    return next((each for each in FORMATS if each.recognises(path)), None)


def format_of_folder(folder: Path, reader: str) -> DataSetFormat | None:
    """The one format in a folder that has this ``reader``: "bandpowers" or "potential".

    Failing that, it is any format that is there, so that the caller can say what the folder holds.
    """
    found = [
        each for each in FORMATS if isinstance(each, DataSetFormat) and each.recognises(folder)
    ]
    readable = [each for each in found if getattr(each, reader)]
    if len(readable) > 1:
        names = "; ".join(each.name for each in readable)
        raise InputError(f"holds several data sets ({names}). Give the path of one's main file.")
    return next(iter(readable or found), None)
