"""Reading a Boltzmann code for ``potential: matter``: its unlensed spectra and its Weyl power.

A code is slow at high ℓ only because of the potential. So it is run no further than the unlensed
spectra matter, and the potential is a Limber integral.
"""

import logging
from abc import abstractmethod
from typing import Any

import numpy as np

from ...base.margins import TAIL_MARGIN, THEORY_CODE_MARGIN, lensing_range
from ...base.spectra import SpectrumSet, resized
from ...base.types import CMB_SPECTRA, Array, Spectra
from ...base.units import T_CMB_MUK, from_firas_muk2, to_dl
from ...errors import InputError, warn
from ...models.extension import extend_spectra, template_for
from ...models.matter_potential import MatterPotential, PowerChanges
from ..support import cobaya_internals
from ..support.serving import in_form_of_get_cl
from .base import Needs, Point, Source
from .getter import Getter

#: The unlensed spectra are computed at least this far, or the code's own potential would not have
#: converged at low L.
_LEAST_LMAX = 2500
#: Above this ℓ, the unlensed spectra are under a hundredth of the lensed ones. Leaving them out
#: from `TAIL_MARGIN` above lmax changes the last lensed multipoles by under 1e-3.
_DIED_AWAY = 7200
#: camb's Cl goes on for up to this many multipoles past what is asked.
_BEYOND_REQUEST = 100
#: The fractional error of the continued TT, if the primordial spectrum is a power law.
_ERROR_OF_CONTINUATION = 0.05
#: In μK², the error of TT that brings a warning. It is a tenth of ACT's errors.
_LARGEST_ERROR = 0.15
_UNCHANGED = PowerChanges(None, None)


def _unlensed_range(lmax: int) -> int:
    """`lensing_range`, but shorter where the unlensed spectra have died away, which saves time."""
    return min(lensing_range(lmax), max(lmax + TAIL_MARGIN, _DIED_AWAY))


class MatterSource(Source):
    """What camb and classy have in common here."""

    is_boltzmann_code = True
    #: The unlensed spectra are computed no further. Lensing gives nearly all the power above.
    last_unlensed = 4000

    def __init__(self, lensed: Any, unlensed: Any) -> None:
        super().__init__(lensed, unlensed)
        if cobaya_internals.changes_only_lensed_spectra(lensed):
            raise InputError(
                f"{lensed.get_name()} has its own get_Cl, which potential: matter would not see. "
                "Make the same change in get_unlensed_Cl, or use potential: current."
            )
        #: What the user set, before any request has added to it.
        self._own_settings = dict(lensed.extra_args)

    def requirements(self, needs: Needs) -> dict[str, Any]:
        last = int(np.clip(needs.lmax + THEORY_CODE_MARGIN, _LEAST_LMAX, self.last_unlensed))
        return {"unlensed_Cl": dict.fromkeys(CMB_SPECTRA, last), **self._requirements_of_matter()}

    @abstractmethod
    def _requirements_of_matter(self) -> dict[str, Any]: ...

    def requirements_to_pass_on(self, product: str, request: dict[str, int]) -> list[Any]:
        """None: a request for the code's lensed spectra would make it slow."""
        return []

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        self._getters = {"unlensed_Cl": Getter(self._unlensed_code, "unlensed_Cl")}
        if cobaya_internals.is_asked_to_lens(self._code):
            log.warning(
                "Another component takes the theory code's own lensed spectra, so the code stays "
                "as slow as without potential: matter. Give PartialLensing provides: [Cl], and "
                "remove any Feed or Delens."
            )
        if costly := self._costly_settings():
            log.warning(
                "potential: matter chooses the code's ranges itself, and these settings undo its "
                "gain: %s. Remove them from the extra_args of %s.",
                ", ".join(costly),
                self._code.get_name(),
            )

    @abstractmethod
    def _costly_settings(self) -> list[str]:
        """Which of the user's settings make the code slow, to no purpose here."""

    @abstractmethod
    def _matter_potential(self, lmax: int) -> MatterPotential: ...

    @abstractmethod
    def _primordial_power(self, ell: Array) -> Array:
        """The scalar power at the wavenumbers that these multipoles see at last scattering."""

    @abstractmethod
    def _acoustic_angle(self) -> float:
        """The angle of the sound horizon at the peak of the visibility, in radians."""

    @abstractmethod
    def _crossed(self) -> Spectra:
        """The code's raw, dimensionless tp and ep from ℓ=0."""

    def _read(self) -> Point:
        given, ratio = self._getters["unlensed_Cl"].read()
        if missing := {"tt", "te", "ee"} - given.keys():
            raise InputError(f"The theory code's unlensed {' and '.join(sorted(missing))} is zero.")
        computed = len(given["tt"]) - 1
        last_served = max(self._needs.lmax, computed) + _BEYOND_REQUEST
        reach = lensing_range(last_served)
        spectra = {name: given.get(name, np.zeros(computed + 1)) for name in CMB_SPECTRA}
        template = template_for(self._acoustic_angle())
        continued = extend_spectra(spectra, _unlensed_range(last_served), template=template)
        unlensed = SpectrumSet.of(continued)
        if self._needs.lmax + THEORY_CODE_MARGIN > computed:
            self._warn_if_continuation_matters(unlensed["tt"], computed)
        matter = self._matter_potential(reach)
        pp = matter.potential(_UNCHANGED, _UNCHANGED.defaults)
        return Point(SpectrumSet.of({}), unlensed, pp, ratio, {}, last_served, matter)

    def _warn_if_continuation_matters(self, tt: Array, computed: int) -> None:
        """The continuation takes the primordial spectrum to go on as it does below."""
        ell = np.arange(computed, self._needs.lmax + THEORY_CODE_MARGIN + 1, 10)
        # A multipole also sees wavenumbers somewhat above its own.
        seen = np.array([0.75 * computed, *(1.1 * ell)])
        logs = np.log(self._primordial_power(np.append(computed, seen)))
        slope = (logs[0] - logs[1]) / np.log(computed / seen[0])
        excess = np.expm1(logs[2:] - logs[0] - slope * np.log(seen[1:] / computed))
        errors = to_dl(tt)[ell] * (np.abs(excess) + _ERROR_OF_CONTINUATION)
        if errors.max() > _LARGEST_ERROR:
            warn(
                "power above the computed range",
                f"The unlensed spectra are computed to ℓ={computed} and continued above. This "
                f"model has so much power there that TT may be {errors.max():.2g} μK² off, at "
                f"ℓ={ell[errors.argmax()]}. To compute further, set {self.lmax_setting}: "
                f"{ell[errors > _LARGEST_ERROR][-1] // 500 * 500 + 1000} under the extra_args of "
                f"{self._code.get_name()}.",
            )

    #: What the code calls its last multipole.
    lmax_setting: str

    def code_cl(self, ell_factor: bool, units: str) -> Spectra:
        """The potential before any change, and its cross spectra, in the form of ``get_Cl``."""
        point = self.point()
        last = point.last_of_code
        raw = {name: T_CMB_MUK * resized(c, last, 0) for name, c in self._crossed().items()}
        unit = from_firas_muk2(units, point.temperature_ratio)
        return in_form_of_get_cl({**raw, "pp": point.pp[: last + 1]}, last, unit, ell_factor)
