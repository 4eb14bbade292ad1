"""How much an error of the kernel at each ℓ' counts in the lensed spectra, for ``smooth=True``.

The error acts on a spectrum's ripples. So up to lmax the importance is 0.8, times 1 plus the most
that an ℓ stands out from its two neighbours. Above, it falls as the spectra do. It also grows if
one of them drops tenfold within a block of ℓ below lmax, or rises tenfold above: lensing then moves
much power to where there is little. Spectra are the ``rows`` of a `SpectrumSet`.
"""

import numpy as np

from ..base.types import BB, EE, Array
from ..transforms.jit import compiled

#: The multipoles over which the size of a spectrum is taken.
_BLOCK = 64
#: The importance up to lmax of spectra with no ripples and no jumps.
_OF_SMOOTH_SPECTRA = 0.8
#: A ratio of the sizes of neighbouring blocks that needs no more accuracy, and the most that a
#: larger one multiplies the importance by.
_HARMLESS_JUMP = 10.0
_MAX_JUMP_FACTOR = 1e6
#: The size of a spectrum that is zero. It avoids 0/0.
_NOTHING = 1e-250


@compiled
def _block_sizes(spectra: Array) -> Array:
    """The largest |C_ℓ| as [spectrum, block]."""
    blocks = (spectra.shape[1] - 1) // _BLOCK + 1
    sizes = np.zeros((len(spectra), blocks))
    for row, block in np.ndindex(sizes.shape):
        largest = _NOTHING
        for value in spectra[row, block * _BLOCK : (block + 1) * _BLOCK]:
            largest = max(largest, abs(value))
        if row == BB:
            largest += 1e-2 * sizes[EE, block]  # lensed BB is made of EE
        sizes[row, block] = largest
    return sizes


@compiled
def _largest_ripple(spectra: Array, lmax: int) -> float:
    """The most that an ℓ below ``lmax`` stands out from its neighbours, over its block's mean.

    BB is left out, and so is the first block, where every spectrum is steep.
    """
    ripple = 0.0
    for row in range(len(spectra)):
        if row == BB:
            continue
        for start in range(_BLOCK, min(lmax + 1, spectra.shape[1]), _BLOCK):
            c = spectra[row, start : start + _BLOCK]
            total = _NOTHING
            for value in c:
                total += abs(value)
            bend = 0.0
            for i in range(min(len(c), lmax + 1 - start) - 2):
                bend = max(bend, abs(c[i] - 2 * c[i + 1] + c[i + 2]))
            ripple = max(ripple, bend / 2 / (total / len(c)))
    return ripple


@compiled
def importance_of_multipoles(spectra: Array, lmax: int) -> Array:
    """The importance of each ℓ' from 0 to the end of the spectra's last block."""
    sizes = _block_sizes(spectra)
    blocks = sizes.shape[1]
    block_of_lmax = min(lmax // _BLOCK, blocks - 1)
    # The largest that any spectrum is from each block on, over its size at lmax, and at most 1.
    falling = np.zeros(blocks + 1)
    jump = _HARMLESS_JUMP
    for size in sizes:
        if size.max() <= 10 * _NOTHING:
            continue
        for block in range(blocks - 1, -1, -1):
            share = min(size[block] / size[block_of_lmax], 1)
            falling[block] = max(falling[block], falling[block + 1], share)
        for block in range(2, blocks):
            drop = size[block - 1] / size[block]
            if block <= block_of_lmax:
                jump = max(jump, drop)
            if block >= block_of_lmax:
                jump = max(jump, 1 / drop)
    for_ripples = 1 + _largest_ripple(spectra, lmax)
    for_jumps = min(jump / _HARMLESS_JUMP, _MAX_JUMP_FACTOR)
    return np.repeat(falling[:-1], _BLOCK) * (_OF_SMOOTH_SPECTRA * for_ripples * for_jumps)
