"""Writing the three files of a delensed data set."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..bands.delensed_bands import DelensedBandpowers
from ..files.results import save_delensed, save_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_result(paths: list[Path], result: DelensedBandpowers, figure: "Figure") -> None:
    """Save the table, the .npz and the figure, and print what the user must know."""
    from ..plots.common import save_figure

    table, archive, picture = paths
    save_delensed(archive, result)
    save_table(table, result)
    save_figure(picture, figure)
    for line in result.cautions():
        print(f"Caution: {line}")
    print("Wrote", ", ".join(map(str, paths)))
