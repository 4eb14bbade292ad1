"""Tables that list several spectra one after another."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ....errors import InputError
from ..raw.table import Table

Blocks = str | Sequence[str] | Mapping[str, int]

BLOCKS_HELP = (
    "Name them in order with $blocks, as in tt,te; or with their numbers of rows, as in "
    "tt:35,te:44."
)


def split_blocks(table: Table, blocks: Blocks) -> list[tuple[Table, str]]:
    """Each block with its spectrum. Without counts, one ends where ℓ starts again."""
    if isinstance(blocks, Mapping):
        blocks = [f"{name}:{count}" for name, count in blocks.items()]
    text = ",".join(map(str, blocks)) if isinstance(blocks, list | tuple) else str(blocks)
    words = re.sub(r"\s*:\s*", ":", text.lower()).replace(",", " ").split()
    parsed = [m for word in words if (m := re.fullmatch(r"(tt|te|ee|bb)(?::([1-9]\d*))?", word))]
    names = [m[1] for m in parsed]
    counts = [int(m[2]) for m in parsed if m[2]]
    if not words or len(set(names)) != len(words) or len(counts) not in (0, len(words)):
        raise InputError(f"{blocks!r} does not list different spectra.", BLOCKS_HELP)
    if counts:
        if sum(counts) != len(table.values):
            raise InputError(f"has {len(table.values)} rows, not {sum(counts)}.", BLOCKS_HELP)
        starts = np.cumsum(counts)[:-1]
    else:
        # ℓ is the first column, or follows a label or a running number.
        leading = table.values[:, : min(2, table.width - 1)].T
        restarts = [np.flatnonzero(np.diff(column) <= 0) + 1 for column in leading]
        starts = next((rows for rows in restarts if len(rows)), np.array([], dtype=int))
        if len(starts) != len(names) - 1:
            raise InputError(f"its ℓ does not mark {len(names)} blocks.", BLOCKS_HELP)
    limits = [0, *starts, len(table.values)]
    return [(table.rows(*limits[i : i + 2]), name) for i, name in enumerate(names)]
