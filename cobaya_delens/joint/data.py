"""All the data of a job as one vector, and the calibrations that divide its theory."""

from typing import Any, NamedTuple

import numpy as np

from ..bands.bandpowers import Bandpowers
from ..bands.calibration import POLARISATION_CONVENTIONS
from ..bands.covariance import Whitening
from ..base.types import Array, SpectraLike
from .job import CALIBRATIONS, Experiment, Job


class DataKey(NamedTuple):
    """A data set's ``name`` in the job, and its ``kind``: "spectra" or "potential"."""

    name: str
    kind: str


class JointData:
    """The CMB bands in μK², and then the bands of the potential. Data sets are independent."""

    def __init__(self, job: Job) -> None:
        #: Each data set's bandpowers.
        self.data: dict[DataKey, Any] = {
            **{DataKey(name, "spectra"): each.bands for name, each in job.spectra.items()},
            **{DataKey(name, "potential"): each for name, each in job.potentials.items()},
        }
        ends = np.cumsum([0, *(len(each.values) for each in self.data.values())])
        self.rows = {key: np.arange(*ends[i : i + 2]) for i, key in enumerate(self.data)}
        self.values = np.concatenate([each.values for each in self.data.values()])
        self._whitenings = {
            key: Whitening(each.covariance, key.name) for key, each in self.data.items()
        }
        #: The width of the prior on each free calibration, by its name.
        self.calibration_priors = {
            f"{name} {kind}": getattr(each, kind)
            for name, each in job.spectra.items()
            for kind in CALIBRATIONS
            if getattr(each, kind) and each.owners[kind] == name
        }
        #: [row, calibration]: a row's theory is divided by each calibration to this power.
        self.powers = np.zeros((len(self.values), len(self.calibration_priors)))
        for name, each in job.spectra.items():
            self.powers[self.rows[DataKey(name, "spectra")]] = self._powers_of(each)

    def _powers_of(self, experiment: Experiment) -> Array:
        bands = experiment.bands
        names = list(self.calibration_priors)
        powers = np.zeros((len(bands.values), len(names)))
        for spectrum in bands.windows:
            own = (2, 0)
            if experiment.polarisation:
                own = POLARISATION_CONVENTIONS[experiment.convention or "act"][spectrum]
            for kind, power in zip(CALIBRATIONS, own, strict=True):
                if getattr(experiment, kind):
                    column = names.index(f"{experiment.owners[kind]} {kind}")
                    powers[bands.rows(spectrum), column] = power
        return powers

    def divisors(self, calibrations: Array) -> Array:
        """What each row's theory is divided by, for calibrations that are about 1."""
        return np.prod(calibrations**self.powers, axis=1)

    def bin(self, lensed: SpectraLike, pp: Array) -> Array:
        """The expected data with calibrations of 1, for raw, lensed C_ℓ in μK² and raw pp."""
        bands = [
            data.bin(lensed) if isinstance(data, Bandpowers) else data.bin(pp, lensed)
            for data in self.data.values()
        ]
        return np.concatenate(bands)

    def whitened(self, values: Array) -> Array:
        """Rows of the data's errors as independent numbers of unit variance."""
        parts = [whiten(values[self.rows[key]]) for key, whiten in self._whitenings.items()]
        return np.concatenate(parts)
