"""Writing a command's files."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ...bands.delensed_bands import DelensedBandpowers
from ...errors import printable
from ...files.atomic import write_together
from ...files.results import archive_bytes, table_bytes
from ...files.sacc_format import sacc_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_files(paths: list[Path], contents: list[bytes], summary: Iterable[str] = ()) -> None:
    """Write all of the files or none. Only then print, so that no result is lost to a terminal."""
    write_together(dict(zip(paths, contents, strict=True)))
    print(*summary, f"Wrote {printable(', '.join(map(str, paths)))}", sep="\n")


def write_result(
    paths: list[Path], result: DelensedBandpowers, figure: "Figure", summary: Iterable[str] = ()
) -> None:
    """Save the table, the .npz, the figure and, given a fourth path, SACC."""
    from ...plots.common import figure_bytes

    contents = [table_bytes(result), archive_bytes(result), figure_bytes(figure)]
    if len(paths) > len(contents):
        contents.append(sacc_bytes(result))
    write_files(paths, contents, [*summary, *(f"Caution: {line}" for line in result.cautions())])
