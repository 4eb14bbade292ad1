"""The published formats. To add one, write its module and list it in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ....bands.bandpowers import Bandpowers, PotentialBandpowers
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


#: A path has the first format that recognises it. Any other is a plain table.
FORMATS: tuple[DataSetFormat | TableFormat, ...] = (
    DataSetFormat("ACT's lensing measurement", act_lensing.recognises, None, act_lensing.potential),
    DataSetFormat("A candl data set", candl.recognises, candl.bandpowers, candl.potential),
    DataSetFormat(
        "A CMBlikes data set", cmblikes.recognises, cmblikes.bandpowers, cmblikes.potential
    ),
    DataSetFormat("plik_lite", plik_lite.recognises, plik_lite.bandpowers),
    DataSetFormat("A SACC file", sacc.recognises, sacc.bandpowers, sacc.potential),
    DataSetFormat("SPT-3G's MUSE lensing", muse.recognises, None, muse.potential),
    DataSetFormat("A .newdat file", lambda p: p.suffix == ".newdat", *[common.refuse_newdat] * 2),
    healpix,
    planck_fits,
)


def format_of(path: Path) -> DataSetFormat | TableFormat | None:
    """The format of this file or folder; None for a plain table."""
    return next((each for each in FORMATS if each.recognises(path)), None)
