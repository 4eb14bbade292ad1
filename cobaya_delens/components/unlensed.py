"""`Unlensed`: the likelihood of combined spectra, which needs no lensing from the theory code."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..base import checks
from ..errors import InputError, warnings_to
from ..joint.storage import load_combined
from . import BIBTEX_FILE
from .sources.getter import Getter
from .support.cobaya_internals import is_camb, spare_camb_its_lensing, theory_providing
from .support.errors import SetupError, rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains

#: By default the theory is asked for to the last band, and on to where the rest moves the data by
#: this many σ. The fiducial stands in above, and is within a tenth of any theory that fits.
_WEIGHT_ABOVE = 0.3
#: The k η that unlensed spectra need for each ℓ. CAMB 2 goes ten times as far by default, for the
#: potential, which takes five times the memory.
_ETA_K_PER_ELL = 2.6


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
        code = theory_providing(provider, "unlensed_Cl")
        if is_camb(code):
            spare_camb_its_lensing(code, _ETA_K_PER_ELL)
        self._getter = Getter(code, "unlensed_Cl")

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        given, spectra = self._getter.read_spectra(), {}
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
