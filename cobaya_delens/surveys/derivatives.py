"""How bands of lensed or delensed spectra respond to the potential and to the unlensed spectra.

Lensing is an integral over angle of a function of σ²(β) and A₂(β), and those are linear in
C_L^φφ. So the chain rule at each angle gives the response to every L in one pass.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.limits import check_memory
from ..base.types import CHANNELS, LMIN, Array, Spectra
from ..kernels.channels import to_channels
from ..kernels.factors import Factors, deflection_power
from ..tables.jit import LANES
from ..tables.quadrature import Grid, all_angles
from ..tables.wigner_sums import wigner_table
from .delensed_maps import Term

#: Rows W[band, ℓ from 0] for each spectrum.
Windows = Mapping[str, sparse.csr_array]

#: The sign of each spectrum in the channels that hold it.
_SIGNS = {
    "tt": {"tt": 1},
    "te": {"te": 1},
    "ee": {"plus": 1, "minus": 1},
    "bb": {"plus": 1, "minus": -1},
}
_SPINS = {"tt": (0, 0), "te": (2, 0), "plus": (2, 2), "minus": (2, -2)}

#: Nodes on each side of π/2 that are held at a time.
_BLOCK = 7 * LANES
#: The step in σ² and A₂, in radians². Truncation and rounding each leave 1e-4 at ℓ = 5000.
_STEP = 1e-11


@dataclass(frozen=True, eq=False)
class Derivatives:
    """J[a] = ∂(band of a)/∂C_L^φφ, and U[a, x] = ∂(band of a)/∂(unlensed C_ℓ^x), from L, ℓ = 0.

    ``single`` is U again, for raw C_ℓ at single multipoles in place of bands.
    """

    potential: dict[str, Array]
    unlensed: dict[tuple[str, str], Array]
    single: dict[tuple[str, str], Array]


def band_derivatives(
    unlensed: Spectra, pp: Array, terms: list[Term], windows: Windows, multipoles: np.ndarray
) -> Derivatives:
    """The derivatives of the sum of ``terms``, on a sky with ``pp``, with the filters frozen."""
    length = len(next(iter(unlensed.values())))
    lmax = max(window.shape[1] for window in windows.values()) - 1
    picks = sparse.csr_array(sparse.identity(lmax + 1))[multipoles]
    rows = {
        name: sparse.csr_array(sparse.vstack([widened(window, lmax + 1), picks]))
        for name, window in windows.items()
    }
    count = sum(window.shape[0] for window in rows.values())
    check_memory(4 * (count + 2 * _BLOCK) * (length + len(pp)), f"A covariance of {count} bands")
    potential = {name: np.zeros((window.shape[0], len(pp))) for name, window in windows.items()}
    kernels = {(a, c): np.zeros((rows[a].shape[0], length)) for a in rows for c in _SIGNS[a]}

    if acting := [term for term in terms if np.any(term.slope) or term.pp.any()]:
        grid = all_angles(lmax + length + len(pp), False)
        correlations = [
            Factors.of(term.pp, grid).correlations + np.array([[term.blur], [0]]) for term in acting
        ]
        for nodes in _mirrored_blocks(len(grid.angles)):
            block = _Block(grid[nodes], rows, len(pp) - 1)
            block.add(unlensed, acting, [c[:, nodes] for c in correlations], potential, kernels)

    bands, single = {}, {}
    for a, window in windows.items():
        potential[a] *= deflection_power(np.ones(len(pp)))
        for x in (x for x in unlensed if _SIGNS[x].keys() == _SIGNS[a].keys()):
            matrix = sum(sign * kernels[a, channel] for channel, sign in _SIGNS[x].items())
            if x == a:
                kept = sum(term.weights[a] for term in terms)
                matrix += widened(rows[a], length).toarray() * kept
            bands[a, x], single[a, x] = np.split(np.asarray(matrix), [window.shape[0]])
    return Derivatives(potential, bands, single)


def widened(window: sparse.csr_array, columns: int) -> sparse.csr_array:
    """``window`` with zeros up to this many columns."""
    parts = window.data, window.indices, window.indptr
    return sparse.csr_array(parts, shape=(window.shape[0], columns))


def _mirrored_blocks(count: int) -> Iterator[np.ndarray]:
    """Nodes below π/2, followed by their mirror images in the same order."""
    for first in range(0, count // 2, _BLOCK):
        near = np.arange(first, min(first + _BLOCK, count // 2))
        yield np.concatenate([near, count - 1 - near])


class _Block:
    """The functions of ℓ and L on some of the nodes, and those nodes' share of the integrals."""

    def __init__(self, grid: Grid, rows: Windows, last: int) -> None:
        self._grid = grid
        near = grid.angles[: len(grid.angles) // 2]
        self._deflection = np.hstack([wigner_table(1, n, near, last) for n in (1, -1)])
        self._outer = {}
        lmax = next(iter(rows.values())).shape[1] - 1
        parity = (-1.0) ** np.arange(lmax + 1)[:, None]
        for channel in {channel for name in rows for channel in _SIGNS[name]}:
            m, n = _SPINS[channel]
            own = wigner_table(m, n, near, lmax)
            table = np.hstack([own, parity * (wigner_table(m, -n, near, lmax) if n else own)])
            table[:LMIN] = 0
            for name in (name for name in rows if channel in _SIGNS[name]):
                share = _SIGNS[name][channel] / len(_SIGNS[name])
                self._outer[name, channel] = rows[name] @ table * (share * grid.weights)

    def add(
        self,
        unlensed: Spectra,
        terms: list[Term],
        correlations: list[Array],
        potential: dict[str, Array],
        kernels: dict[tuple[str, str], Array],
    ) -> None:
        """Add to J, still without each L's deflection power, and to each channel's δK."""
        slopes: list[dict[str, Array]] = [{} for _ in terms]
        for channel in {channel for _, channel in self._outer}:
            name = channel if channel in unlensed else "ee"
            length = len(unlensed[name])
            inner, table = np.zeros((2, length, len(self._grid.angles)))
            for term, values, slope in zip(terms, correlations, slopes, strict=True):
                filtered = {key: unlensed[key] * term.weights[key] for key in unlensed}
                spectrum = to_channels(filtered)[CHANNELS.index(channel)]
                moved = [
                    spectrum @ self._filled(table, values + step[:, None], channel)
                    for step in _STEP * np.identity(2)
                ]
                unmoved = spectrum @ self._filled(table, values, channel)
                slope[channel] = (np.array(moved) - unmoved) / _STEP
                table *= np.reshape(term.weights[name], (-1, 1))
                inner += table
            for key in (key for key in kernels if key[1] == channel):
                kernels[key] += self._outer[key] @ inner.T
        for term, slope in zip(terms, slopes, strict=True):
            for name, total in potential.items():
                by_node = sum(
                    self._outer[name, channel][: len(total)] * slope[channel][:, None]
                    for channel in _SIGNS[name]
                )
                self._add_chain_rule(total, term, *np.asarray(by_node))

    def _filled(self, table: Array, correlations: Array, channel: str) -> Array:
        """``table[ℓ', node]``, once it holds the channel's inner factor for these σ² and A₂."""
        Factors(self._grid, np.ascontiguousarray(correlations)).tabulate_inner(channel, table)
        return table

    def _add_chain_rule(self, total: Array, term: Term, by_sigma: Array, by_a: Array) -> None:
        """Each L adds its power times 1 − d^L_11 to σ², and times d^L_{1,−1} to A₂."""
        slope = np.broadcast_to(term.slope, total.shape[1])
        total += np.outer(by_sigma.sum(axis=1), slope + term.blur_slope)
        (sigma_near, sigma_far), (a_near, a_far) = np.hsplit(by_sigma, 2), np.hsplit(by_a, 2)
        # Beyond π/2 the two functions change places, with the sign (−1)^{L+1}.
        for first, sign in ((0, -1), (1, 1)):
            folded = np.hstack([sign * a_far - sigma_near, a_near - sign * sigma_far])
            total[:, first::2] += folded @ self._deflection[first::2].T * slope[first::2]
