"""`Lensed`: the likelihood of a job's lensed spectra and lensing measurements."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..base import checks
from ..base.threads import serial_blas
from ..base.types import Spectra
from ..errors import InputError, warnings_to
from ..files.cache import DiskCache
from ..joint.checks.agreement import overlapping_pairs
from ..joint.job import Job, read_job
from ..joint.lensed import LensedLikelihood, Profile
from ..models.cosmology import default_accuracy, stored_camb_sky
from . import BIBTEX_FILE
from .sources.boltzmann import warn_if_lensing_is_coarse
from .sources.getter import Getter
from .support.cobaya_internals import is_camb, theory_providing
from .support.errors import SetupError, rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains


class Lensed(ResumesOlderChains, Likelihood):
    r"""
    Gaussian likelihood of the lensed CMB spectra and the lensing potential of several
    experiments, with their calibrations profiled \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

    job: Any
    lmax: int | None

    @stops_on_bad_input
    def initialize(self) -> None:
        if not self.job:
            raise InputError("Set job to a YAML file that lists the data, as for `combine`.")
        with warnings_to(self.log.warning):
            job = read_job(self.job)
        self.joint = LensedLikelihood(job)
        for _, _, sentence in overlapping_pairs(self.joint):
            self.log.warning("%s", sentence)
        #: How far the theory is asked for each spectrum, and what stands in above that.
        self._ranges = self.joint.ranges
        self._tails: Spectra = {}
        if self.lmax is not None:
            self._end_at(checks.checked_multipole(self.lmax, "lmax"), job)

    def _end_at(self, lmax: int, job: Job) -> None:
        """Let the fiducial stand in above ``lmax``, and say so if the data depend on that."""
        reach = max(self._ranges.values())
        if lmax >= reach:
            return
        sky = stored_camb_sky(job.fiducial, reach, default_accuracy(reach), DiskCache())
        fiducial = {**sky.lensed, "pp": sky.unlensed["pp"]}
        self._tails = {name: fiducial[name][lmax + 1 :] for name in self._ranges}
        self._ranges = {name: min(end, lmax) for name, end in self._ranges.items()}
        cut = {name: np.where(np.arange(len(c)) <= lmax, c, 0) for name, c in fiducial.items()}
        change = self.joint.bin(fiducial, fiducial["pp"]) - self.joint.bin(cut, cut["pp"])
        if (weight := np.linalg.norm(self.joint.whitened(change))) > 1:
            self.log.warning(
                "The theory ends at ℓ=%d, and the fiducial spectra stand in above. If they are "
                "10%% off, the data move by %.2gσ. Raise lmax, or cut the data with the job's.",
                lmax,
                weight / 10,
            )

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": dict(self._ranges)}

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        code = theory_providing(provider, "Cl")
        if is_camb(code):
            of_cmb = [end for name, end in self._ranges.items() if name != "pp"]
            warn_if_lensing_is_coarse(
                code, max(of_cmb, default=self._ranges.get("pp", 0)), self.log
            )
        self._getter = Getter(code, "Cl")

    def profile(self) -> Profile:
        """χ² at the current point, and the calibrations that give it."""
        given = self._getter.read_spectra()
        spectra = {}
        for name, end in self._ranges.items():
            # With no lensing and no tensors, these two are zero.
            own = given.get(name, np.zeros(end + 1 if name in ("bb", "pp") else 0))
            spectra[name] = np.append(own[: end + 1], self._tails.get(name, ()))
            if len(own) <= end:
                raise SetupError(
                    f"{self._getter.label} has {name} only up to ℓ={len(own) - 1}, and {end} is "
                    "asked for. Use a code that goes further, or give Lensed a lower lmax."
                )
        with serial_blas():  # its idle threads would slow the next step's lensing
            return self.joint.profile(spectra, spectra.get("pp", np.zeros(0)))

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        return -self.profile().chi2 / 2
