"""Delensing again and again with one potential and tail, as a chain does.

Each matrix is held as its diagonal, and the rest in single precision, with sums in double. That
halves the memory of every process, and moves the result by about 1e-8 of the lensed spectrum.
"""

from collections.abc import Collection

import numpy as np
from scipy.linalg import lapack

from ..base.types import Array, Arrays, Spectra, SpectraLike
from ..kernels.channels import from_systems, systems_of, to_systems
from ..kernels.direct import check_dense_memory
from ..tables.jit import compiled
from . import physics
from .engine import KernelEngine


@compiled
def _product(diagonal: Array, rest: np.ndarray, values: Array) -> Array:
    result = diagonal * values
    for row in range(len(result)):
        total = 0.0
        for column in range(len(values)):
            total += rest[row, column] * values[column]
        result[row] += total
    return result


class FixedDelenser:
    """`LensingKernel.delens` for the named spectra, with all but the last product done once."""

    def __init__(
        self, engine: KernelEngine, names: Collection[str], tail: SpectraLike, order: int | None
    ) -> None:
        self._engine, self._order = engine, order
        check_dense_memory(engine.lmax, engine.lmax, 2)
        engine.warn_if_ill_posed()
        nothing = {name: np.zeros(engine.lmax + 1) for name in names}
        above = physics.checked_tail(tail, nothing, engine.lmax)
        self._leak = engine.correction(above, names)
        self._matrices = {system: self._matrix(system) for system in systems_of(names)}

    def _matrix(self, system: str) -> Arrays:
        """(I + δK)⁻¹, or δK for the paper's series."""

        def build() -> Arrays:
            if self._order is None:
                lu, pivots = self._engine.factorise(system)
                workspace = int(lapack.dgetri_lwork(len(lu))[0])
                matrix = lapack.dgetri(lu, pivots, workspace, overwrite_lu=True)[0].T
            else:
                matrix = self._engine.build(system, self._engine.lmax)
            diagonal = np.diagonal(matrix).copy()
            np.fill_diagonal(matrix, 0)
            return {"diagonal": diagonal, "rest": matrix.astype(np.float32, order="C")}

        form = "inverse" if self._order is None else "series kernel"
        return self._engine.kept(form, system, self._engine.lmax, build)

    def delens(self, lensed: SpectraLike) -> Spectra:
        """Raw C_ℓ for ℓ = 0 … lmax, from lensed ones that reach at least that far."""
        spectra = physics.lensed_to_lmax(lensed, self._engine.lmax)
        solved = {}
        for system, values in to_systems({n: spectra[n] - self._leak[n] for n in spectra}).items():
            matrix = self._matrices[system]["diagonal"], self._matrices[system]["rest"]
            solved[system] = _product(*matrix, values) if self._order is None else values
            for _ in range(self._order or 0):
                solved[system] = values - _product(*matrix, solved[system])
        return from_systems(solved)
