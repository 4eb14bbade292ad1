"""A mock is made by the run's own theory code, so that χ² is 0 at the truth."""

import json
from typing import ClassVar

import camb
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.theory import Theory
from support import DELENS, PARTIAL, PLANCK, chi2, free

from cobaya_delens.forecast.bao import BAOSurvey

FORECAST, BAO = "cobaya_delens.Forecast", "cobaya_delens.MockBAO"
LINEAR = {"lens_potential_accuracy": 0}
SIX = {name: value for name, value in PLANCK.items() if name != "mnu"}

pytestmark = pytest.mark.slow


def model_of(theory, params, forecast=None, **likelihoods):
    forecast = {"spectra": ["tt", "te", "ee"], "lmax": 900, "noise_t": 1, **(forecast or {})}
    return get_model(
        {
            "theory": {**theory, PARTIAL: {"efficiency": 0.5}},
            "likelihood": {FORECAST: forecast, **likelihoods},
            "params": params,
        }
    )


def test_cambs_arguments_and_fixed_parameters_reach_the_mock():
    extra = {**LINEAR, "pivot_tensor": 0.002, "pivot_scalar": 0.03, "num_massive_neutrinos": 3}
    params = {**PLANCK, "nnu": 3.5, "r": free(0, 1), "nt": "lambda r: -r / 2"}
    forecast = {"spectra": ["ee", "bb"], "fiducial": {"r": 0.1}}
    model = model_of({"camb": {"extra_args": extra}}, params, forecast, **{BAO: None})
    assert np.abs(chi2(model, {"r": 0.1})).max() < 1e-4
    assert chi2(model, {"r": 0.11})[0] > 10


def test_the_truth_is_found_in_the_runs_own_parameters():
    params = {name: value for name, value in PLANCK.items() if name not in ("H0", "As")}
    params["angle"] = {**free(1, 1.1), "drop": True}
    params["amplitude"] = {**free(1, 3), "drop": True}
    params.update(cosmomc_theta="lambda angle: angle / 100", As="lambda amplitude: amplitude / 1e9")
    model = model_of({"camb": {"extra_args": LINEAR}}, params, {"fiducial": {"H0": 70}})
    truth = model.likelihood[FORECAST].truth
    assert not truth.unknown
    assert truth.values["amplitude"] == pytest.approx(2.1005)
    assert chi2(model, truth.values)[0] < 1e-2


def test_on_classy():
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    params = {"omega_b": 0.022383, "omega_cdm": 0.12011, "tau_reio": 0.0543, "A_s": 2.1005e-9}
    params.update(theta_s_100=free(1, 1.1), n_s=free(0.9, 1), N_ur=3.3)
    model = model_of(
        {"classy": {"path": "global"}}, params, {"fiducial": {"ns": 0.97}}, **{BAO: None}
    )
    truth = model.likelihood[FORECAST].truth
    assert (truth.unknown, truth.values["n_s"]) == ((), 0.97)
    assert np.abs(chi2(model, truth.values)).max() < 1e-6


@pytest.mark.parametrize("covariance", ["gaussian", "lensing"])
def test_on_an_emulator(covariance):
    pytest.importorskip("cosmopower_jax")
    params = {**SIX, "H0": free(60, 80)}
    forecast = {"fiducial": {"H0": 68}, "covariance": covariance, "bin_width": 100}
    model = model_of({"cobaya_delens.CosmoPower": None}, params, forecast)
    assert abs(chi2(model, {"H0": 68})[0]) < 1e-6
    assert chi2(model, {"H0": 68.5})[0] > 1


def test_a_truth_that_the_emulator_cannot_reach_comes_from_camb_with_a_warning(caplog):
    pytest.importorskip("cosmopower_jax")
    model = model_of({"cobaya_delens.CosmoPower": None}, SIX, {"fiducial": {"nnu": 3.5}})
    assert "is not given nnu, so the mock is made with CAMB" in caplog.text
    assert chi2(model)[0] > 100


