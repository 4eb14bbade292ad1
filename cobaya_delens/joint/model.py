"""The model of all the data of a job, for unlensed spectra C and nuisance parameters θ.

    CMB bands:        W K(φ) C / g
    lensing bands:    those of the potential, with any linear response to K(φ) C

K(φ) = I + δK is lensing by the fiducial potential times exp(spline through φ). θ lists φ, which is
ln A at each node, and then each free calibration less 1. So every prior is centred on θ = 0.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..bands.bandpowers import Bandpowers
from ..base import physics
from ..base.checks import with_columns
from ..base.limits import check_memory
from ..base.margins import BB_CONVERGED_LMAX, TAIL_MARGIN
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, Array
from ..kernels.operator import Kernel, lensed_spectra
from ..models.free_potential import FreePotential
from .data import JointData
from .job import Job

#: The step of the derivatives by θ. The model's rounding is 1e-9, and its curvature of order 1.
_STEP = 1e-4


class RowBlock(NamedTuple):
    """The data's ``rows`` that depend on one spectrum, and ∂(row)/∂C_ℓ as [row, ℓ from 0]."""

    rows: np.ndarray
    matrix: Any


#: R, as a block for each unlensed spectrum.
UnlensedResponse = dict[str, RowBlock]


def fiducial_lmax(job: Job) -> int:
    """How far CAMB must run for a job."""
    ends = [each.bands.lmax + TAIL_MARGIN for each in job.spectra.values()]
    return max(*ends, BB_CONVERGED_LMAX, *(each.reach for each in job.potentials.values()))


class JointModel(JointData):
    """The data, and what C and θ predict for them. ``pp`` is the raw fiducial potential."""

    def __init__(self, job: Job, pp: Array) -> None:
        sets: list[Any] = [*(each.bands for each in job.spectra.values()), *job.potentials.values()]
        count = sum(len(each.values) for each in sets)
        check_memory(6 * count**2 + 4 * count * len(pp), f"Combining {count} bands")
        super().__init__(job)
        self._job = job
        self._pp = pp
        self._free = FreePotential(job.nodes)
        #: The width of each parameter's prior, by its name.
        self.priors = {f"lnA({node:g})": job.node_prior for node in job.nodes}
        self.priors.update(self.calibration_priors)
        self._windows = self._windows_on_lensed_spectra()
        #: The last lensed multipole that any row depends on.
        self.lmax = max(block.matrix.shape[1] for block in self._windows.values()) - 1

    def _windows_on_lensed_spectra(self) -> dict[str, RowBlock]:
        parts: dict[str, list[RowBlock]] = {name: [] for name in CMB_SPECTRA}
        for key, data in self.data.items():
            if isinstance(data, Bandpowers):
                for name, window in data.windows.items():
                    parts[name].append(RowBlock(self.rows[key][data.rows(name)], window))
            elif data.response:
                for name in data.response.matrices.keys() - {"pp"}:
                    parts[name].append(RowBlock(self.rows[key], data.response.matrices[name]))
        windows = {}
        for name, blocks in parts.items():
            if not blocks:
                continue
            length = max(block.matrix.shape[1] for block in blocks)
            stack = sparse.vstack([with_columns(block.matrix, length) for block in blocks])
            rows = np.concatenate([block.rows for block in blocks])
            windows[name] = RowBlock(rows, sparse.csr_array(stack))
        return windows

    def potential(self, theta: Array) -> Array:
        """Raw C_L^φφ from L=0."""
        pp = self._free.apply(self._pp, 1.0, list(theta[: len(self._job.nodes)]))
        return physics.checked_potential(pp, self.lmax)

    def _divisors(self, theta: Array) -> Array:
        """g for each row."""
        return self.divisors(1 + theta[len(self._job.nodes) :])

    def predict(self, theta: Array, unlensed: SpectrumSet) -> Array:
        """The expected data."""
        pp = self.potential(theta)
        lensed = lensed_spectra(unlensed, pp, self.lmax)
        return self.bin(lensed, pp) / self._divisors(theta)

    def jacobian(self, theta: Array, unlensed: SpectrumSet, prediction: Array) -> Array:
        """∂(data)/∂θ as [row, parameter], given the ``prediction`` at θ."""
        changes = np.zeros((len(prediction), len(theta)))
        for index, moved in enumerate(theta + _STEP * np.identity(len(theta))):
            if index < len(self._job.nodes):
                changes[:, index] = self.predict(moved, unlensed) - prediction
            else:
                changes[:, index] = prediction * (self._divisors(theta) / self._divisors(moved) - 1)
        return changes / _STEP

    def response(self, theta: Array, lmax_unlensed: int) -> UnlensedResponse:
        """∂(data)/∂C, which is W K(φ)/g: the model is linear in C."""
        kernel = Kernel(self.potential(theta), self.lmax, lmax_unlensed)
        factors = self._divisors(theta)
        parts: dict[str, list[RowBlock]] = {}
        windows = {name: block.matrix for name, block in self._windows.items()}
        for (name, source), matrix in kernel.response(windows).items():
            rows = self._windows[name].rows
            parts.setdefault(source, []).append(RowBlock(rows, matrix / factors[rows, None]))
        response = {}
        for source, blocks in parts.items():
            rows = np.unique(np.concatenate([block.rows for block in blocks]))
            total = np.zeros((len(rows), lmax_unlensed + 1))
            for block in blocks:
                total[np.searchsorted(rows, block.rows)] += block.matrix
            response[source] = RowBlock(rows, total)
        return response


def applied(response: UnlensedResponse, changes: Mapping[str, Any], count: int) -> Array:
    """What changes of C do to ``count`` rows of data. Each is [ℓ from 0], or [ℓ, change]."""
    total: Any = 0.0
    for name, change in changes.items():
        moved = np.zeros((count, *change.shape[1:]))
        if name in response:
            rows, matrix = response[name]
            moved[rows] = matrix[:, : change.shape[0]] @ change[: matrix.shape[1]]
        total = total + moved
    return total
