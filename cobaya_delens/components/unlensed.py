"""`Unlensed`: the likelihood of combined spectra, which needs no lensing from the theory code."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..base import checks
from ..base.spectra import SpectrumSet
from ..base.types import Array
from ..base.units import T_CMB_MUK, to_dl
from ..errors import InputError, warnings_to
from ..joint.storage import load_combined
from ..kernels.operator import lensed_spectra
from . import BIBTEX_FILE
from .sources.getter import Getter
from .support import cobaya_internals as internals
from .support.errors import SetupError, rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains

#: By default the theory is asked for to the last band, and on to where the rest moves the data by
#: this many σ. The fiducial stands in above, and is within a tenth of any theory that fits.
_WEIGHT_ABOVE = 0.3
#: The k η that unlensed spectra need for each ℓ. CAMB 2 goes ten times as far by default, for the
#: potential, which takes five times the memory.
_ETA_K_PER_ELL = 2.6
#: Up to this ℓ, lensing changes these spectra by at most 3%, so the fiducial's may stand in.
_LOW_ELL = 100
_LOW_SPECTRA = ("tt", "te", "ee")


class Unlensed(ResumesOlderChains, Likelihood):
    r"""
    Gaussian likelihood of unlensed CMB spectra, with the lensing potential and the calibrations
    marginalised \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

    data: str | None
    lmax: int | None

    @stops_on_bad_input
    def initialize(self) -> None:
        if not self.data:
            raise InputError("Set data to the .npz that `cobaya-delens combine` wrote.")
        self.combined = load_combined(self.data)
        likelihood = self.combined.likelihood
        self._lmax = max(likelihood.lmax_for(_WEIGHT_ABOVE), int(self.combined.edges.max()))
        if self.lmax is not None:
            self._lmax = min(checks.checked_multipole(self.lmax, "lmax"), likelihood.lmax)
            with warnings_to(self.log.warning):
                self.combined.warn_if_too_short(self._lmax)

    def get_requirements(self) -> dict[str, Any]:
        return {"unlensed_Cl": dict.fromkeys(self.combined.likelihood.response, self._lmax)}

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        code = internals.theory_providing(provider, "unlensed_Cl")
        if internals.is_camb(code):
            self._spare_its_lensing(code)
        self._getter = Getter(code, "unlensed_Cl")

    def _spare_its_lensing(self, camb: Any) -> None:
        """Lensing makes camb several times slower, so it is left on only if something needs it."""
        asked = internals.lensed_requests(camb)
        if asked is None or any(
            n not in _LOW_SPECTRA or end > _LOW_ELL for n, end in asked.items()
        ):
            internals.give_camb_its_lensing(camb)
            if asked:
                self.log.warning(
                    "Another likelihood asks for lensed %s, so camb computes non-linear lensing as "
                    "far as these data reach, and is several times slower. If that likelihood "
                    "needs less, lower lens_potential_accuracy under camb's extra_args.",
                    ", ".join(f"{name} to ℓ={end}" for name, end in asked.items()),
                )
            return
        if asked:
            self.log.info("camb's lensing is off. Up to ℓ=%d, Cl has the fiducial's.", _LOW_ELL)
        internals.spare_camb_its_lensing(camb, _ETA_K_PER_ELL, self._low_ell_lensing())

    def _low_ell_lensing(self) -> Array:
        """What lensing adds to the fiducial, as dimensionless D_ℓ[ℓ from 0, (TT, EE, BB, TE)]."""
        fiducial = self.combined.fiducial
        lensed = lensed_spectra(SpectrumSet.of(fiducial), fiducial["pp"], _LOW_ELL)
        added = [lensed[name] - fiducial[name][: _LOW_ELL + 1] for name in ("tt", "ee", "bb", "te")]
        return np.transpose([to_dl(each) for each in added]) / T_CMB_MUK**2

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        given = self._getter.read_spectra()
        spectra = {}
        for name in self.combined.likelihood.response:
            # What another likelihood makes the code compute beyond lmax must not change ours.
            spectra[name] = given.get(name, np.zeros(self._lmax + 1 if name == "bb" else 0))
            spectra[name] = spectra[name][: self._lmax + 1]
            if len(spectra[name]) <= self._lmax and name != "bb":
                raise SetupError(
                    f"{self._getter.label} has {name} only up to ℓ={len(spectra[name]) - 1}, and "
                    f"{self._lmax} is asked for. Use a code that goes further, or give Unlensed "
                    "a lower lmax."
                )
        return -self.combined.likelihood.chi2(spectra) / 2
