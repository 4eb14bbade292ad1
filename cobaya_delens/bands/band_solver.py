"""The linear map from lensed bandpowers to unlensed ones.

Bandpowers d = W (I + δK) C do not fix C, so it is written as a model plus one amplitude per
band, C = C_model + H a. The columns of H interpolate linearly in D_ℓ between band centres, and
are zero where no band measures. Solving for a gives the unlensed bandpowers

    x = W C_model + T (d − W (I + δK) C_model),    T = (W H) (W (I + δK) H)⁻¹.

For unbinned spectra W and H only select multipoles, and this is the exact solve with a tail.
T is rebuilt from stored windows, so the form of H is part of the .npz format.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..base.limits import check_memory
from ..base.types import LMIN, Array, Spectra
from ..base.units import dl_factor, remove_factor
from ..kernels.channels import coupling
from ..lensing.engine import KernelEngine
from .bandpowers import Bandpowers
from .wide_bands import TOLERANCE, WideBandKernel, are_wide
from .windows import WING

#: W (I + δK) for each group of bands and each unlensed spectrum that it draws on.
Matrices = dict[tuple[tuple[str, ...], str], Array]


def sources_of(name: str) -> tuple[str, ...]:
    """The unlensed spectra that a lensed one draws on."""
    return ("ee", "bb") if name in ("ee", "bb") else (name,)


def covered(bands: Bandpowers, name: str, length: int) -> np.ndarray:
    """Whether any band of this spectrum measures each ℓ from 0; a window's wings do not."""
    mask = np.zeros(length, dtype=bool)
    if name in bands.windows:
        window = sparse.coo_array(bands.windows[name])
        weights = np.abs(remove_factor(window.data, dl_factor(window.col)))
        peaks = np.zeros(window.shape[0])
        np.maximum.at(peaks, window.row, weights)
        mask[window.col[weights > WING * peaks[window.row]]] = True
    mask[:LMIN] = False
    return mask


def _interpolation(bands: Bandpowers, name: str, length: int) -> sparse.csr_array:
    """H[ℓ from 0, band], which turns offsets in D_ℓ at the band centres into raw C_ℓ."""
    centres = bands.ell[bands.rows(name)]
    ell = np.flatnonzero(covered(bands, name, length))
    position = np.interp(ell, centres, np.arange(len(centres)))
    below = position.astype(int)
    above = np.minimum(below + 1, len(centres) - 1)
    weights = np.concatenate([1 - (position - below), position - below]) / np.tile(
        dl_factor(ell), 2
    )
    indices = np.tile(ell, 2), np.concatenate([below, above])
    return sparse.csr_array((weights, indices), shape=(length, len(centres)))


