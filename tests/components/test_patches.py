"""Several Forecasts in one run, with their own noise, delensing and tracers."""

import camb
import numpy as np
import pytest
from cobaya.log import LoggedError
from support import DELENS, PARTIAL, camb_model, chi2, free

from cobaya_delens import InputError, fisher_forecast, plot_forecast, survey_noise

FORECAST = "cobaya_delens.Forecast"
BB = {"class": FORECAST, "spectra": ["bb"], "lmax": 200, "fsky": 0.1}
RHO = {"L": [2, 3000], "rho": [0.8, 0.8]}
#: With no noise in E, this tracer removes the fraction ρ² of the potential.
OUTSIDE = {"noise_t": 0, "beam": 0, "estimator": "none", "rho": RHO}


def misfits(theory, **patches):
    params = {"A_lens": free(0, 2)}
    likelihoods = {name: {**BB, **options} for name, options in patches.items()}
    model = camb_model({PARTIAL: theory}, likelihoods, params, accuracy=0)
    assert np.abs(chi2(model, {"A_lens": 1})).max() < 1e-6
    return chi2(model, {"A_lens": 1.3})


@pytest.mark.slow
def test_each_patch_is_as_if_it_were_alone():
    deep = {"noise_t": 2, "beam": 5, "lmax": 800, "fixed_filters": True}
    sat = {"maps": "so_sat", "covariance": "lensing"}
    together = misfits({"efficiency": 0.5}, a={}, b={"survey": deep, **sat}, c={"efficiency": 0})
    alone = [
        misfits({"efficiency": 0.5}, a={}),
        misfits({"survey": deep}, b=sat),
        misfits(None, c={}),
    ]
    assert together == pytest.approx(np.ravel(alone), rel=1e-4)


@pytest.mark.slow
def test_a_table_of_rho_in_each_form_removes_its_square(tmp_path):
    np.savetxt(path := tmp_path / "rho.txt", np.transpose([*RHO.values()]), header="L rho")
    forms = {"mapping": RHO, "file": str(path), "list": [0.8] * 3001}
    patches = {name: {**BB, "survey": {**OUTSIDE, "rho": rho}} for name, rho in forms.items()}
    model = camb_model({PARTIAL: None}, patches, accuracy=0)
    for each in model.likelihood.values():
        left = each.b_modes_left(each.maps_by_case["delensed"])
        assert left[30:] == pytest.approx(1 - 0.8**2, rel=0.01)


@pytest.mark.slow
def test_a_named_survey_is_the_same_as_its_curves():
    curves = {name: curve.tolist() for name, curve in survey_noise(200, "so_sat").items()}
    by_name, by_curves = misfits(None, a={"maps": "so_sat"}, b={"maps": {"curves": curves}})
    assert by_name == pytest.approx(by_curves)


@pytest.mark.slow
def test_an_efficiency_has_the_covariance_of_the_potential_that_it_leaves():
    forecast = {
        FORECAST: {"spectra": ["ee", "bb"], "lmax": 500, "noise_t": 0.3, "covariance": "lensing"}
    }
    found, expected = (
        chi2(
            camb_model({PARTIAL: theory}, forecast, {"A_phi": free(0, 2), **params}, 0),
            {"A_phi": 1.05},
        )
        for theory, params in (({"efficiency": 0.7}, {}), (None, {"A_lens": 0.3}))
    )
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_pp_as_data_keeps_the_surveys_own_noise():
    survey = {"noise_t": 10, "beam": 5, "lmax": 800, "iterate": False}
    patches = {
        name: {"spectra": ["pp"], "survey": {**survey, **more}}
        for name, more in (("a", {}), ("b", {"rho": RHO}))
    }
    model = camb_model(
        {PARTIAL: None}, {n: {**BB, **p} for n, p in patches.items()}, {"A_phi": free(0, 2)}, 0
    )
    alone, with_tracer = chi2(model, {"A_phi": 1.1})
    assert alone == with_tracer > 0


