"""Whatever runs beside a mock, its true point has a chi2 of 0."""

import logging
from typing import ClassVar

import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.theories.camb import CAMB
from cobaya.theory import Theory
from support import DELENS, PARTIAL, PLANCK, asks, chi2, free

pytestmark = pytest.mark.slow

FORECAST, BAO, INTRINSIC = (f"cobaya_delens.{n}" for n in ("Forecast", "MockBAO", "Intrinsic"))
LINEAR = {"extra_args": {"lens_potential_accuracy": 0}}
DEEP = {"spectra": ["tt", "te", "ee"], "lmax": 1200, "noise_t": 1, "beam": 1.4, "fsky": 1}


def without(*names):
    return {name: value for name, value in PLANCK.items() if name not in names}


def matter_power():
    return asks(Pk_interpolator={"z": [0, 0.5, 1, 2], "k_max": 2, "nonlinear": True})


class Brighter(CAMB):
    file_base_name = None

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        spectra = super().get_Cl(ell_factor, units)
        return {n: c * (1 if n in ("ell", "pp") else 1.02) for n, c in spectra.items()}


class Rippled(Theory):
    params: ClassVar = {"As": None, "ns": None, "ripple": None}

    def calculate(self, state, want_derived=True, **p):
        k = np.geomspace(1e-6, 100, 2000)
        power = p["As"] * (k / 0.05) ** (p["ns"] - 1) * (1 + p["ripple"] * np.sin(8 * np.log(k)))
        state["primordial_scalar_pk"] = {"kmin": k[0], "kmax": k[-1], "Pk": power}

    def get_primordial_scalar_pk(self):
        return self.current_state["primordial_scalar_pk"]


class DarkSector(Theory):
    params: ClassVar = {"share": None, "omch2": {"derived": True}}

    def calculate(self, state, want_derived=True, share=1):
        state["derived"] = {"omch2": 0.14 * share}


RIPPLED = {"ripples": Rippled, "camb": {"external_primordial_pk": True, **LINEAR}}


def model_of(theory=None, params=PLANCK, fiducial=None, lensing=None, **others):
    likelihood = {FORECAST: {**DEEP, "fiducial": fiducial}, BAO: None, **others}
    theory = {**(theory or {"camb": LINEAR}), PARTIAL: lensing or {"efficiency": 0.5}}
    return get_model({"theory": theory, "likelihood": likelihood, "params": params})


def truth_of(model):
    truth = model.likelihood[FORECAST].truth
    assert np.abs(chi2(model, truth.values)[:2]).max() < 1e-6
    return truth


@pytest.mark.parametrize(
    "setting",
    [
        lambda: {"params": {**PLANCK, "sigma8": None}},
        lambda: {"params": {**without("As"), "sigma8": 0.78}},
        lambda: {"growth": asks(fsigma8={"z": [0.3, 1]}, sigma8_z={"z": [0.5]})},
        lambda: {"galaxies": matter_power()},
        lambda: {
            "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 1}}},
            "g": matter_power(),
        },
        lambda: {"further": asks(partially_lensed_Cl={"bb": 2200})},
        lambda: {"theory": {"brighter": {"external": Brighter, **LINEAR}}},
        lambda: {"theory": RIPPLED, "params": {**PLANCK, "ripple": 0.1}, "g": matter_power()},
        lambda: {"theory": {**RIPPLED, "ripples": Rippled()}, "params": {**PLANCK, "ripple": 0.1}},
        lambda: {"lensing": {"provides": ["Cl"]}, "real": asks(Cl={"tt": 1500, "tp": 20})},
    ],
    ids=[
        *("derived sigma8", "fixed sigma8", "growth", "matter power", "non-linear", "longer"),
        *("subclass", "primordial", "instance", "provides"),
    ],
)
def test_beside_other_requests_and_theories(setting):
    truth_of(model_of(**setting()))


