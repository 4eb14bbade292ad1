"""Writing the files of a delensed data set."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..bands.delensed_bands import DelensedBandpowers
from ..files.atomic import write_together
from ..files.results import archive_bytes, table_bytes
from ..files.sacc_format import sacc_bytes
from ..files.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_result(paths: list[Path], result: DelensedBandpowers, figure: "Figure") -> None:
    """Save the table, the .npz, the figure and, given a fourth path, SACC: all of them or none."""
    from ..plots.common import figure_bytes

    contents = [table_bytes(result), archive_bytes(result), figure_bytes(figure)]
    if len(paths) > len(contents):
        contents.append(sacc_bytes(result))
    write_together(dict(zip(paths, contents, strict=True)))
    for line in result.cautions():
        print(f"Caution: {line}")
    print("Wrote", printable(", ".join(map(str, paths))))
