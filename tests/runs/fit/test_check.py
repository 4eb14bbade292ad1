"""What keeps `fit` from presenting a doubtful result, or makes it say that it is one."""

import numpy as np
import pytest
import toy_codes
from support import free
from toy_codes import toy_input

from cobaya_delens import InputError, fit
from cobaya_delens.runs.fit import training
from cobaya_delens.runs.fit.check import Check


def check_of(differences, failures=0):
    return Check(differences, failures, near_edge=0.0, tolerance=0.2, errors_of_derived={})


def test_the_largest_shift_is_that_of_an_error_linear_in_the_parameter():
    samples = np.random.default_rng(0).standard_normal(200_000)
    differences = 3 + 0.18 * samples
    shift = np.average(samples, weights=np.exp(differences / 2)) - samples.mean()
    check = check_of(differences)
    assert check.largest_shift == pytest.approx(shift, rel=0.01)
    assert check.summary().endswith("could move a mean by at most 0.09σ.")
    assert check.fault() is None


def test_a_chain_that_the_real_model_often_rejects_fails():
    assert check_of(np.zeros(20), failures=2).fault() is None
    assert "rejects 10 of 30 samples" in check_of(np.zeros(20), failures=10).fault()


def with_wide_wings(_self):
    """Half of the probability is in H0 = 70 ± 0.2, and half in 70 ± 2."""
    offset = _self.provider.get_Hubble([0])[0] - 70
    return np.logaddexp(*(-((offset / width) ** 2) / 2 - np.log(width) for width in (0.2, 2)))


def input_with_wide_wings(folder):
    info = toy_input(folder, {"om": 0.3, "h": {**free(0.3, 1.2), "ref": 0.701}})
    info["likelihood"] = {"H0": {"external": with_wide_wings, "requires": {"Hubble": {"z": [0]}}}}
    return info


@pytest.mark.slow
def test_the_range_grows_to_hold_a_posterior_far_wider_than_its_peak(tmp_path):
    info = input_with_wide_wings(tmp_path)
    info["sampler"]["mcmc"]["Rminus1_stop"] = 0.001
    result = fit(info)
    assert result.errors["h"] == pytest.approx(np.sqrt((0.002**2 + 0.02**2) / 2), rel=0.1)


@pytest.mark.slow
def test_the_long_chain_has_a_check_of_its_own(tmp_path, monkeypatch):
    long_chain = training._long_chain

    def after_the_code_has_changed(*arguments):
        # To the check, this is a region that the short chain did not reach.
        hubble = toy_codes.Expansion.get_Hubble
        monkeypatch.setattr(toy_codes.Expansion, "get_Hubble", lambda *a: 1.01 * hubble(*a))
        return long_chain(*arguments)

    monkeypatch.setattr(training, "_long_chain", after_the_code_has_changed)
    monkeypatch.setattr(training, "_MAX_ROUNDS", 1)
    info = toy_input(tmp_path)
    info["sampler"]["mcmc"]["max_samples"] = 300
    with pytest.raises(InputError, match=r"The check failed.*Δχ² scatters"):
        fit(info)
    assert [path.name for path in tmp_path.iterdir()] == ["toy.runs"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "likelihood", "caution"),
    [
        ({"om": {**free(0.29, 0.9), "ref": 0.45}}, {}, "the prior of om ends within 2σ"),
        ({"w": free(-2, 0)}, {"weak": "lambda w: -((w + 1) ** 2) / 8"}, "prior constrains w."),
    ],
)
def test_gaussian_errors_that_a_prior_spoils_get_a_caution(params, likelihood, caution, tmp_path):
    info = toy_input(tmp_path, params)
    info["likelihood"].update(likelihood)
    assert caution in fit(info, chain=False).report()


@pytest.mark.slow
def test_gaussian_errors_of_a_bent_posterior_get_a_caution(tmp_path):
    # The data hold the posterior to a parabola in x and y, although the code is linear in h.
    params = {
        "x": {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "drop": True},
        "y": {**free(-1, 1), "ref": 0, "proposal": 0.01, "drop": True},
        "h": "lambda x, y: 0.7 + y + 0.03 * x**2",
        "om": 0.3,
    }
    assert "far from the Gaussian" in fit(toy_input(tmp_path, params), chain=False).report()


@pytest.mark.slow
def test_gaussian_errors_of_a_curved_code_get_a_caution(tmp_path, monkeypatch):
    hubble = toy_codes.Expansion.get_Hubble

    def curved(self, z):
        return hubble(self, z) * (1 + 300 * (self.current_state["h"] - 0.7) ** 2)

    monkeypatch.setattr(toy_codes.Expansion, "get_Hubble", curved)
    info = toy_input(tmp_path, {"om": 0.3, "h": {**free(0.3, 1.2), "ref": 0.7, "proposal": 1e-4}})
    assert "from that of a linear theory" in fit(info, chain=False).report()