@pytest.mark.parametrize(
    ("replaced", "sampled", "fiducial", "expected"),
    [
        ("As", "sigma8", None, 0.8120),
        ("As", "sigma8", {"sigma8": 0.76}, 0.76),
        ("As", "As", {"sigma8": 0.76}, 2.1005e-9 * (0.76 / 0.812) ** 2),
        ("H0", "thetastar", None, 0.010411),
        ("H0", "H0", {"cosmomc_theta": 0.01040909}, 67.32),
        ("tau", "zrei", None, 7.68),
        ("tau", "tau", {"zrei": 7.68}, 0.0543),
        ("YHe", "YHe", None, 0.2458),
    ],
)
def test_camb_tells_the_true_value_of_what_the_run_takes(replaced, sampled, fiducial, expected):
    params = {**without(replaced), sampled: free(0.7 * expected, 1.1 * expected)}
    truth = truth_of(model_of(params=params, fiducial=fiducial))
    assert truth.values[sampled] == pytest.approx(expected, rel=2e-3, abs=0)
    assert not truth.unknown


def test_the_fiducial_may_name_a_parameter_that_only_defines_others():
    params = {**PLANCK, "size": {**free(1, 3), "drop": True}, "As": "lambda size: size / 1e9"}
    assert truth_of(model_of(params=params, fiducial={"size": 2.5})).values == {"size": 2.5}


def test_a_value_from_ref_is_named_and_the_advice_can_be_followed(caplog):
    theory = {"dark": DarkSector, "camb": {"requires": ["omch2"], **LINEAR}}
    params = {**without("omch2", "ns"), "share": {**free(0.5, 1), "ref": 0.8}, "ns": free(0.9, 1)}
    with caplog.at_level(logging.INFO):
        model = model_of(theory, {**params, "gain": free(0, 2)}, other="lambda gain: 0.0")
    assert truth_of(model).from_ref == ("share",)
    assert "true values are ns = 0.96605, share = 0.8 (from its ref). It fixes no" in caplog.text
    assert "write it in the mock's fiducial: {share: 0.8}" in caplog.text
    caplog.clear()
    assert truth_of(model_of(theory, params, {"share": 0.9})).values["share"] == 0.9
    assert "does not name" not in caplog.text


def test_the_advice_on_the_surveys_fiducial_can_be_followed(caplog):
    survey = {"survey": {"noise_t": 1, "beam": 1.4, "lmax": 600, "iterate": False}}
    options = {"theory": RIPPLED, "params": {**PLANCK, "ripple": free(-1, 1)}}
    model_of(**options, fiducial={"ripple": 0.03, "n_s": 0.95}, lensing=survey)
    assert "Give PartialLensing fiducial: {ns: 0.95}" in caplog.text
    caplog.clear()
    survey["fiducial"] = {"ns": 0.95}
    model_of(**options, fiducial={"ripple": 0.03, "n_s": 0.95}, lensing=survey)
    assert "Give PartialLensing" not in caplog.text


def test_on_classy_beside_sigma8_and_the_matter_power():
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    params = {"omega_b": 0.022383, "omega_cdm": 0.12011, "tau_reio": 0.0543, "n_s": 0.96605}
    params.update(h=0.6732, sigma8=free(0.6, 1))
    truth = truth_of(model_of({"classy": {"path": "global"}}, params, galaxies=matter_power()))
    assert truth.values["sigma8"] == pytest.approx(0.825, abs=0.005)  # with massless neutrinos


def test_an_emulator_for_the_spectra_and_camb_for_the_distances():
    pytest.importorskip("cosmopower_jax")
    theory = {"cobaya_delens.CosmoPower": {"provides": ["Cl"]}, "camb": None}
    truth_of(model_of(theory, {**PLANCK, "mnu": free(0, 1)}, {"mnu": 0.2}))


def test_the_mock_of_intrinsic_beside_sigma8_and_the_matter_power():
    likelihood = {INTRINSIC: {"lmax": 1200, "spectra": ["tt"], "noise_t": 1}, "g": matter_power()}
    theory = {"camb": LINEAR, DELENS: {"potential": "fiducial"}}
    params = {**without("As"), "sigma8": 0.78}
    assert (
        abs(chi2(get_model({"theory": theory, "likelihood": likelihood, "params": params}))[0])
        < 1e-4
    )


def test_the_mock_follows_later_requirements():
    model = model_of()
    chi2(model)
    model.add_requirements({"Pk_grid": {"z": [0, 1], "k_max": 3}})
    assert abs(-2 * model.loglikes({}, cached=False)[0][0]) < 1e-6


def test_a_fiducial_that_the_code_refuses_is_named():
    with pytest.raises(LoggedError, match=r"cannot compute the mock.*sigma9.*option fiducial"):
        model_of(fiducial={"sigma9": 1})
