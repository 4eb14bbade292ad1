"""`Forecast`: a mock likelihood for lensed or delensed maps, and their reconstructed potential."""

from collections.abc import Mapping
from typing import Any

from cobaya.likelihood import Likelihood

from ..base import checks
from ..base.types import CMB_SPECTRA, LMIN, Array, Spectra
from ..errors import InputError
from ..forecast.mock import MockData
from ..forecast.patch import Patch, check_size_of_bands
from ..forecast.unmodelled import unmodelled_spectra
from ..maps.cases import Delensing, Maps, ResidualLensing
from ..maps.survey import Survey
from ..models.cosmology import resolve_parameters
from . import BIBTEX_FILE
from .common.mock import Mock
from .support.cobaya_internals import may_change_on_resume
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import FOREGROUNDS_CORRECTED, ResumesOlderChains
from .support.setups import LensingSetup

_WHITE_NOISE = ("beam", "noise_t", "noise_p")


@may_change_on_resume("stated_noise")
class Forecast(ResumesOlderChains, Likelihood):
    r"""
    Likelihood of a mock survey's partially delensed CMB maps \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE
    _later_options = (
        *("lmax_tt", "lmin_pp", "lmax_pp", "own_noise", "covariance", "bin_width"),
        *("survey", "efficiency", "maps", "unmodelled"),
    )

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
    survey: dict | str | None
    efficiency: str | float | list | None
    maps: dict | str | None
    unmodelled: dict | None
    #: Which options of the white noise the user wrote. It is not for the user to set.
    stated_noise: list

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        """Only here can a white noise that the user wrote be told from an equal default."""
        defaults = super().get_modified_defaults(defaults, input_options)
        given = input_options or {}
        stated = [name for name in _WHITE_NOISE if name in given]
        # A chain's updated.yaml has all the defaults written out, and is known by its version.
        if stated and "version" not in given:
            defaults["stated_noise"] = stated
        return defaults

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
        if self.covariance == "lensing":
            check_size_of_bands(self.ranges, self._bin_width)
        if self.survey is not None and self.efficiency is not None:
            raise InputError("survey and efficiency each fix what is delensed; give one.")
        self._own_survey = None if self.survey is None else Survey.from_options(self.survey)
        self._own_maps = None if self.maps is None else Survey.of_maps(self.maps)

    def _range_of(self, name: str) -> tuple[int, int]:
        first, last = (
            f"{end}_{name}" if getattr(self, f"{end}_{name}", None) is not None else end
            for end in ("lmin", "lmax")
        )
        lmin = checks.checked_integer(getattr(self, first), first, LMIN)
        return lmin, checks.checked_multipole(getattr(self, last), last, lmin)

    def get_requirements(self) -> dict[str, Any]:
        ends = {name: last for name, (_, last) in self.ranges.items()}
        return {"partially_lensed_Cl": ends, "lensing_setup": None, "sky_to_lens": None}

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        setup: LensingSetup = provider.get_lensing_setup()
        parameters = provider.model.parameterization
        amplitude = self.fiducial_A_lens
        if amplitude is None:
            amplitude = parameters.constant_params().get("A_lens", 1.0)
        amplitude = checks.checked_number(amplitude, "fiducial_A_lens")
        delensing = self._delensing(setup)
        observed = self._observed_survey(setup, delensing)
        unmodelled = unmodelled_spectra(self.unmodelled, observed)
        mock = setup.mock(self.fiducial, amplitude)
        #: The true value of each sampled parameter.
        self.truth = mock.parameters
        #: The survey, its mock and their covariance.
        self.patch = Patch(
            self.get_name(),
            observed,
            delensing,
            mock.sky,
            unmodelled,
            self.covariance,
            self._bin_width,
            setup.store,
        )
        _ = self.patch.sampled_data  # an error in them must stop the run now
        self._warn_of_mismatches(setup, mock)
        self._warn_of_corrections(setup, mock)
        if "r" in parameters.input_params().keys() - parameters.constant_params().keys():
            for caution in self.patch.cautions_about_r():
                self.log.warning("%s", caution)

    def _delensing(self, setup: LensingSetup) -> Delensing:
        if self._own_survey is not None:
            return setup.delensing_by(self._own_survey)
        if self.efficiency is not None:
            return Delensing.of(ResidualLensing(self.efficiency))
        return setup.delensing

    def _observed_survey(self, setup: LensingSetup, delensing: Delensing) -> Survey:
        """The maps' noise and the spectra that are measured."""
        # This patch's own efficiency replaces only the delensing, and leaves all noise as it is.
        with_noise = setup.delensing if self._own_survey is None else delensing
        survey = self._own_maps or (None if self.own_noise else with_noise.survey)
        if survey is None:
            ends = [last for name, (_, last) in self.ranges.items() if name != "pp"]
            white = {name: getattr(self, name) for name in _WHITE_NOISE}
            survey = Survey.white(max(ends, default=LMIN), **white)
        else:
            self._refuse_unused_noise(self.maps or self.survey or setup.survey)
        if survey is with_noise.survey:
            self.log.info("The beam and the noise are those of the survey.")
        pp_noise = None
        if "pp" in self.ranges and (pp_noise := with_noise.maps["delensed"].pp_noise) is None:
            raise InputError(
                "pp as data needs its noise. Give PartialLensing a noise curve, or a survey that "
                "reconstructs the potential, in place of any efficiency."
            )
        return survey.measuring(self.ranges, self.fsky, pp_noise)

    def _refuse_unused_noise(self, used: Any) -> None:
        """Refuse a white noise that the user gave, and that the maps that are ``used`` lack."""
        defaults = self.get_defaults()
        for name in _WHITE_NOISE:
            value = getattr(self, name)
            is_given = name in getattr(self, "stated_noise", ()) or value != defaults[name]
            of_maps = used.get(name) if isinstance(used, Mapping) else None
            if is_given and value not in (None, of_maps):
                raise InputError(
                    f"{name} is {value} here, and the survey or the option maps says otherwise. "
                    "Remove it to use that noise, or set own_noise: True in place of maps."
                )

    def _warn_of_mismatches(self, setup: LensingSetup, mock: Mock[Any]) -> None:
        theirs = resolve_parameters(setup.fiducial)
        # Tensors hardly change the reconstruction.
        if self.patch.delensing.survey and {**mock.cosmology, "r": 0} != {**theirs, "r": 0}:
            usual = resolve_parameters(None)
            changes = [f"{n}: {x}" for n, x in mock.cosmology.items() if usual.get(n) != x]
            self.log.warning(
                "The survey's reconstruction noise is that of PartialLensing's fiducial, which is "
                "not this mock's. Give PartialLensing fiducial: {%s}",
                ", ".join(changes),
            )
        instrument = self.patch.observed.maps.instrument
        if instrument and instrument.fsky and self.fsky > instrument.fsky:
            text = "fsky is %g, and these channels have their depth on only %g. Lower fsky."
            self.log.warning(text, self.fsky, instrument.fsky)

    def _warn_of_corrections(self, setup: LensingSetup, mock: Mock[Any]) -> None:
        for version, correction in mock.corrections.items():
            self.warn_if_resumed_from(version, correction)
        delensing = self.patch.delensing
        is_delensed = delensing.case == "delensed" and not delensing.maps["delensed"].is_lensed
        if is_delensed and delensing.survey and delensing.survey.remap_noise:
            self.warn_if_resumed_from("1.1.0", "delensing remaps the maps' noise too")
        elif is_delensed and self.covariance == "lensing" and not delensing.survey:
            self.warn_if_resumed_from("1.1.0", "the covariance of delensed maps was corrected")
        has_own_noise = self.own_noise or self._own_maps
        if self.efficiency is not None and setup.delensing.survey and not has_own_noise:
            self.warn_if_resumed_from("1.2.0", "a patch's efficiency keeps the survey's noise")
        # EE's were too low, and a spectrum's could not be removed while another kept its own.
        unclean = self.observed.maps.with_foregrounds
        corrected = {"ee", "te", *({"tt", "bb"} - unclean)} if unclean else set()
        is_in_reconstruction = self._own_survey and self._own_survey.maps.with_foregrounds
        if corrected & self.ranges.keys() or is_in_reconstruction:
            self.warn_if_resumed_from("1.2.0", FOREGROUNDS_CORRECTED)

    def model_spectra(self, case: str) -> Spectra:
        """The current point's raw C_ℓ and pp, in lensed, delensed or unlensed maps."""
        return self.patch.model_spectra(self.provider.get_sky_to_lens(), case)

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        return -self.patch.chi2(self.model_spectra(self.case)) / 2

    # The rest is the patch's, under the names that this class has always had for it.

    @property
    def case(self) -> str:
        return self.patch.delensing.case

    @property
    def maps_by_case(self) -> dict[str, Maps]:
        return self.patch.delensing.maps

    @property
    def observed(self) -> Survey:
        return self.patch.observed

    @property
    def amplitude(self) -> float:
        return self.patch.true_sky.amplitude

    @property
    def delensing_survey(self) -> Survey | None:
        return self.patch.delensing.survey

    def mock(self, case: str) -> Spectra:
        return self.patch.mock(case)

    def mock_of(self, maps: Maps) -> Spectra:
        return self.patch.spectra_of(self.patch.true_sky, maps)

    def b_modes_left(self, maps: Maps) -> Array:
        return self.patch.b_modes_left(maps)

    def data(self, case: str) -> list[MockData]:
        return self.patch.data(case)
