"""`Intrinsic`: a Gaussian likelihood for data that were delensed once."""

from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood

from ..bands.bandpowers import Bandpowers, chosen_rows, select_bands, stacked_rows
from ..bands.calibration import divisors, polarisation_convention
from ..bands.delensed_bands import (
    DelensedBandpowers,
    check_delensable,
    comparison_with,
    delens_with_solver,
    warn_if_noise_grows,
)
from ..bands.model_check import warn_if_far_from_model
from ..base import checks
from ..base.channels import sources_of
from ..base.margins import BAND_MARGIN
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, LMIN, Spectra
from ..errors import InputError, warnings_to
from ..files.reading import checked_options, options_named, read_bandpowers
from ..files.results import is_result, load_delensed
from ..forecast.mock import mock_bandpowers, mock_bins
from ..maps.survey import Survey
from . import BIBTEX_FILE
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains
from .support.setups import DelensingSetup

_MOCK_LMAX = 1500
SURVEY_OPTIONS = ("fsky", "beam", "noise_t", "noise_p", "bin_width", "seed")


class Intrinsic(ResumesOlderChains, Likelihood):
    r"""
    Gaussian likelihood of delensed CMB spectra with their propagated covariance
    \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

    _later_options = ("data_options", "polarisation_param", "polarisation_convention")

    data: str | list | None
    data_options: dict | None
    spectra: str | list | None
    lmin: int | None
    lmax: int | None
    calibration_param: str | None
    polarisation_param: str | None
    polarisation_convention: str | None
    fiducial: str | dict | None
    fsky: float
    beam: float
    noise_t: float
    noise_p: float | None
    bin_width: int
    seed: int | None

    @stops_on_bad_input
    def initialize(self) -> None:
        self._names = None if self.spectra is None else checks.checked_names(self.spectra)
        for name in ("lmin", "lmax"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.checked_integer(getattr(self, name), name, LMIN))
        if self.polarisation_convention and not self.polarisation_param:
            raise InputError("polarisation_convention is for a polarisation_param. Name one.")
        if self.data_options and (self.data is None or is_result(self.data)):
            raise InputError("data_options say how to read lensed data. Remove them.")
        self._rows: np.ndarray | None = None
        self._stored: DelensedBandpowers | None = None
        self._lensed: Bandpowers | None = None
        self._load()

    def _load(self) -> None:
        """Set ``_names`` and ``_data_lmax``, and read the data or set up the mock."""
        if self.data is None:
            self._names = self._names or CMB_SPECTRA
            self._data_lmax = self.lmax or _MOCK_LMAX
            lmin = self.lmin or LMIN
            lmax = self._data_lmax
            ranges = dict.fromkeys(
                self._names, (lmin, checks.checked_multipole(lmax, "lmax", lmin))
            )
            mock_bins(ranges, self.bin_width)  # too many are refused before the code runs
            survey = Survey.white(lmax, self.beam, self.noise_t, self.noise_p)
            self._survey = survey.measuring(ranges, self.fsky)
            return
        if is_result(self.data):
            self._refuse_mock_options(("fiducial", *SURVEY_OPTIONS))
            self._stored = load_delensed(str(self.data))
            bands = self._stored.bands
            if self._names or self.lmin or self.lmax:
                chosen = chosen_rows(bands, self._names, self.lmin, self.lmax)
                self._rows = stacked_rows(bands, chosen)
        else:
            self._refuse_mock_options(SURVEY_OPTIONS)
            self._lensed = bands = self._read_lensed(self.data)
        self._names = tuple(bands.windows)
        self._data_lmax = bands.lmax

    def _read_lensed(self, path: str | list) -> Bandpowers:
        """The chosen bands, cut before they are delensed."""
        options = checked_options(self.data_options, read_bandpowers, "data_options")
        with options_named(lambda name: f"{name} (in data_options)"):
            data = read_bandpowers(path, **{"lmin": self.lmin, "lmax": self.lmax, **options})
        data = select_bands(data, self._names, self.lmin, self.lmax)
        check_delensable(data)
        return data

    def _refuse_mock_options(self, options: tuple[str, ...]) -> None:
        defaults = Intrinsic.get_defaults()
        for name in options:
            if getattr(self, name) != defaults[name]:
                raise InputError(f"{name} applies only to a mock, and there are data. Remove it.")

    def get_requirements(self) -> dict[str, Any]:
        sources = {source for name in self._names or () for source in sources_of(name)}
        request = {**dict.fromkeys(sorted(sources), self._data_lmax + BAND_MARGIN), "binned": True}
        calibrations = filter(None, (self.calibration_param, self.polarisation_param))
        of_delens = dict.fromkeys(("delensing_setup", "pending_lensed_spectra"))
        return {"delensed_Cl": request, **of_delens, **dict.fromkeys(calibrations)}

    @stops_on_bad_input
    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        setup: DelensingSetup = provider.get_delensing_setup()
        if not setup.is_exact_theory:
            raise InputError(
                "This likelihood compares its own data with an exactly delensed theory. "
                "Remove the options observed and order from Delens."
            )
        fixed = setup.fixed_model
        # With a fixed kernel, the tail must begin at exactly the ℓ at which it does in Delens.
        lmax = setup.lmax if fixed else self._data_lmax + BAND_MARGIN
        solver = None
        if self._stored is None:
            data, own_model = self._lensed_data(setup)
            model = fixed or own_model
            self.delensed, solver = delens_with_solver(
                data, model["pp"], model, None, None, setup.sky, lmax
            )
        else:
            self.delensed = self._stored
            lmax = lmax if fixed else min(lmax, SpectrumSet.of(self._stored.tail).lmax)
        with warnings_to(self.log.warning):
            if self._lensed is not None:
                warn_if_far_from_model(self._lensed, model, model["pp"], setup.sky)
            warn_if_noise_grows(self.delensed, self._rows)
            self._convention = self.polarisation_param and polarisation_convention(
                self.delensed.bands, self.polarisation_convention
            )
        if fixed:
            self._check_same_kernel(fixed, setup.sky)
        elif not self.delensed.potential_errors.any():
            self.log.warning(
                "The data are delensed with a fixed potential and the theory with each point's "
                "own, so that fixed potential is taken as exactly known. To reproduce the ordinary "
                "lensed analysis, set Delens' potential to %s.",
                self.data if self._stored else "fiducial",
            )
        self._comparison = comparison_with(self.delensed, lmax, self._rows, solver)

    def _lensed_data(self, setup: DelensingSetup) -> tuple[Bandpowers, Spectra]:
        """The lensed data, and the model to delens them with if `Delens` has no fixed one."""
        if self._lensed is None:
            mock = setup.mock(self._cosmology(setup))
            for version, correction in mock.corrections.items():
                self.warn_if_resumed_from(version, correction)
            bands = mock_bandpowers(self._survey, mock.sky.lensed, self.bin_width, self.seed)
            return bands, {**mock.sky.unlensed, "pp": mock.sky.pp}
        if setup.fixed_model is None:
            return self._lensed, setup.fiducial_sky(self._cosmology(setup)).unlensed
        if self.fiducial:
            raise InputError(
                "The data are delensed with Delens' fixed potential. Move fiducial from here to "
                "there."
            )
        return self._lensed, setup.fixed_model

    def _cosmology(self, setup: DelensingSetup) -> Any:
        """The cosmology whose potential is removed from the data, if `Delens` has no fixed one."""
        return self.fiducial or setup.fiducial

    def _check_same_kernel(self, fixed: Spectra, sky: str) -> None:
        result = self.delensed
        if result.potential_errors.any():
            raise InputError(
                f"{self.data} was delensed with a measured potential, so it is an estimate of the "
                "unlensed sky. Set Delens' potential to current."
            )
        above = slice(self._data_lmax + 1, None)
        same = sky == result.sky and np.array_equal(fixed["pp"], result.pp)
        if not same or not all(
            np.array_equal(
                np.trim_zeros(np.asarray(fixed.get(name, ()))[above], "b"),
                np.trim_zeros(tail[above], "b"),
            )
            for name, tail in result.tail.items()
        ):
            raise InputError(
                f"{self.data} was delensed with another potential, tail or sky than Delens uses. "
                f"Give Delens potential: {self.data} and sky: {result.sky}, and no tail."
            )

    @rejects_bad_points
    def logp(self, **params: Any) -> float:
        get = self.provider.get_param
        factors = divisors(
            self.delensed.bands,
            get(self.calibration_param) if self.calibration_param else 1.0,
            get(self.polarisation_param) if self.polarisation_param else None,
            self._convention,
        )
        if lensed := self.provider.get_pending_lensed_spectra():
            return -self._comparison.chi2_of_lensed(lensed, factors) / 2
        return -self._comparison.chi2(self.provider.get_delensed_Cl(), factors) / 2