def test_a_primordial_spectrum_from_another_theory_reaches_the_mock():
    class Rippled(Theory):
        params: ClassVar = {"ripple": None}

        def calculate(self, state, want_derived=True, ripple=0):
            k = np.geomspace(1e-6, 20, 2000)
            power = 2.1e-9 * (1 + ripple * np.sin(8 * np.log(k)))
            state["primordial_scalar_pk"] = {"k": k, "Pk": power, "log_regular": False}

        def get_primordial_scalar_pk(self):
            return self.current_state["primordial_scalar_pk"]

    params = {name: value for name, value in PLANCK.items() if name not in ("As", "ns")}
    theory = {"ripples": Rippled, "camb": {"external_primordial_pk": True, "extra_args": LINEAR}}
    model = model_of(theory, {**params, "ripple": {**free(0, 1), "ref": 0.1}})
    assert abs(chi2(model, {"ripple": 0.1})[0]) < 1e-6
    assert chi2(model, {"ripple": 0.0})[0] > 100


def test_the_mock_of_intrinsic_follows_the_run_too():
    theory = {"camb": {"extra_args": {**LINEAR, "nnu": 3.5}}, DELENS: {"potential": "fiducial"}}
    likelihood = {"cobaya_delens.Intrinsic": {"lmax": 800, "spectra": ["tt"]}}
    model = get_model({"theory": theory, "likelihood": likelihood, "params": PLANCK})
    assert abs(chi2(model)[0]) < 1e-3


def test_mock_bao_has_the_published_errors_of_desi(data_dir):
    """With DR2's errors, Ω_m and h r_d are those of a Fisher matrix that was made elsewhere."""
    for name, table in json.loads((data_dir / "reference/surveys/bao.json").read_text()).items():
        survey, expected = BAOSurvey(name), table["fisher"]

        def distances(omega_m, h_rd, survey=survey):
            flat = camb.set_params(H0=100, ombh2=0.04, omch2=omega_m - 0.04, mnu=0)
            results = camb.get_background(flat, no_thermo=True)
            transverse = results.comoving_radial_distance(survey.z)
            return survey.measured(transverse / h_rd, 1 / results.h_of_z(survey.z) / h_rd)

        centre, steps = np.array([expected["omega_m"], expected["h_rd"]]), np.diag([1e-5, 1e-3])
        rows = [
            survey.whitened(distances(*centre + s), distances(*centre)) / s.sum() for s in steps
        ]
        errors = np.sqrt(np.diag(np.linalg.inv(np.inner(rows, rows))))
        assert errors == pytest.approx(
            [expected["sigma_omega_m"], expected["sigma_h_rd"]], rel=0.01
        )


def test_mock_bao_in_a_model_measures_the_distances():
    rows = [{"z": 1, "DH": 0.01}, {"z": 0.5, "DM": 0.02}]
    params = {**PLANCK, "H0": free(60, 80)}
    model = get_model(
        {"theory": {"camb": None}, "likelihood": {BAO: {"survey": rows}}, "params": params}
    )
    found = []
    for hubble in (67.32, 69):
        misfit, get = chi2(model, {"H0": hubble})[0], model.provider
        found.append([get.get_Hubble(1).item(), get.get_angular_diameter_distance(0.5).item()])
    ratios = np.divide(*found[::-1]) ** [-1, 1]
    assert misfit == pytest.approx(np.sum(((ratios - 1) / [0.01, 0.02]) ** 2), rel=0.01)


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        ("desi", "Use one of desi_dr2, desi_2016"),
        ([{"z": 1, "DM": 1.2}], "not percentages"),
        ([{"z": 1, "DM": 0.01, "DV": 0.01}], "one distance"),
        ([{"DM": 0.01}], "has no z"),
    ],
)
def test_a_bad_bao_survey_is_refused(survey, message):
    with pytest.raises(LoggedError, match=message):
        get_model(
            {"theory": {"camb": None}, "likelihood": {BAO: {"survey": survey}}, "params": PLANCK}
        )
