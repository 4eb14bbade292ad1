"""`Forecast`: a mock likelihood for lensed or delensed maps, and their reconstructed potential."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..base import checks
from ..base.margins import covariance_range
from ..base.spectra import resized
from ..base.types import CMB_SPECTRA, LMIN, Array, Spectra
from ..errors import InputError
from ..files.cache import fingerprint
from ..forecast.mock import Bands, MockData, by_multipole, forecast_windows
from ..forecast.unmodelled import unmodelled_spectra
from ..maps.cases import Maps, ResidualLensing, maps_by_case
from ..maps.covariance import band_covariance
from ..maps.survey import Survey
from ..models.cosmology import resolve_parameters
from . import BIBTEX_FILE
from .partial_lensing import PartialLensing
from .support.cobaya_internals import theory_blocks, theory_providing
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains
from .support.truth import MOCKS_CORRECTED

_WHITE_NOISE = ("beam", "noise_t", "noise_p")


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

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        """Only here can a white noise that the user wrote be told from an equal default."""
        given = input_options or {}
        # A chain's updated.yaml has all the defaults written out, and is known by its version.
        if "version" not in given:
            theories = (block for block in theory_blocks().values() if isinstance(block, Mapping))
            of_theory = next((block["survey"] for block in theories if block.get("survey")), None)
            _refuse_unused_noise(given, given, of_theory)
        return super().get_modified_defaults(defaults, input_options)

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
        return {"partially_lensed_Cl": self._ends}

    @property
    def _ends(self) -> dict[str, int]:
        return {name: last for name, (_, last) in self.ranges.items()}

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
        self._choose_delensing()
        self._point = theory.true_point(self.fiducial)
        #: The maps' noise and the spectra that are measured.
        self.observed = self._observed_survey()
        self._extra = unmodelled_spectra(self.unmodelled, self.observed)
        self._parts = self.data(self.case)
        self._warn_of_mismatches()

    def _choose_delensing(self) -> None:
        """Set ``maps_by_case``, the ``case`` that a chain samples, and ``delensing_survey``."""
        theory, survey = self.theory, self._own_survey
        self.delensing_survey = survey
        if survey is not None:
            self.maps_by_case = maps_by_case(theory.survey_delensing(survey))
            self.case = "delensed" if survey.delens else "lensed"
        elif self.efficiency is not None:
            self.maps_by_case, self.case = (
                maps_by_case(ResidualLensing(self.efficiency)),
                "delensed",
            )
        else:
            self.maps_by_case, self.case = theory.maps, theory.case
            self.delensing_survey = theory.delensing_survey

    def _observed_survey(self) -> Survey:
        white, defaults = {name: getattr(self, name) for name in _WHITE_NOISE}, self.get_defaults()
        changed = {name: value for name, value in white.items() if value != defaults[name]}
        _refuse_unused_noise(changed, vars(self), self.theory.survey)
        survey = self._own_maps or (None if self.own_noise else self.delensing_survey)
        if survey is None:
            ends = [last for name, last in self._ends.items() if name != "pp"]
            survey = Survey.white(max(ends, default=LMIN), **white)
        elif survey is self.delensing_survey:
            self.log.info("The beam and the noise are those of the survey.")
        pp_noise = None
        if "pp" in self.ranges and (pp_noise := self.maps_by_case["delensed"].pp_noise) is None:
            raise InputError(
                "pp as data needs its noise. Give PartialLensing a noise curve, or a survey that "
                "reconstructs the potential."
            )
        return survey.measuring(self.ranges, self.fsky, pp_noise)

    def _warn_of_mismatches(self) -> None:
        own, theirs = (resolve_parameters(each.fiducial) for each in (self, self.theory))
        # Tensors hardly change the reconstruction.
        if self.delensing_survey and {**own, "r": 0} != {**theirs, "r": 0}:
            self.log.warning(
                "The survey's reconstruction noise is that of PartialLensing's fiducial, which is "
                "not this mock's. Give both the same fiducial."
            )
        instrument = self.observed.maps.instrument
        if instrument and instrument.fsky and self.fsky > instrument.fsky:
            text = "fsky is %g, and these channels have their depth on only %g. Lower fsky."
            self.log.warning(text, self.fsky, instrument.fsky)
        if not self.theory.makes_mocks_as_released(self.fiducial):
            self.warn_if_resumed_from("1.1.0", MOCKS_CORRECTED)
        is_delensed = self.case == "delensed" and not self.maps_by_case[self.case].is_lensed
        if is_delensed and self.delensing_survey and self.delensing_survey.remap_noise:
            self.warn_if_resumed_from("1.1.0", "delensing remaps the maps' noise too")
        elif is_delensed and self.covariance == "lensing" and not self.delensing_survey:
            self.warn_if_resumed_from("1.1.0", "the covariance of delensed maps was corrected")

    def mock(self, case: str) -> Spectra:
        """The data's raw C_ℓ without noise, for lensed, delensed or unlensed maps."""
        spectra = self.mock_of(self.maps_by_case[case])
        return {
            n: c + resized(self._extra.get(n, 0 * c), len(c) - 1, 0) for n, c in spectra.items()
        }

    def mock_of(self, maps: Maps) -> Spectra:
        """The true sky's raw C_ℓ and pp in any kind of maps."""
        return self.theory.mock_spectra(self._point, self.amplitude, maps, self._ends)

    def b_modes_left(self, maps: Maps) -> Array:
        """The fraction of the true sky's lensing BB that remains in these maps, from ℓ=0."""
        lensed, unlensed = (
            self.mock_of(self.maps_by_case[c])["bb"] for c in ("lensed", "unlensed")
        )
        change, of_lensing = self.mock_of(maps)["bb"] - unlensed, lensed - unlensed
        return np.divide(change, of_lensing, out=np.ones(len(change)), where=of_lensing > 0)

    def model_spectra(self, case: str) -> Spectra:
        """`mock_of` for the current point, in lensed, delensed or unlensed maps."""
        return self.theory.current_spectra(self.maps_by_case[case], self._ends)

    def data(self, case: str) -> list[MockData]:
        """The independent parts of the data, for lensed, delensed or unlensed maps."""
        mock = self.mock(case)
        if self.covariance == "gaussian":
            return by_multipole(self.observed, mock)
        windows = forecast_windows(self.ranges, self._bin_width)
        covariance = self._lensing_covariance(case, mock["pp"], windows)
        return [Bands(windows, covariance / self.observed.fsky, mock)]

    def _lensing_covariance(self, case: str, pp: Array, windows: Any) -> Array:
        lmax = max(last for _, last in self.ranges.values())
        end, maps = (
            min(covariance_range(lmax), self._point.unlensed.lmax or lmax),
            self.maps_by_case[case],
        )
        sky, pp = (
            self._point.unlensed.only(CMB_SPECTRA).resized(end),
            pp[: covariance_range(lmax) + 1],
        )
        terms = [t.for_amplitude(self.amplitude) for t in maps.terms(sky, self.amplitude * pp)]
        noise, used = self.observed.noise, maps.reconstruction
        parts = [{**sky, "pp": pp, "reconstruction": () if used is None else used}, noise]
        parts += [
            {**t.weights, "pp": t.pp, "slopes": t.slopes, "blur": t.blur_slopes} for t in terms
        ]
        description = {
            "kind": f"covariance of the {case} spectra",
            "lmax": lmax,
            "bands": [list(self.ranges.items()), self._bin_width],
            "inputs": [fingerprint(part) for part in parts],
        }
        return self.theory.stored(
            description,
            lambda: {"covariance": band_covariance(sky, pp, terms, noise, windows, used)},
        )["covariance"]

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        if self.maps_by_case is self.theory.maps:
            spectra = self.provider.get_partially_lensed_Cl()
        else:
            spectra = self.model_spectra(self.case)
        return -sum(part.chi2(spectra) for part in self._parts) / 2


def _refuse_unused_noise(
    white: Mapping[str, Any], options: Mapping[str, Any], of_theory: Any
) -> None:
    """Refuse any of ``white`` that the maps would not have, given the Forecast's ``options``."""
    survey = options.get("survey") or (of_theory if options.get("efficiency") is None else None)
    used = options.get("maps") or (None if options.get("own_noise") else survey)
    for name in _WHITE_NOISE if used else ():
        stated = used.get(name) if isinstance(used, Mapping) else None
        if white.get(name) not in (None, stated):
            raise InputError(
                f"{name} is {white[name]} here, and the survey or the option maps says otherwise. "
                "Remove it to use that noise, or set own_noise: True in place of maps."
            )
