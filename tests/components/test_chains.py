"""What happens in a run: parameters from any source, rejected points, requests and `post`."""

import camb
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.run import run as cobaya_run
from cobaya.theory import Theory
from support import DELENS, PARTIAL, PLANCK, asks, camb_model, error, free, named

USERS = {
    PARTIAL: asks(partially_lensed_Cl={"tt": 300}, CAMBdata=None),
    DELENS: asks(delensed_Cl={"tt": 300}, CAMBdata=None),
}
GETTERS = {PARTIAL: "get_partially_lensed_Cl", DELENS: "get_delensed_Cl"}
AMPLITUDES = [(PARTIAL, "A_lens"), (PARTIAL, "A_phi"), (DELENS, "A_delens")]


def deriving(name):
    class Square(Theory):
        params = {"x": None, name: {"derived": True}}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **values):
            state["derived"] = {name: values["x"] ** 2}

    return Square


@pytest.mark.slow
@pytest.mark.parametrize("source", ["theory", "derived", "value"])
@pytest.mark.parametrize(
    ("theory", "options", "name", "left"),
    [
        (PARTIAL, None, "A_lens", 0.25),
        (PARTIAL, None, "A_phi", 0.25),
        (PARTIAL, {"nodes": [100]}, "lnA_phi_0", np.exp(0.25)),
        (DELENS, None, "A_delens", 0.75),
        (DELENS, {"potential": "fiducial"}, "A_delens", 0.75),
    ],
)
def test_a_parameter_from_any_source_is_used(source, theory, options, name, left):
    others = {"square": deriving(name)} if source == "theory" else {}
    params = {} if others else {name: {source: "lambda x: x**2"}}
    model = camb_model(
        {theory: options, **others}, {"user": USERS[theory]}, {"x": free(0, 1), **params}, 0
    )
    model.logposterior({"x": 1})
    assert model.logposterior({"x": 0.5}, as_dict=True)["derived"][name] == 0.25
    expected = named(model.provider.get_CAMBdata().get_partially_lensed_cls(left, raw_cl=True))
    # A quarter of the lensing is 1e-3 here.
    assert error(getattr(model.provider, GETTERS[theory])(), expected, "tt") < 1e-4


def test_a_parameter_that_cannot_act_is_pointed_out(caplog):
    user = {"user": USERS[PARTIAL]}
    dropped = {"A_lens": {"value": 0.5, "drop": True}, "Alens": "lambda A_lens: A_lens"}
    camb_model({PARTIAL: None}, user, dropped, 0)
    assert "A_lens has drop: True" in caplog.text
    hidden = {"x": {**free(0, 1), "drop": True}, "Alens": "lambda x: x"}
    with pytest.raises(LoggedError, match="value: in place of derived:"):
        camb_model({PARTIAL: None}, user, {**hidden, "A_lens": {"derived": "lambda x: x"}}, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("theory", "name"), AMPLITUDES)
def test_a_point_that_cannot_be_computed_is_rejected_with_one_warning(theory, name, caplog):
    prior = {"prior": {"dist": "norm", "loc": 1, "scale": 100}}
    model = camb_model(
        {theory: None}, {"user": USERS[theory]}, {name: prior}, 0, stop_at_error=True
    )
    assert [model.logpost({name: value}) for value in (-0.01, 200, -1)] == [-np.inf] * 3
    assert np.isfinite(model.logpost({name: 1}))
    assert caplog.text.count("is rejected") == 1
    assert f"{name} must be a number of at least 0; got -0.01" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("theory", [PARTIAL, DELENS])
def test_requirements_can_be_added_to_a_model_with_no_likelihood(theory):
    model = camb_model({theory: None}, {"one": None}, accuracy=0)
    product = GETTERS[theory].removeprefix("get_")
    for request in ({"tt": 300}, {"ee": 500}):
        model.add_requirements({product: request})
        model.logposterior({})
    expected = model.provider.get_Cl() if theory == PARTIAL else model.provider.get_unlensed_Cl()
    found = getattr(model.provider, GETTERS[theory])()
    assert found["ell"][-1] == 500
    assert max(error(found, expected, name) for name in ("tt", "ee")) < 2e-4


def test_a_theory_that_no_likelihood_uses_stops_the_run():
    model = camb_model({PARTIAL: None}, {"user": asks(Cl={"tt": 100})}, {"A_lens": 0.5}, 0)
    with pytest.raises(LoggedError, match="has no effect"):
        model.loglikes({})


@pytest.mark.slow
def test_post_runs_the_boltzmann_code_only_if_it_must(tmp_path, monkeypatch):
    def likelihood(scale):
        source = f"lambda _self: -{scale} * _self.provider.get_partially_lensed_Cl()['tt'][220]"
        return {"external": source, "requires": {"partially_lensed_Cl": {"tt": 300}}}

    theory = {"camb": {"extra_args": {"lens_potential_accuracy": 0}}, DELENS: None}
    info = {
        "theory": {**theory, PARTIAL: {"nodes": [100]}},
        "likelihood": {"a": likelihood(1), "b": asks(delensed_Cl={"tt": 300})},
        "params": {
            **PLANCK,
            "lnA_phi_0": 0.1,
            "x": {**free(0, 2), "ref": 1},
            "A_lens": {"derived": "lambda x: x**2"},
        },
        "sampler": {"mcmc": {"max_samples": 5, "seed": 1, "measure_speeds": False}},
        "output": str(tmp_path / "chain"),
    }
    info["likelihood"]["b"]["external"] = "lambda _self: 0.0"
    cobaya_run(info)
    calls, transfer = [], camb.get_transfer_functions
    monkeypatch.setattr(
        camb, "get_transfer_functions", lambda *a, **k: (calls.append(1), transfer(*a, **k))[1]
    )

    def post(suffix, **added):
        _, result = cobaya_run({"output": info["output"], "post": {"suffix": suffix, "add": added}})
        return result.products()["sample"][0]

    assert len(post("prior", prior={"p": "lambda x: -x"})) == 5
    assert not calls
    sample = post("likelihood", likelihood={"c": likelihood(2)})
    assert calls
    np.testing.assert_allclose(sample["chi2__c"], 2 * sample["chi2__a"], rtol=1e-6)
