"""A survey in PartialLensing and Forecast."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from support import CAMB_ORDER, asks, camb_model, chi2, count_calls, error, free

from cobaya_delens import (
    delens_maps,
    iterated_reconstruction_noise,
    lensing_covariance,
    white_noise,
)
from cobaya_delens.base.units import potential_factor, to_dl

PARTIAL, FORECAST = "cobaya_delens.PartialLensing", "cobaya_delens.Forecast"
WHITE = {"noise_t": 3, "beam": 8}
SURVEY = {**WHITE, "lmax": 1000}
ALL = ["tt", "te", "ee", "bb", "pp"]


def survey_model(forecast, params=None, **survey):
    likelihood = (
        {FORECAST: {"lmax": 600, **forecast}} if isinstance(forecast, dict) else forecast[0]
    )
    return camb_model({PARTIAL: {"survey": {**SURVEY, **survey}}}, likelihood, params, accuracy=0)


def fiducial_of(model):
    theory = model.theory[PARTIAL]
    sky = theory.fiducial_sky(model.provider, "planck2018").unlensed
    noise = white_noise(len(sky["pp"]) - 1, **WHITE)
    return sky, noise, iterated_reconstruction_noise(sky, sky["pp"], noise, lmin=30, lmax=1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_a_survey_supplies_filtered_spectra_with_its_noise_fixed_and_cached(monkeypatch):
    user = [{"user": asks(partially_lensed_Cl=dict.fromkeys(CAMB_ORDER, 600))}]
    model = survey_model(user, {"A_lens": free(0, 2)})
    sky, noise, reconstruction = fiducial_of(model)
    monkeypatch.setattr("cobaya_delens.maps.survey.internal_noise", None)
    model = survey_model(user, {"A_lens": free(0, 2)})
    runs = count_calls(monkeypatch, model.theory["camb"])
    for amplitude in (1, 1.4):
        model.loglikes({"A_lens": amplitude})
        found = model.provider.get_partially_lensed_Cl()
        expected = delens_maps(sky, amplitude * sky["pp"], noise, reconstruction=reconstruction)
        for name in CAMB_ORDER:
            assert error(found, expected, name, 30) < (3e-3 if name == "bb" else 1e-4)
    assert len(runs) == 1


@pytest.mark.slow
def test_fixed_filters_add_the_reconstructions_noise_to_an_unlensed_sky():
    user = [{"user": asks(partially_lensed_Cl={"bb": 600})}]
    found = {}
    for is_fixed in (False, True):
        model = survey_model(user, {"A_lens": free(0, 2)}, fixed_filters=is_fixed)
        for amplitude in (0, 1):
            model.loglikes({"A_lens": amplitude})
            found[is_fixed, amplitude] = model.provider.get_partially_lensed_Cl()["bb"][100]
    assert found[True, 1] == pytest.approx(found[False, 1], rel=1e-4)
    assert abs(found[False, 0]) < 1e-6 * found[False, 1]
    assert 0.1 < found[True, 0] / found[True, 1] < 1


@pytest.mark.slow
def test_forecast_with_the_lensing_covariance_is_that_of_the_functions():
    options = {"spectra": ALL, "lmin": 200, "lmax": 599, "lmax_tt": 399, "covariance": "lensing"}
    model = survey_model(options, {"A_phi": free(0, 2)})
    sky, noise, curve = fiducial_of(model)
    edges = np.arange(200, 601, 20)

    def bands(amplitude):
        pp = amplitude * sky["pp"]
        maps = delens_maps(sky, pp, noise, reconstruction=curve, lmax=600)
        rows = [to_dl(maps[name]) for name in ALL[:-1]]
        rows.append(pp[:601] * potential_factor(np.arange(601), "deflection_dl"))
        return np.array(rows)[:, 200:600].reshape(-1, 20).mean(axis=1)

    covariance = lensing_covariance(
        sky, sky["pp"], edges, spectra=ALL, noise=noise, reconstruction=curve, fsky=0.4
    )
    kept = np.r_[0:10, 20:100]
    scale = np.sqrt(np.diag(covariance))
    change = ((bands(1.05) - bands(1)) / scale)[kept]
    correlation = (covariance / np.outer(scale, scale))[np.ix_(kept, kept)]
    assert abs(chi2(model, {"A_phi": 1})[0]) < 1e-4
    expected = change @ np.linalg.solve(correlation, change)
    assert chi2(model, {"A_phi": 1.05})[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_pp_as_data_has_the_surveys_noise_even_if_the_maps_stay_lensed():
    options = {"spectra": ["bb", "pp"], "lmin_pp": 8, "lmax_pp": 400}
    model = survey_model(options, {"A_phi": free(0, 2), "A_lens": free(0, 2)}, delens=False)
    sky, _, curve = fiducial_of(model)
    ell = np.arange(8, 401)
    ratio = (sky["pp"] + curve)[ell] / (1.1 * sky["pp"] + curve)[ell]
    expected = 0.4 * (2 * ell + 1) @ (ratio - np.log(ratio) - 1)
    assert chi2(model, {"A_phi": 1.1, "A_lens": 1 / 1.1})[0] == pytest.approx(expected, rel=1e-3)
    lensed = model.theory[PARTIAL].fiducial_sky(model.provider, None).lensed
    assert error(model.provider.get_partially_lensed_Cl(), lensed, "bb", 30) < 1e-2


@pytest.mark.slow
def test_tt_may_reach_further_than_polarisation():
    def misfit(**ranges):
        return chi2(survey_model(ranges, {"A_lens": free(0, 2)}), {"A_lens": 1.5})[0]

    parts = misfit(lmax=400) + misfit(spectra="tt", lmin=401)
    assert misfit(lmax=400, lmax_tt=600) == pytest.approx(parts, rel=1e-4)


@pytest.mark.parametrize(
    ("theory", "forecast", "message"),
    [
        ({"survey": "so"}, {}, "survey is a mapping"),
        ({"survey": {"noise_t": 1}}, {}, "noise_t and beam"),
        ({"survey": {**SURVEY, "fsky": 1}}, {}, "Unknown entry"),
        ({"survey": {**SURVEY, "noise_t": -1}}, {}, "noise_t must be"),
        ({"survey": {**SURVEY, "lmin": 2000}}, {}, "is empty"),
        ({"survey": {**SURVEY, "iterate": "no"}}, {}, "True or False"),
        ({"survey": {"curves": "absent.txt"}}, {}, "absent.txt"),
        ({"survey": SURVEY, "efficiency": 0.5}, {}, "give one"),
        ({"survey": SURVEY, "sky": "flat"}, {}, "full sky"),
        ({}, {"lmax_tt": 20}, "lmax_tt must be"),
        ({}, {"lmax_pp": 100}, "spectra has no pp"),
        ({}, {"covariance": "full"}, "Unknown covariance"),
        pytest.param({"survey": SURVEY}, {"noise_t": 9}, "own_noise", marks=pytest.mark.slow),
        pytest.param(
            {"survey": {"curves": {"tt": [1e-5] * 401, "ee": [1e-5] * 601}, "lmax": 400}},
            {"lmax_tt": 400},
            "noise of tt is inf or has ended at ℓ=401, inside the range of te",
            marks=pytest.mark.slow,
        ),
        pytest.param({}, {"spectra": ALL}, "needs its noise", marks=pytest.mark.slow),
        pytest.param(
            {"survey": {**SURVEY, "lmax": 200}},
            {"spectra": ALL},
            "inf or has ended at ℓ=40",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_options_stop_the_run_at_start_up(theory, forecast, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({PARTIAL: theory}, {FORECAST: {"lmax": 600, **forecast}}, accuracy=0)
