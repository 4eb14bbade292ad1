"""What Cobaya accepts without us works with us, and what a chain records is what was used."""

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.theory import Theory
from support import CAMB_ORDER, DELENS, PARTIAL, camb_model, count_calls, fed, free


class Peak(Likelihood):
    """Its log-likelihood is TT at l=800, in units of 1e-2 muK^2."""

    params = {"gain": 1}  # noqa: RUF012

    def get_requirements(self):
        return {"Cl": {"tt": 800}}

    def logp(self, gain, **params):
        return 100 * gain * self.provider.get_Cl()["tt"][self.get_requirements()["Cl"]["tt"]]


@pytest.fixture
def code(planck):
    class Scaled(Theory):
        """It fails above l=500 where amp > 2."""

        params = {"amp": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            spectra = {n: params["amp"] * planck.lensed[n][:2501] for n in CAMB_ORDER}
            spectra["tt"][500:] *= np.nan if params["amp"] > 2 else 1
            state["Cl"] = {**spectra, "pp": planck.unlensed["pp"][:2501], "eb": spectra["ee"] / 9}

        def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
            return self.current_state["Cl"]

    return Scaled


def build(code, likelihood, params=None, **theories):
    theory = {**theories, "code": code, PARTIAL: None}
    params = {"amp": 1, "A_lens": 0, **(params or {})}
    return get_model({"theory": theory, "likelihood": likelihood, "params": params})


def function(_self):
    return 100 * _self.provider.get_result("Cl")["tt"][800]


REQUIRES = {"Cl": {"tt": 800}}
BLOCKS = {
    "class": fed(Peak),
    "function": fed(function, requires=REQUIRES),
    "function's block": fed({"external": function, "requires": REQUIRES}),
    "lambda": fed("lambda _self: 100 * _self.provider.get_Cl()['tt'][800]", requires=REQUIRES),
    "block with keys of any": fed({"external": Peak, "requires": ["amp"], "speed": 5}),
}


@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
def test_every_kind_of_likelihood_is_fed(planck, code, block):
    found = build(code, {"peak": block}).loglike({}, return_derived=False)
    assert found == pytest.approx(100 * planck.unlensed["tt"][800], rel=1e-4)


def test_a_whole_blocks_parameters_priors_and_type_count(planck, code):
    block = {"external": Peak, "params": {"gain": 2}, "type": "CMB"}
    model = build(code, {"peak": fed({**block, "prior": {"own": "lambda gain: -gain"}})})
    found = model.logposterior({})
    assert found.loglike == pytest.approx(200 * planck.unlensed["tt"][800], rel=1e-4)
    assert found.logprior == -2
    assert "chi2__CMB" in model.parameterization.derived_params()


def test_a_spectrum_is_passed_on_or_refused_but_never_dropped(planck, code):
    def reads(name, **request):
        def logp(_self):
            return _self.provider.get_Cl().get(name, np.zeros(801))[300]

        model = build(code, {"user": fed(logp, requires={"Cl": request})})
        return model.loglike({}, return_derived=False)

    assert reads("eb", ee=800, eb=800) == pytest.approx(planck.lensed["ee"][300] / 9)
    assert reads("tb", ee=800) == 0
    with pytest.raises(LoggedError, match=r"reads te without asking for it"):
        reads("te", ee=800)


def test_a_parameter_that_the_code_takes_too_is_refused(code):
    code.params = {"amp": None, "A_lens": None}
    with pytest.raises(LoggedError, match="code takes A_lens too"):
        build(code, {"peak": fed(Peak)})


def test_a_derived_amplitude_is_the_one_that_is_recorded():
    def evaluated(params):
        return camb_model({PARTIAL: None}, {"peak": fed(Peak)}, params, accuracy=0).loglikes(
            {}, True
        )

    # CAMB has an omegam too.
    found, derived = evaluated(
        {
            "omegam": {"derived": "lambda omch2: omch2"},
            "A_lens": {"derived": "lambda omegam: omegam"},
        }
    )
    assert derived["A_lens"] == 0.12011
    assert found["peak"] == pytest.approx(evaluated({"A_lens": 0.12011})[0]["peak"], rel=1e-5)


def test_a_fault_of_one_point_rejects_it_whatever_the_parameters(code):
    params = {
        "amp": free(0, 3),
        "A_lens": {"prior": {"dist": "norm", "loc": 1, "scale": 1}},
        "pair": {"value": "lambda amp: [amp, amp]", "derived": False},
    }
    model = build(code, {"peak": fed(Peak), "other": "lambda pair: 0"}, params)
    values = [model.logpost(point) for point in ([1, 1], [2.5, 1], [1, -1], [1.5, 1])]
    assert np.isfinite(values).tolist() == [True, False, False, True]


def test_a_step_in_a_nuisance_parameter_lenses_nothing(code, monkeypatch):
    class Dust(Theory):
        params = {"dust": None}  # noqa: RUF012

        def get_dust_level(self):
            return 0

    user = fed(lambda _self: 0, requires={**REQUIRES, "dust_level": None})
    model = build(code, {"user": user}, {"dust": free(0, 1)}, foreground=Dust)
    calls = count_calls(monkeypatch, model.theory[PARTIAL])
    for level in 0.1, 0.2, 0.3:
        model.logpost([level])
    assert len(calls) == 1


def test_reading_a_point_counts_as_the_codes_time(code, monkeypatch):
    """With a clock that moves only while the spectra are delensed."""
    model, clock = build(code, {"peak": fed(Peak)}, {"amp": free(0.9, 1.1)}), [0.0]
    source = model.theory[PARTIAL]._source
    read = source._read

    def slow_read():
        clock[0] += 1
        return read()

    def now():
        clock[0] += 1e-3
        return clock[0]

    monkeypatch.setattr(source, "_read", slow_read)
    monkeypatch.setattr("cobaya.component.time.perf_counter", now)
    model.measure_and_set_speeds(n=3)
    assert model.theory["code"].speed == pytest.approx(1, rel=0.05)
    assert model.theory[PARTIAL].speed > 50


def test_a_chain_resumes_after_its_likelihood_has_moved(code, tmp_path):
    source = (
        "from cobaya.likelihood import Likelihood\n"
        "class Flat(Likelihood):\n"
        "    def get_requirements(self): return {'Cl': {'tt': 800}}\n"
        "    def logp(self, **params): return 0.0\n"
    )
    for count, folder in (3, tmp_path / "here"), (6, tmp_path / "there"):
        folder.mkdir()
        (folder / "moved_flat.py").write_text(source)
        info = {
            "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 0}}, PARTIAL: None},
            "likelihood": {"flat": fed("moved_flat.Flat", likelihood_path=str(folder))},
            "params": {"H0": 67, "A_lens": free(0, 2)},
            "sampler": {"mcmc": {"max_samples": count, "measure_speeds": False}},
        }
        chain = run({**info, "output": str(tmp_path / "chain")}, resume=True)[1].samples()
    assert len(chain) == 6


@pytest.mark.slow
def test_post_keeps_the_options_that_it_does_not_name(tmp_path):
    data = {"data": {"class": "cobaya_delens.Intrinsic", "spectra": ["tt"], "lmax": 400}}
    delens = {"potential": "fiducial", "fiducial": {"ns": 0.99}}
    info = {
        "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 0}}, DELENS: delens},
        "likelihood": data,
        "params": {"H0": 67, "As": {"prior": [1e-9, 3e-9], "ref": 2.1e-9, "proposal": 2e-12}},
        "sampler": {"mcmc": {"max_samples": 3, "seed": 1, "measure_speeds": False}},
        "output": str(tmp_path / "chain"),
    }
    expected = run(info)[1].samples()["chi2__data"].iloc[0]
    add = {"likelihood": data, "theory": {DELENS: {"cache": False}}}
    post = {"suffix": "again", "remove": {"likelihood": ["data"]}, "add": add}
    found = run({"output": info["output"], "post": post})[1].samples(combined=True)
    assert found["chi2__data"].iloc[0] == pytest.approx(expected, rel=1e-5)
