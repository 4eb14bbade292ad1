"""`Kernel`: δK in C̃ = (I + δK) C, for one potential. All lensing in the package goes through it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.channels import TO_CHANNELS, TO_ROWS, channel_weights, sources_of
from ..base.checks import is_flat, with_columns
from ..base.deflection import deflection_power, noise_amplification
from ..base.limits import check_memory, keep_freed_memory
from ..base.spectra import SpectrumSet
from ..base.threads import serial_blas
from ..base.types import BB, CHANNELS, EE, Array, Spectra, Windows
from ..transforms.cosines import cosine_grid
from ..transforms.jit import compiled
from .dense import dense_kernel
from .flat_sky import FlatSky
from .full_sky import FullSky, TransformCache
from .resolution import nodes_needed

#: The error allowed from the rank and from the number of nodes, as a fraction of the spectrum.
TOLERANCE = 1e-7
#: The same with ``smooth=True``.
SMOOTH_TOLERANCE = 1e-4

#: A raw C_L^φφ below this changes no digit of any spectrum.
_NEGLIGIBLE_POTENTIAL = 1e-60
#: Transforming one row of windows takes as long as building this many rows of the whole matrix.
_COST_OF_A_ROW = 8
#: The multipoles over which the size of a spectrum is taken.
_BLOCK = 64


class Kernel:
    """δK from ℓ' ≤ ``lmax_unlensed`` to ℓ ≤ ``lmax``, for a checked, raw ``pp`` from L = 0.

    With ``smooth_for``, the kernel is accurate to `SMOOTH_TOLERANCE`, and only for spectra that
    fall above lmax as fast as those do. Arrays of spectra are the ``rows`` of a `SpectrumSet`.

    Kernels that are all applied to the same spectra may share a dictionary ``cache``, which makes
    all but the first several times faster.
    """

    def __init__(
        self,
        pp: Array,
        lmax: int,
        lmax_unlensed: int,
        sky: str = "full",
        smooth_for: Array | None = None,
        cache: TransformCache | None = None,
    ) -> None:
        self.pp, self.lmax, self.lmax_unlensed, self.sky = pp, lmax, lmax_unlensed, sky
        self._is_flat, self._smooth_for, self._cache = is_flat(sky), smooth_for, cache
        self.is_zero = not pp[1:].max() > _NEGLIGIBLE_POTENTIAL

    @cached_property
    def _sum(self) -> FullSky | FlatSky:
        return self._make_sum(self.pp, more_nodes=0)

    def _make_sum(self, pp: Array, more_nodes: int) -> FullSky | FlatSky:
        check_memory(2000 * max(self.lmax_unlensed, len(pp)), f"Lensing to ℓ={self.lmax_unlensed}")
        keep_freed_memory()
        sizes = self.lmax, self.lmax_unlensed
        tolerance, importance = TOLERANCE, None
        if self._smooth_for is not None and not self._is_flat:
            tolerance, importance = SMOOTH_TOLERANCE, _importance(self._smooth_for, self.lmax)
        nodes = nodes_needed(deflection_power(pp), self.lmax_unlensed, tolerance) + more_nodes
        if self._is_flat:
            return FlatSky(pp, *sizes, nodes)
        grid = cosine_grid(max(nodes, 2048))  # fewer would save no time
        return FullSky(pp, *sizes, grid, tolerance, importance, self._cache)

    def square(self) -> "Kernel":
        """The block δK_≤≤, which takes spectra that end at lmax."""
        if self.lmax_unlensed == self.lmax:
            return self
        return Kernel(self.pp, self.lmax, self.lmax, self.sky, self._smooth_for)

    def noise_amplification(self) -> Array:
        """About how much delensing multiplies noise at each ℓ = 0 … lmax."""
        return noise_amplification(self.pp, self.lmax, self._is_flat)

    def apply(self, spectra: Array) -> Array:
        """δK C up to lmax. Spectra that end before ``lmax_unlensed`` go on as zero."""
        if self.is_zero or not (channels := self._channels(spectra)):
            return np.zeros((len(CHANNELS), self.lmax + 1))
        with serial_blas():
            return TO_ROWS[:, list(map(CHANNELS.index, channels))] @ self._sum.apply(channels)

    def lens(self, unlensed: SpectrumSet) -> SpectrumSet:
        """(I + δK) C up to lmax."""
        return unlensed.with_rows(unlensed.rows[:, : self.lmax + 1] + self.apply(unlensed.rows))

    def _channels(self, spectra: Array) -> dict[str, Array]:
        """The channels that are not zero. One value usually shows that, and saves a scan."""
        channels = np.zeros((len(CHANNELS), self.lmax_unlensed + 1))
        np.matmul(TO_CHANNELS, spectra, out=channels[:, : spectra.shape[1]])
        return {name: c for name, c in zip(CHANNELS, channels, strict=True) if c[-1] or c.any()}

    def apply_transpose(self, channel: str, windows: sparse.csr_array) -> Array:
        """W δK[row, ℓ'] of one of `CHANNELS`, for windows W[row, ℓ = 0 … lmax]."""
        check_memory(5 * windows.shape[0] * self.lmax_unlensed, f"Lensing {windows.shape[0]} bands")
        if self.is_zero:
            return np.zeros((windows.shape[0], self.lmax_unlensed + 1))
        if windows.shape[0] * _COST_OF_A_ROW > self.lmax:
            # scipy copies the matrix into C order, which is much faster in narrow strips.
            matrix = self.matrix(channel)
            strips = np.array_split(matrix, matrix.shape[1] // 32 + 1, axis=1)
            return np.hstack([windows @ strip for strip in strips])
        with serial_blas():
            return self._sum.apply_transpose(channel, windows.toarray())

    def response(self, windows: Windows) -> dict[tuple[str, str], Array]:
        """W (I + δK)[row, ℓ'], by (a lensed spectrum, an unlensed one that it depends on)."""
        windows = {name: with_columns(own, self.lmax + 1) for name, own in windows.items()}
        matrices: dict = {(name, source): 0.0 for name in windows for source in sources_of(name)}
        for channel in CHANNELS:
            # EE and BB share their channels, so their windows go through together.
            if names := [name for name in windows if channel in channel_weights(name, name)]:
                rows = self.apply_transpose(channel, sparse.vstack([windows[n] for n in names]))
                for name in names:
                    own, rows = np.split(rows, [windows[name].shape[0]])
                    for source in sources_of(name):
                        matrices[name, source] += channel_weights(name, source)[channel] * own
        for name, window in windows.items():
            matrices[name, name][:, : self.lmax + 1] += window.toarray()
        return matrices

    def potential_derivative(self, spectra: Array, windows: Windows) -> Spectra:
        """∂(W C̃)[row]/∂C_L^φφ as [row, L from 0], for the windows on each lensed spectrum."""
        rows = sum(window.shape[0] for window in windows.values())
        check_memory(4 * rows * len(self.pp), f"The derivative of {rows} bands by the potential")
        channels = self._channels(spectra)
        with serial_blas():
            # The windows need more nodes. `Separation` needs a potential that is not exactly zero.
            total = self._make_sum(self.pp + _NEGLIGIBLE_POTENTIAL, more_nodes=self.lmax)
            derivatives = {}
            for name, window in windows.items():
                dense = with_columns(window, self.lmax + 1).toarray()
                derivatives[name] = np.zeros((len(dense), len(self.pp)))
                for channel, share in channel_weights(name, "ee" if name == "bb" else name).items():
                    if channel in channels:
                        part = total.potential_derivative(channel, channels[channel], dense)
                        derivatives[name] += share * part
        return derivatives

    def matrix(self, channel: str) -> Array:
        """A new δK[ℓ, ℓ'] of one of `CHANNELS`, in C or Fortran order."""
        shape = self.lmax + 1, self.lmax_unlensed + 1
        check_memory(2 * shape[0] * shape[1], f"An exact {shape[0]} × {shape[1]} kernel")
        if self.is_zero:
            return np.zeros(shape)
        if isinstance(self._sum, FlatSky):
            return self._sum.apply_transpose(channel, None)
        with serial_blas():
            return dense_kernel(self._sum, channel)


@compiled
def _importance(spectra: Array, lmax: int) -> Array:
    """How much an error at each ℓ' counts in the result, from the spectra's sizes in blocks of ℓ.

    The error acts on a spectrum's ripples. So up to lmax it is 0.8, times 1 plus the most that an ℓ
    stands out from its two neighbours, relative to its block. Above, it falls as the spectra do.
    It also grows if one drops tenfold within a block below lmax, or rises tenfold above: lensing
    then moves much power to where there is little. The 1e-250 stands for zero, and avoids 0/0.
    """
    blocks, last = (spectra.shape[1] - 1) // _BLOCK + 1, min(lmax, spectra.shape[1] - 1) // _BLOCK
    sizes, ripple = np.zeros((len(spectra), blocks)), 0.0
    for row, block in np.ndindex(sizes.shape):
        c, largest, total, bend = spectra[row, block * _BLOCK :][:_BLOCK], 1e-250, 1e-250, 0.0
        for value in c:
            largest, total = max(largest, abs(value)), total + abs(value)
        for i in range(min(len(c), lmax + 1 - block * _BLOCK) - 2 if block and row != BB else 0):
            bend = max(bend, abs(c[i] - 2 * c[i + 1] + c[i + 2]))
        sizes[row, block] = largest + (row == BB) * 1e-2 * sizes[EE, block]  # BB is made of EE
        ripple = max(ripple, bend / 2 / (total / len(c)))
    falling, jump = np.zeros(blocks + 1), 10.0
    for size in [each for each in sizes if each.max() > 1e-249]:
        for block in range(blocks - 1, -1, -1):
            share = min(size[block] / size[last], 1)
            falling[block] = max(falling[block], falling[block + 1], share)
            if block > 1:
                drop = size[block - 1] / size[block]
                jump = max(jump, drop * (block <= last), (block >= last) / drop)
    return np.repeat(falling[:-1], _BLOCK) * (0.8 * (1 + ripple) * min(jump / 10, 1e6))


def lensed_spectra(
    unlensed: SpectrumSet,
    pp: Array,
    lmax: int,
    sky: str = "full",
    smooth: bool = False,
    cache: TransformCache | None = None,
) -> SpectrumSet:
    """`cobaya_delens.lens` of checked input: (I + δK) C up to ``lmax``."""
    smooth_for = unlensed.rows if smooth else None
    return Kernel(pp, lmax, unlensed.lmax, sky, smooth_for, cache).lens(unlensed)
