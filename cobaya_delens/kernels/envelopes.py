"""The local size of a function of ℓ that may ripple, cross zero or be noisy."""

import numpy as np

from ..base.types import Array
from ..tables.jit import compiled

#: With its two neighbours, a block spans the longest ripple that the large angles make.
BLOCK = 32


@compiled
def envelope(values: Array, count: int) -> Array:
    """For each ℓ < ``count``, the largest |values[row, ℓ]| in its block or the two beside it."""
    blocks = -(-count // BLOCK)
    out, peaks = np.empty((len(values), blocks * BLOCK)), np.zeros(blocks + 3)
    for row in range(len(values)):
        for block in range(blocks + 1):
            peak = 0.0
            for ell in range(block * BLOCK, min((block + 1) * BLOCK, values.shape[1])):
                size = abs(values[row, np.uint64(ell)])
                peak = size if size > peak else peak
            peaks[block + 1] = peak
        for block in range(blocks):
            peak = max(peaks[block], peaks[block + 1], peaks[block + 2])
            out[row, block * BLOCK : (block + 1) * BLOCK] = peak
    return out[:, :count]
