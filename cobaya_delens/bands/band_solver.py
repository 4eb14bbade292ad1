"""The linear map from lensed bandpowers to unlensed ones.

Bandpowers d = W (I + δK) C do not fix C, so it is written as a model plus one amplitude per
band, C = C_model + H a. The columns of H interpolate linearly in D_ℓ between band centres, and
are zero where no band measures. Solving for a gives the unlensed bandpowers

    x = W C_model + T (d − W (I + δK) C_model),    T = (W H) (W (I + δK) H)⁻¹.

For unbinned spectra W and H only select multipoles, and this is the exact solve with a tail.
Each patch of sky has its own amplitudes, so T does not mix patches.
T is rebuilt from stored windows, so the form of H is part of the .npz format.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..base.channels import sources_of
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet
from ..base.types import LMIN, Array, SpectraLike
from ..base.units import dl_factor, remove_factor
from ..kernels.operator import Kernel, lensed_spectra
from ..lensing.solver import neumann_series
from .bandpowers import Bandpowers
from .windows import WING

#: W (I + δK) for each group of bands and each unlensed spectrum that it depends on.
Matrices = dict[tuple[tuple[str, ...], str], Array]


def is_measured(bands: Bandpowers, name: str, patch: str, length: int) -> np.ndarray:
    """Whether a band of this spectrum and patch measures each ℓ from 0. Wings do not count."""
    mask = np.zeros(length, dtype=bool)
    for spectrum, own_patch, rows in bands.parts():
        if spectrum != name or own_patch != patch:
            continue
        window = sparse.coo_array(bands.windows[name][rows - bands.rows(name).start, :])
        weights = np.abs(remove_factor(window.data, dl_factor(window.col)))
        peaks = np.zeros(window.shape[0])
        np.maximum.at(peaks, window.row, weights)
        mask[window.col[weights > WING * peaks[window.row]]] = True
    mask[:LMIN] = False
    return mask


def _interpolation(bands: Bandpowers, name: str, length: int) -> sparse.csr_array:
    """H[ℓ from 0, band], which turns offsets in D_ℓ at the band centres into raw C_ℓ."""
    total = sparse.csr_array((length, bands.windows[name].shape[0]))
    for spectrum, patch, rows in bands.parts():
        if spectrum != name:
            continue
        ell = np.flatnonzero(is_measured(bands, name, patch, length))
        below, above_share = np.divmod(np.interp(ell, bands.ell[rows], np.arange(len(rows))), 1)
        neighbours = np.append(below, np.minimum(below + 1, len(rows) - 1)).astype(int)
        weights = np.append(1 - above_share, above_share) / np.tile(dl_factor(ell), 2)
        indices = np.tile(ell, 2), rows[neighbours] - bands.rows(name).start
        total += sparse.csr_array((weights, indices), shape=total.shape)
    return total


class BandSolver:
    """T for the windows of ``bands``, and the response to unlensed spectra up to ``lmax``."""

    def __init__(
        self, bands: Bandpowers, pp: Array, lmax: int, sky: str, order: int | None
    ) -> None:
        count = len(bands.values)
        check_memory(3 * count**2 + 3 * count * lmax, f"Delensing {count} bands")
        self._bands = bands
        self._order = order
        self._length = lmax + 1
        self._kernel = Kernel(pp, bands.lmax, lmax, sky)
        #: The spectra that are solved together, each group with its rows of the data.
        self._groups: dict[tuple[str, ...], np.ndarray] = {}
        for name in bands.windows:
            group = tuple(other for other in sources_of(name) if other in bands.windows)
            self._groups[group] = np.r_[tuple(bands.rows(other) for other in group)]

    def lensed_bands(self, unlensed: SpectrumSet) -> Array:
        """W (I + δK) C, for raw C_ℓ that end anywhere beyond the windows."""
        kernel = self._kernel
        return self._bands.bin(lensed_spectra(unlensed, kernel.pp, kernel.lmax, kernel.sky))

    def lensed_bands_to_lmax(self, unlensed: SpectraLike) -> Array:
        """`lensed_bands` of the part of the spectra up to lmax, which is one matrix product."""
        result = np.zeros(len(self._bands.values))
        for (group, source), matrix in self._lensed_windows.items():
            result[self._groups[group]] += matrix @ unlensed[source][: self._length]
        return result

    def apply(self, values: Array) -> Array:
        """T times a vector or matrix whose first axis runs over the bands."""
        result = np.empty_like(values)
        for group, rows in self._groups.items():
            result[rows] = self._inverses[group] @ values[rows]
        return result

    def propagate(self, covariance: Array) -> Array:
        """T Σ Tᵀ, skipping the blocks of Σ that are zero."""
        result = np.zeros_like(covariance)
        groups = list(self._groups.items())
        for index, (left, rows) in enumerate(groups):
            for right, columns in groups[: index + 1]:
                block = covariance[np.ix_(rows, columns)]
                if block.any():
                    block = self._inverses[left] @ block @ self._inverses[right].T
                    if left == right:
                        block = (block + block.T) / 2
                    result[np.ix_(rows, columns)] = block
                    result[np.ix_(columns, rows)] = block.T
        return result

    @cached_property
    def _lensed_windows(self) -> Matrices:
        blocks = self._kernel.response(self._bands.windows)
        return {
            (group, source): np.vstack([blocks.pop((name, source)) for name in group])
            for group in self._groups
            for source in sources_of(group[0])
        }

    @cached_property
    def _inverses(self) -> dict[tuple[str, ...], Array]:
        """T for each group."""
        inverses = {}
        for group in self._groups:
            shapes = {name: _interpolation(self._bands, name, self._length) for name in group}
            windows = [self._bands.windows[name] for name in group]
            unlensed = sparse.block_diag(
                [w @ h[: w.shape[1], :] for w, h in zip(windows, shapes.values(), strict=True)]
            ).toarray()
            lensed = np.hstack([self._lensed_windows[group, n] @ h for n, h in shapes.items()])
            if self._bands.patches is not None:
                patches = self._bands.patches[self._groups[group]]
                is_same_patch = patches[:, None] == patches
                lensed = np.where(is_same_patch, lensed, 0)
                unlensed = np.where(is_same_patch, unlensed, 0)
            if self._order is None:
                inverses[group] = linalg.solve(lensed.T, unlensed.T).T
            else:
                identity = np.identity(len(lensed))
                change = linalg.solve(unlensed.T, lensed.T).T - identity
                inverses[group] = neumann_series(change.__matmul__, identity, self._order)
        return inverses
