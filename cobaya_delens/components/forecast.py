"""`Forecast`: a mock likelihood for lensed or delensed maps, and their reconstructed potential."""

from dataclasses import replace
from typing import Any

from cobaya.likelihood import Likelihood

from ..base import checks
from ..base.margins import covariance_range
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, LMIN, Array, Spectra
from ..errors import InputError
from ..files.cache import fingerprint
from ..forecast.mock import Bands, MockData, by_multipole, forecast_windows
from ..maps.covariance import band_covariance
from ..maps.survey import Survey
from ..models.cosmology import resolve_parameters
from . import BIBTEX_FILE
from .partial_lensing import PartialLensing
from .support.cobaya_internals import theory_providing
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains

_WHITE_NOISE = ("beam", "noise_t", "noise_p")


class Forecast(ResumesOlderChains, Likelihood):
    r"""
    Likelihood of a mock survey's partially delensed CMB maps \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE
    _later_options = ("lmax_tt", "lmin_pp", "lmax_pp", "own_noise", "covariance", "bin_width")

    fiducial: str | dict | None
    fiducial_A_lens: float | None
    spectra: str | list
    lmin: int
    lmax: int
    lmax_tt: int | None
    lmin_pp: int | None
    lmax_pp: int | None
    fsky: float
    beam: float
    noise_t: float
    noise_p: float | None
    own_noise: bool
    covariance: str
    bin_width: int

    @stops_on_bad_input
    def initialize(self) -> None:
        resolve_parameters(self.fiducial)
        checks.checked_choice(self.covariance, "covariance", ("gaussian", "lensing"))
        self._bin_width = checks.checked_integer(self.bin_width, "bin_width", 1)
        names = checks.checked_names(self.spectra, (*CMB_SPECTRA, "pp"))
        if self.covariance == "gaussian" and "te" in names and not {"tt", "ee"} <= set(names):
            raise InputError(
                "The exact likelihood of te involves tt and ee. Add both to spectra, or use bands "
                "with covariance: lensing."
            )
        #: The first and last ℓ of each spectrum.
        self.ranges = {name: self._range_of(name) for name in names}
        for option in ("lmax_tt", "lmin_pp", "lmax_pp"):
            if getattr(self, option) is not None and option[-2:] not in names:
                raise InputError(f"{option} is set, but spectra has no {option[-2:]}. Add it.")

    def _range_of(self, name: str) -> tuple[int, int]:
        first, last = (
            f"{end}_{name}" if getattr(self, f"{end}_{name}", None) is not None else end
            for end in ("lmin", "lmax")
        )
        lmin = checks.checked_integer(getattr(self, first), first, LMIN)
        return lmin, checks.checked_multipole(getattr(self, last), last, lmin)

    def get_requirements(self) -> dict[str, Any]:
        return {"partially_lensed_Cl": {name: last for name, (_, last) in self.ranges.items()}}

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        theory = theory_providing(provider, "partially_lensed_Cl")
        if not isinstance(theory, PartialLensing):
            raise InputError("partially_lensed_Cl must come from cobaya_delens.PartialLensing.")
        self.theory = theory
        amplitude = self.fiducial_A_lens
        if amplitude is None:
            amplitude = provider.model.parameterization.constant_params().get("A_lens", 1.0)
        #: The A_lens of the mock.
        self.amplitude = checks.checked_number(amplitude, "fiducial_A_lens")
        self._warn_of_two_fiducials()
        self._unlensed = theory.fiducial_sky(provider, self.fiducial).unlensed
        self.survey = self._make_survey()
        self._parts = self.data(theory.case)

    def _make_survey(self) -> Survey:
        survey, pp_noise = self.theory.delensing_survey, None
        white = {name: getattr(self, name) for name in _WHITE_NOISE}
        if survey and not self.own_noise:
            defaults = self.get_defaults()
            for name, value in white.items():
                if value not in (defaults[name], getattr(survey.maps, name)):
                    raise InputError(
                        f"{name} is {value} here, and PartialLensing's survey says otherwise. "
                        "Remove it to use that survey, or set own_noise: True for other maps."
                    )
            self.log.info("The beam and the noise are those of PartialLensing's survey.")
        else:
            ends = [last for name, (_, last) in self.ranges.items() if name != "pp"]
            survey = Survey.white(max(ends, default=LMIN), **white)
        if (
            "pp" in self.ranges
            and (pp_noise := self.theory.maps["delensed"].reconstruction) is None
        ):
            raise InputError(
                "pp as data needs its noise. Give PartialLensing a survey or a noise curve."
            )
        return survey.measuring(self.ranges, self.fsky, pp_noise)

    def _warn_of_two_fiducials(self) -> None:
        own, theirs = (resolve_parameters(each.fiducial) for each in (self, self.theory))
        # Tensors hardly change the reconstruction.
        if self.theory.delensing_survey and {**own, "r": 0} != {**theirs, "r": 0}:
            self.log.warning(
                "The survey's reconstruction noise is that of PartialLensing's fiducial, which is "
                "not this mock's. Give both the same fiducial."
            )

    def mock(self, case: str) -> Spectra:
        """The data's raw C_ℓ without noise, for lensed, delensed or unlensed maps."""
        spectra = {"pp": self.theory.mock_potential(self._unlensed["pp"])}
        if self.ranges.keys() - {"pp"}:
            spectra.update(self.theory.partially_lens(self._unlensed, self.amplitude, case))
        return spectra

    def data(self, case: str) -> list[MockData]:
        """The independent parts of the data, for lensed, delensed or unlensed maps."""
        mock = self.mock(case)
        if self.covariance == "gaussian":
            return by_multipole(self.survey, mock)
        windows = forecast_windows(self.ranges, self._bin_width)
        covariance = self._lensing_covariance(case, mock["pp"], windows)
        return [Bands(windows, covariance / self.survey.fsky, mock)]

    def _lensing_covariance(self, case: str, pp: Array, windows: Any) -> Array:
        lmax = max(last for _, last in self.ranges.values())
        end = covariance_range(lmax) + 1
        sky, pp = (
            SpectrumSet.of({name: self._unlensed[name][:end] for name in CMB_SPECTRA}),
            pp[:end],
        )
        terms = [
            replace(t, slope=self.amplitude * t.slope, blur_slope=self.amplitude * t.blur_slope)
            for t in self.theory.maps[case].terms(sky, self.amplitude * pp)
        ]
        noise = self.survey.noise
        parts = [{**sky, "pp": pp}, noise]
        parts += [{**t.weights, "pp": t.pp, "slope": t.slope, "blur": t.blur_slope} for t in terms]
        description = {
            "kind": f"covariance of the {case} spectra",
            "lmax": lmax,
            "bands": [list(self.ranges.items()), self._bin_width],
            "inputs": [fingerprint(part) for part in parts],
        }
        return self.theory.stored(
            description, lambda: {"covariance": band_covariance(sky, pp, terms, noise, windows)}
        )["covariance"]

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        spectra = self.provider.get_partially_lensed_Cl()
        return -sum(part.chi2(spectra) for part in self._parts) / 2
