"""What the defaults and the side arguments of the noise and the covariance stand for."""

import numpy as np
import pytest

from cobaya_delens import lensing_covariance, white_noise
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.maps.covariance import band_covariance, band_windows
from cobaya_delens.maps.delensing import model_filters
from cobaya_delens.maps.survey import Survey

EDGES = np.array([20, 100, 300])


def test_polarisation_has_twice_the_noise_power_by_default_and_te_has_none():
    noise = white_noise(100, noise_t=180 * 60 / np.pi, beam=0)  # 1 μK radian
    assert [noise[name][50] for name in ("tt", "ee", "bb")] == pytest.approx([1, 2, 2])
    survey = Survey.white(100, 0, 180 * 60 / np.pi, None).measuring({"te": (2, 100)}, 1)
    total = survey.with_noise(dict.fromkeys(("tt", "te", "ee"), np.full(101, 5.0)), 100)
    assert [values[50] for values in total.values()] == pytest.approx([6, 5, 7])


def test_more_noise_in_the_potentials_bands_leaves_their_covariance_with_b_modes(toy):
    """The worse reconstruction is the better one plus noise that the maps know nothing of."""
    unlensed, pp = toy
    options = {"spectra": "bb pp", "reconstruction": pp + 1e-25}
    same = lensing_covariance(unlensed, pp, EDGES, **options)
    worse = lensing_covariance(unlensed, pp, EDGES, pp_noise=4 * pp + 1e-25, **options)
    errors = np.sqrt(np.diag(same))
    change = (worse - same) / np.outer(errors, errors)
    assert np.abs(change[:2]).max() < 1e-9
    assert np.diag(change)[2:] == pytest.approx(2.5**2 - 1, rel=1e-3)


def test_an_amplitude_of_lensing_scatters_the_maps_as_that_much_potential_does(toy):
    unlensed, pp = SpectrumSet.of(toy[0]), toy[1]
    terms = model_filters(unlensed, 2 * pp, None, pp).terms(2 * pp, list(unlensed))
    windows = {"bb": band_windows(EDGES, "bb")}
    expected = band_covariance(unlensed, 2 * pp, terms, {}, windows, None)
    scaled = [term.for_amplitude(2) for term in terms]
    np.testing.assert_allclose(band_covariance(unlensed, pp, scaled, {}, windows, None), expected)