@pytest.mark.parametrize(
    ("theory", "forecast", "message"),
    [
        (None, {"survey": "simons"}, "Unknown survey 'simons'.*so_lat, so_lat_goal"),
        (None, {"maps": {"channels": "simons"}}, "Unknown survey 'simons'.*so_lat"),
        (None, {"maps": {"channels": "so_sat", "lmax": 300}}, "Unknown entry in maps"),
        (None, {"maps": {"channels": "so_sat", "beam": 3}}, "It has beam, channels"),
        (None, {"maps": "so_sat", "beam": 3}, "beam is 3 here"),
        (None, {"maps": {"channels": "spt3g", "deproject": ["tsz", "cib", "radio"]}}, "at most 2"),
        (None, {"survey": "so_lat", "efficiency": 0.5}, "give one"),
        (None, {"survey": {**OUTSIDE, "rho": {"L": [2, 9], "rho": [0.5, 1.2]}}}, "between 0 and 1"),
        (None, {"survey": {**OUTSIDE, "rho": {"L": [2, 9], "rho": [0.5]}}}, "same length"),
        (None, {"survey": {**OUTSIDE, "tracers": "planck_cib"}}, "either tracers"),
        (None, {"survey": {**OUTSIDE, "rho": None}}, "needs tracers or rho"),
        ({"survey": {"noise_t": 1, "beam": 10}}, {"noise_t": 5}, "noise_t is 5 here"),
        ({"survey": {"noise_t": 5, "beam": 10}}, {"noise_t": 5, "beam": 3}, "beam is 3 here"),
    ],
)
def test_bad_patches_are_refused_by_name(theory, forecast, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({PARTIAL: theory}, {"patch": {**BB, **forecast}}, accuracy=0)


@pytest.mark.parametrize("header", ["L rho2", "L rho^2", "L efficiency"])
def test_a_file_of_the_square_is_not_taken_for_rho(header, tmp_path):
    np.savetxt(path := tmp_path / "rho.txt", [[2, 0.5], [900, 0.4]], header=header)
    with pytest.raises(LoggedError, match="not its square"):
        camb_model({PARTIAL: {"survey": {**OUTSIDE, "rho": str(path)}}}, {"patch": BB})


@pytest.mark.slow
def test_a_patchs_efficiency_keeps_the_surveys_noise():
    noise = {"noise_t": 1, "beam": 3}
    survey = {"survey": {**noise, "lmax": 600, "iterate": False}}
    lensed = {"efficiency": 0}
    own, stated, white = misfits(
        survey, a=lensed, b={**lensed, "maps": noise}, c={**lensed, "own_noise": True}
    )
    assert own == pytest.approx(stated)
    assert own > 2 * white


@pytest.mark.parametrize(
    "likelihood",
    [
        {FORECAST: {"lmax": 50000, "beam": 0.1, "covariance": "lensing", "bin_width": 1}},
        {"cobaya_delens.Intrinsic": {"lmax": 15000, "beam": 0.1, "bin_width": 1}},
    ],
)
def test_too_many_bands_are_refused_before_the_code_runs(likelihood, monkeypatch):
    for name in ("get_results", "get_transfer_functions"):
        monkeypatch.delattr(camb, name)
    with pytest.raises(LoggedError, match="GB of memory, and the limit"):
        camb_model({PARTIAL: None, DELENS: None}, likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("lmin", [2, 30])
def test_a_forecast_of_r_from_the_lowest_multipoles_says_what_it_rests_on(lmin, caplog):
    patch = {**BB, "maps": "litebird", "lmin": lmin}
    model = camb_model({PARTIAL: None}, {"sky": patch}, {"r": free(0, 0.1)}, 0)
    result = fisher_forecast(model)
    for text in (caplog.text, result.report()):
        assert ("rests on the foregrounds" in text) == (lmin < 30)
    assert result.truth == {"r": 0}
    assert "The mock's true values are r = 0." in result.report()
    assert repr(result) == f"<ForecastResult, delensed: σ(r) = {result.errors()['r']:.3g}>"
    assert result.errors("unlensed")["r"] == pytest.approx(
        result.covariance("unlensed").item() ** 0.5
    )
    assert plot_forecast(result, "spectra").axes
    with pytest.raises(InputError, match="no outside tracers"):
        plot_forecast(result, "tracers")
