"""What the large angles do to one input, and how far that can be trusted."""

import numpy as np

from ..base.types import Array
from ..tables.jit import compiled
from .channels import ROWS
from .envelopes import BLOCK, envelope
from .large_angle import LargeAngleKernel

#: The flat sky's integral ends at θ = π, and reflects there. The doubt is this many times that.
_REFLECTION = 1.5
#: That reflection falls as 1/(ℓ + ℓ'). It is mostly the lowest ℓ', and this stands for them all.
_REFLECTION_FLOOR = 100
#: Below this ℓ the cosines are no guide, and the change is as doubtful as it is large.
_COSINES_FROM = 15


class Ripples:
    """For raw C_ℓ [spectrum, ℓ from 0], in the order of `ROWS`."""

    def __init__(self, kernel: LargeAngleKernel, spectra: Array) -> None:
        self._kernel, self._rows = kernel, np.flatnonzero(np.abs(spectra).max(axis=1))
        self._terms = kernel.terms(spectra[self._rows])
        self._values: dict[float, tuple[Array, Array, Array]] = {}

    def change(self, edge: float) -> Array:
        """δK C from beyond ``edge``, up to lmax."""
        return self._beyond(edge)[0]

    def error(self, edge: float) -> Array:
        """About the most by which `change` is wrong."""
        change, values, doubt = self._beyond(edge)
        count, at_pi = change.shape[1], np.abs(self._terms[0, :, -8:]).max(axis=1)
        return _error(
            self._rows,
            change,
            envelope(doubt, count),
            envelope(values[:, ::-1], count),
            _REFLECTION * self._kernel.flat * at_pi,
            self._kernel.axes.root,
        )

    def _beyond(self, edge: float) -> tuple[Array, Array, Array]:
        if edge not in self._values:
            values, doubt = self._kernel.from_terms(self._terms, edge)
            if self._kernel.flat:
                ell = np.arange(self._kernel.lmax + 1)
                reflection = (-1) ** ell / (np.pi * (ell + _REFLECTION_FLOOR))
                values[:, : len(ell)] -= np.outer(self._terms[0, :, -1].real, reflection)
            change = np.zeros((len(ROWS), self._kernel.lmax + 1))
            change[self._rows] = self._kernel.spectra(values)
            self._values[edge] = change, values, doubt
        return self._values[edge]


@compiled
def _error(
    rows: np.ndarray, change: Array, doubt: Array, negative: Array, at_pi: Array, root: Array
) -> Array:
    """Add the doubt, and what the true kernel reflects at ℓ = 0 and, on the flat sky, at θ = π."""
    error = np.zeros(change.shape)
    for k, row in enumerate(rows):
        for ell in range(change.shape[1]):
            # In the first blocks, the last term below stands for the reflection too.
            reflected = negative[k, ell] * (ell >= 2 * BLOCK) + at_pi[k] / (
                np.pi * (ell + _REFLECTION_FLOOR)
            )
            error[row, ell] = (doubt[k, ell] + reflected) / root[ell]
            error[row, ell] += abs(change[row, ell]) * _COSINES_FROM / max(ell, _COSINES_FROM)
    for ell in range(change.shape[1]):  # E and B mix
        error[1, ell] = error[2, ell] = error[1, ell] + error[2, ell]
    return error
