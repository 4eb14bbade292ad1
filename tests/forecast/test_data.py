"""The data of a forecast: BAO, bands, a patch, and power that the model lacks."""

from dataclasses import replace

import numpy as np
import pytest

from cobaya_delens import lensing_covariance, tophat_windows, white_noise
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.base.units import to_dl
from cobaya_delens.forecast.bao import BAOSurvey
from cobaya_delens.forecast.mock import Bands, band_edges, forecast_windows, mock_bandpowers
from cobaya_delens.forecast.patch import Patch
from cobaya_delens.forecast.unmodelled import unmodelled_spectra
from cobaya_delens.maps.cases import Delensing, ResidualLensing
from cobaya_delens.maps.sky import SkyToLens
from cobaya_delens.maps.survey import Survey


def test_bao_has_the_gaussian_chi2_of_its_fractional_errors():
    survey = BAOSurvey([{"z": 1, "DM": 0.02, "DH": 0.04, "correlation": -0.5}, {"z": 2, "DV": 0.1}])
    mock = survey.measured(np.array([10.0, 6]), np.array([20.0, 3]))
    assert mock == pytest.approx([10, 20, 6])
    # Each is 1σ high: (1 + 1 − 2ρ)/(1 − ρ²) for the pair, and 1 for D_V.
    assert np.sum(survey.whitened(mock * [1.02, 1.04, 1.1], mock) ** 2) == pytest.approx(5)


def test_bands_have_the_gaussian_chi2_of_their_covariance():
    windows = tophat_windows([2, 5], [4, 9])
    covariance = np.array([[4.0, 3], [3, 9]])
    bands = Bands({"tt": windows}, covariance, {"tt": np.ones(10)})
    change = windows @ np.ones(10)
    expected = change @ np.linalg.solve(covariance, change)
    assert bands.chi2({"tt": np.full(10, 2.0)}) == pytest.approx(expected)


def test_mock_bands_have_knoxs_errors(planck):
    survey = Survey.white(120, 10, 500, None).measuring({"tt": (100, 120)}, 0.25)
    total = planck.lensed["tt"][:121] + white_noise(120, noise_t=500, beam=10)["tt"]
    expected = to_dl(total)[100:] * np.sqrt(2 / (2 * np.arange(100, 121) + 1) / 0.25)
    assert mock_bandpowers(survey, planck.lensed, 1, None).errors == pytest.approx(expected)


def test_a_patch_has_the_lensing_covariance_of_its_share_of_the_sky(planck):
    model = {name: values[:901] for name, values in planck.unlensed.items()}
    truth = SkyToLens(SpectrumSet.of(model), model["pp"], 1.0, {}, "full", False, None)
    survey = Survey.white(200, 10, 20, None).measuring({"tt": (100, 200)}, 0.25)
    delensing = Delensing.of(ResidualLensing())
    patch = Patch("a", survey, delensing, truth, {}, "lensing", 20, lambda _, build: build())
    options = {"spectra": "tt", "noise": white_noise(200, noise_t=20, beam=10), "fsky": 0.25}
    covariance = lensing_covariance(model, model["pp"], band_edges(100, 200, 20), **options)
    mock = patch.mock("lensed")["tt"]
    change = forecast_windows(survey.ranges, 20)["tt"] @ (0.1 * mock)
    expected = change @ np.linalg.solve(covariance, change)
    assert patch.chi2({"tt": 1.1 * mock}) == pytest.approx(expected, rel=1e-3)
    assert replace(patch, unmodelled={"tt": mock}).mock("lensed")["tt"] == pytest.approx(2 * mock)


def test_unmodelled_power_is_a_share_of_the_foregrounds_plus_any_spectrum():
    survey = Survey.of_maps("so_sat").measuring({"bb": (30, 100)}, 0.1)
    left = survey.maps.instrument.combined(100).foregrounds["bb"]
    found = unmodelled_spectra({"foregrounds": 0.1, "bb": np.full(200, 1e-8)}, survey)
    np.testing.assert_allclose(found["bb"], 0.1 * left + 1e-8)