class BandSolver:
    """T for the windows of ``bands``, and the response to unlensed spectra up to ``lmax``.

    ``model_lmax`` says how long a model `lensed_bands` will be given, which saves time.
    """

    def __init__(
        self,
        bands: Bandpowers,
        pp: Array,
        lmax: int,
        sky: str,
        order: int | None,
        model_lmax: int = 0,
    ) -> None:
        count, reach = len(bands.values), max(lmax, model_lmax)
        check_memory(3 * count**2 + 3 * count * lmax, f"Delensing {count} bands")
        self._bands, self._order, self._length = bands, order, lmax + 1
        self._engine = KernelEngine(pp, bands.lmax, lmax, sky)
        self._wide = WideBandKernel(bands, pp, reach) if are_wide(bands, pp, sky) else None
        #: The spectra that are solved together, each group with its rows of the data.
        self._groups = {
            group: np.r_[tuple(bands.rows(name) for name in group)]
            for group in (
                tuple(other for other in sources_of(name) if other in bands.windows)
                for name in bands.windows
            )
        }

    def lensed_bands(self, unlensed: Spectra) -> Array:
        """W (I + δK) C, for equally long raw C_ℓ that end anywhere beyond the windows."""
        if (result := self._as_wide_bands(unlensed, TOLERANCE)) is not None:
            return result
        change = self._engine.correction(unlensed, self._bands.windows)
        return self._bands.bin(unlensed) + self._bands.bin(change)

    def lensed_bands_within(self, unlensed: Spectra, tolerance: float = TOLERANCE) -> Array:
        """`lensed_bands` of the part of the spectra up to lmax, to ``tolerance`` of the errors."""
        within = {name: values[: self._length] for name, values in unlensed.items()}
        result = self._as_wide_bands(within, tolerance)
        return self._product(self._lensed_windows, within) if result is None else result

    def _as_wide_bands(self, unlensed: Spectra, tolerance: float) -> Array | None:
        if not self._wide or max(map(len, unlensed.values())) > self._wide.lmax_unlensed + 1:
            return None
        large = self._wide.large_angles(unlensed, tolerance)
        return None if large is None else large + self._product(self._wide_windows, unlensed)

    def _product(self, matrices: Matrices, unlensed: Spectra) -> Array:
        result = np.zeros(len(self._bands.values))
        for (group, source), matrix in matrices.items():
            result[self._groups[group]] += matrix[:, : len(unlensed[source])] @ unlensed[source]
        return result

    def apply(self, values: Array) -> Array:
        """T times a vector or matrix whose first axis runs over the bands."""
        result = np.empty_like(values)
        for group, rows in self._groups.items():
            result[rows] = self._inverses[group] @ values[rows]
        return result

    def propagate(self, covariance: Array) -> Array:
        """T Σ Tᵀ, passing over the blocks of uncorrelated spectra."""
        result = np.zeros_like(covariance)
        groups = list(self._groups.items())
        for index, (left, rows) in enumerate(groups):
            for right, columns in groups[: index + 1]:
                if (block := covariance[np.ix_(rows, columns)]).any():
                    block = self._inverses[left] @ block @ self._inverses[right].T
                    if left == right:
                        block = (block + block.T) / 2
                    result[np.ix_(rows, columns)] = block
                    result[np.ix_(columns, rows)] = block.T
        return result

    @cached_property
    def _lensed_windows(self) -> Matrices:
        return self._matrices(self._engine.binned)

    @cached_property
    def _wide_windows(self) -> Matrices:
        """`_lensed_windows` without the large angles."""
        return self._matrices(self._wide.small_angles) if self._wide else {}

    def _matrices(self, binned_kernel: Callable[[str, sparse.csr_array], Array]) -> Matrices:
        blocks = {}
        for name, window in self._bands.windows.items():
            binned = {c: binned_kernel(c, window) for c in coupling(name, name)}
            for source in sources_of(name):
                block = np.sum([w * binned[c] for c, w in coupling(name, source).items()], axis=0)
                if source == name:
                    block[:, : window.shape[1]] += window.toarray()
                blocks[name, source] = block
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
            lensed = self._lensed_shapes(shapes)
            if self._order is None:
                inverses[group] = linalg.solve(lensed.T, unlensed.T).T
            else:
                identity = inverse = np.identity(len(lensed))
                change = linalg.solve(unlensed.T, lensed.T).T - identity
                for _ in range(self._order):
                    inverse = identity - change @ inverse
                inverses[group] = inverse
        return inverses

    def _lensed_shapes(self, shapes: dict[str, sparse.csr_array]) -> Array:
        """W (I + δK) H for the spectra of one group."""

        def product(matrices: Matrices) -> Array:
            parts = (matrices[tuple(shapes), n][:, : self._length] @ h for n, h in shapes.items())
            return np.hstack(list(parts))

        if self._wide:
            large = [self._wide.large_angles_of_shapes(name, h) for name, h in shapes.items()]
            if all(part is not None for part in large):
                return product(self._wide_windows) + linalg.block_diag(*large)
        return product(self._lensed_windows)
