"""The theory for cosmopower-jax's networks, against CAMB with the same physics."""

import sys

import camb
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from support import PARTIAL, PLANCK, asks, error, free, named

EMULATOR = "cobaya_delens.CosmoPower"
SIX = {name: value for name, value in PLANCK.items() if name != "mnu"}
THREE = ("tt", "te", "ee")


@pytest.fixture
def model_with():
    pytest.importorskip("cosmopower_jax", reason="pip install cobaya_delens[emulator]")

    def build(params, theory=None, **requires):
        info = {"theory": {EMULATOR: None, **(theory or {})}, "params": params}
        return get_model({**info, "likelihood": {"user": asks(**requires)}})

    return build


@pytest.mark.slow
def test_it_gives_cambs_spectra_and_their_change_with_the_amplitude(model_with):
    params = {**SIX, "A_lens": free(0, 2), "tau": free(0, 1)}
    model = model_with(params, {PARTIAL: None}, partially_lensed_Cl=dict.fromkeys(THREE, 2508))
    settings = {"mnu": 0, "lmax": 2700, "lens_potential_accuracy": 1, "NonLinear": "NonLinear_none"}
    results = camb.get_results(camb.set_params(**SIX, **settings))
    lensed, more = (named(results.get_partially_lensed_cls(a, 2508, raw_cl=True)) for a in (1, 1.2))
    model.loglikes({"A_lens": 1.2, "tau": SIX["tau"]})
    own, found = model.provider.get_Cl(), model.provider.get_partially_lensed_Cl()
    for name in THREE:
        assert error(own, lensed, name, 30) < 0.01
        moved = {name: lensed[name] + found[name] - own[name]}
        # The change is lensing's 2e-4 off, and carries the networks' own 1%.
        assert error(moved, more, name) < 2e-4 + 0.01 * error(more, lensed, name, lmax=2508)
    expected = results.get_lens_potential_cls(1000)[2:, 0]
    np.testing.assert_allclose(model.provider.get_Cl(True)["pp"][2:1001], expected, rtol=0.01)
    assert model.logpost({"A_lens": 1, "tau": 0.005}) == -np.inf


@pytest.mark.slow
def test_classs_names_give_the_same_spectra(model_with):
    renamed = {"omega_b": SIX["ombh2"], "omega_cdm": SIX["omch2"], "h": SIX["H0"] / 100}
    renamed.update(tau_reio=SIX["tau"], n_s=SIX["ns"], logA=np.log(1e10 * SIX["As"]))
    models = [model_with(params, Cl={"tt": 2000}) for params in (SIX, renamed)]
    for model in models:
        model.loglikes({})
    assert error(*(model.provider.get_Cl(True, "K2") for model in models), "tt") < 1e-5


@pytest.mark.slow
def test_it_gives_the_packages_spectra_in_double_precision(model_with):
    import jax
    from cosmopower_jax.cosmopower_jax import CosmoPowerJAX

    was_double = jax.config.jax_enable_x64
    model = model_with({**SIX, "H0": free(60, 80)}, Cl={"tt": 2508})

    def spectra(H0):
        model.loglikes({"H0": H0})
        return model.provider.get_Cl(units="1")

    found = spectra(SIX["H0"])
    inputs = [SIX["ombh2"], SIX["omch2"], SIX["H0"] / 100, SIX["tau"], SIX["ns"]]
    inputs = np.array([*inputs, np.log(1e10 * SIX["As"])])
    expected = {n: np.r_[0, 0, CosmoPowerJAX(f"cmb_{n}").predict(inputs)] for n in (*THREE, "pp")}
    for name in expected:
        assert error(found, expected, name, scale=found) < 1e-4
    # In single precision, a step of 1e-6 in H0 would give nothing but rounding.
    slopes = [(spectra(SIX["H0"] + step)["tt"] - found["tt"])[800] / step for step in (1e-6, 1e-4)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3, abs=0)
    assert jax.config.jax_enable_x64 == was_double


@pytest.mark.slow
def test_it_takes_a_parameter_that_another_theory_derives(model_with):
    class Background(Theory):
        params = {"theta": None, "H0": {"derived": True}}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            state["derived"] = {"H0": 67 * params["theta"]}

    five = {name: value for name, value in SIX.items() if name != "H0"}
    theory = {"background": Background, EMULATOR: {"requires": ["H0"]}}
    derived = model_with({**five, "theta": free(0.5, 1.5)}, theory, Cl={"tt": 1000})
    given = model_with({**five, "H0": free(50, 90)}, Cl={"tt": 1000})
    for theta in 1, 1.1:
        derived.loglikes({"theta": theta})
        given.loglikes({"H0": 67 * theta})
        assert error(derived.provider.get_Cl(), given.provider.get_Cl(), "tt") == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "request_", "message"),
    [
        (SIX, {"tt": 3000}, "up to 2508"),
        (SIX, {"bb": 300}, "supplies the lensing BB"),
        ({**SIX, "h": 0.7}, {"tt": 300}, "exactly one of H0, h"),
        (PLANCK, {"tt": 300}, "mnu"),
    ],
)
def test_what_the_networks_lack_is_refused(model_with, params, request_, message):
    with pytest.raises(LoggedError, match=message):
        model_with(params, Cl=request_)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cosmopower_jax.cosmopower_jax", None)
    with pytest.raises(LoggedError, match=r'pip install "cobaya_delens\[emulator\]"'):
        get_model({"theory": {EMULATOR: None}, "likelihood": {"one": None}, "params": SIX})
