"""`Kernel`: δK in C̃ = (I + δK) C, for one potential. All lensing in the package goes through it."""

from functools import cache, cached_property

import numpy as np
from scipy import sparse

from ..base.channels import TO_CHANNELS, TO_ROWS, channel_weights, sources_of
from ..base.checks import is_flat, with_columns
from ..base.deflection import deflection_power, noise_amplification
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet
from ..base.threads import serial_blas
from ..base.types import CHANNELS, Array, Spectra, Windows
from ..transforms.cosines import cosine_grid
from .dense import dense_kernel
from .flat_sky import FlatSky
from .full_sky import FullSky, TransformCache
from .importance import importance_of_multipoles
from .resolution import nodes_needed

#: The error allowed from the rank and from the number of nodes, as a fraction of the spectrum.
TOLERANCE = 1e-7
#: The same with ``smooth=True``.
SMOOTH_TOLERANCE = 1e-4

#: A raw C_L^φφ below this changes no digit of any spectrum.
_NEGLIGIBLE_POTENTIAL = 1e-60
#: Transforming one row of windows takes as long as building this many rows of the whole matrix.
_COST_OF_A_ROW = 8
#: Fewer nodes than this would save no time.
_LEAST_NODES = 2048


@cache
def _keep_freed_memory() -> None:
    """Make the allocator reuse the few MB of each lensing call. New memory would double its time.

    glibc gives freed blocks back to the system unless the program has already freed a larger one.
    So this allocates and frees a block of 32 MB, without ever writing to it.
    """
    np.empty(4_000_000)


class Kernel:
    """δK for one potential. Arrays of spectra are the ``rows`` of a `SpectrumSet`.

    :param pp: Raw C_L^φφ from L=0, which has been checked.
    :param lmax: The last ℓ of the lensed spectra.
    :param lmax_unlensed: The last ℓ' of the unlensed ones.
    :param sky: "full" or "flat".
    :param smooth_for: With these spectra, the kernel is accurate to `SMOOTH_TOLERANCE`, and only
        for spectra that fall above lmax as fast as they do.
    :param cache: Kernels that are all applied to the same spectra, one after another, may share a
        dictionary. It makes all but the first several times faster.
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
        self.pp = pp
        self.lmax = lmax
        self.lmax_unlensed = lmax_unlensed
        self.sky = sky
        self.is_zero = not pp[1:].max() > _NEGLIGIBLE_POTENTIAL
        self._is_flat = is_flat(sky)
        self._smooth_for = smooth_for
        self._cache = cache

    @cached_property
    def _sum(self) -> FullSky | FlatSky:
        """The sum over angles, which is made only when it is first needed."""
        return self._make_sum(self.pp, more_nodes=0)

    def _make_sum(self, pp: Array, more_nodes: int) -> FullSky | FlatSky:
        check_memory(2000 * max(self.lmax_unlensed, len(pp)), f"Lensing to ℓ={self.lmax_unlensed}")
        _keep_freed_memory()
        if self._smooth_for is None or self._is_flat:
            tolerance = TOLERANCE
            importance = None
        else:
            tolerance = SMOOTH_TOLERANCE
            importance = importance_of_multipoles(self._smooth_for, self.lmax)
        nodes = nodes_needed(deflection_power(pp), self.lmax_unlensed, tolerance) + more_nodes
        if self._is_flat:
            return FlatSky(pp, self.lmax, self.lmax_unlensed, reach=nodes)
        grid = cosine_grid(max(nodes, _LEAST_NODES))
        return FullSky(pp, self.lmax, self.lmax_unlensed, grid, tolerance, importance, self._cache)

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
        channels = {} if self.is_zero else self._channels(spectra)
        if not channels:
            return np.zeros((len(CHANNELS), self.lmax + 1))
        to_rows = TO_ROWS[:, [CHANNELS.index(channel) for channel in channels]]
        with serial_blas():
            return to_rows @ self._sum.apply(channels)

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
        rows = windows.shape[0]
        check_memory(5 * rows * self.lmax_unlensed, f"Lensing {rows} bands")
        if self.is_zero:
            return np.zeros((rows, self.lmax_unlensed + 1))
        if rows * _COST_OF_A_ROW > self.lmax:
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
            names = [name for name in windows if channel in channel_weights(name, name)]
            if not names:
                continue
            stacked = sparse.vstack([windows[name] for name in names])
            ends = np.cumsum([windows[name].shape[0] for name in names])
            parts = np.split(self.apply_transpose(channel, stacked), ends[:-1])
            for name, part in zip(names, parts, strict=True):
                for source in sources_of(name):
                    matrices[name, source] += channel_weights(name, source)[channel] * part
        for name, window in windows.items():
            matrices[name, name][:, : self.lmax + 1] += window.toarray()  # the identity's share
        return matrices

    def potential_derivative(self, spectra: Array, windows: Windows) -> Spectra:
        """∂(W C̃)[row]/∂C_L^φφ as [row, L from 0], for the windows on each lensed spectrum."""
        rows = sum(window.shape[0] for window in windows.values())
        check_memory(4 * rows * len(self.pp), f"The derivative of {rows} bands by the potential")
        channels = self._channels(spectra)
        derivatives = {}
        with serial_blas():
            # The windows need more nodes. `Separation` needs a potential that is not exactly zero.
            total = self._make_sum(self.pp + _NEGLIGIBLE_POTENTIAL, more_nodes=self.lmax)
            for name, window in windows.items():
                dense = with_columns(window, self.lmax + 1).toarray()
                derivatives[name] = np.zeros((len(dense), len(self.pp)))
                # EE enters both of its channels with the weight 1. So the weights from EE are those
                # that take the channels to the lensed spectrum.
                source = "ee" if name == "bb" else name
                for channel, weight in channel_weights(name, source).items():
                    if channel in channels:
                        part = total.potential_derivative(channel, channels[channel], dense)
                        derivatives[name] += weight * part
        return derivatives

    def matrix(self, channel: str) -> Array:
        """A new δK[ℓ, ℓ'] of one of `CHANNELS`, in C or Fortran order."""
        rows = self.lmax + 1
        columns = self.lmax_unlensed + 1
        check_memory(2 * rows * columns, f"An exact {rows} × {columns} kernel")
        if self.is_zero:
            return np.zeros((rows, columns))
        if isinstance(self._sum, FlatSky):
            return self._sum.apply_transpose(channel, None)
        with serial_blas():
            return dense_kernel(self._sum, channel)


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
