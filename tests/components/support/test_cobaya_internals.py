"""Each thing that `cobaya_internals` assumes of Cobaya, tried on small components of our own."""

import inspect
import time
from typing import ClassVar

import cobaya.input
import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.input import is_equal_info, update_info
from cobaya.install import install
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.theory import Theory
from support import PARTIAL, PLANCK, ROOT, asks, camb_model, count_calls, free

from cobaya_delens import InputError
from cobaya_delens.components.support import cobaya_internals as internals

SEEN = {}


class Code(Theory):
    params: ClassVar = {"x": None}
    physical = 0

    @classmethod
    def get_modified_defaults(cls, defaults, input_options=None):
        SEEN.setdefault("likelihoods", []).append(internals.likelihood_blocks())
        SEEN.setdefault("reweighted", []).append(internals.theories_of_reweighted_chain())
        return defaults

    def initialize(self):
        self.requests = []

    def initialize_with_params(self):
        self.model = internals.calling_model(self)
        internals.keep_input(self.model)

    def get_requirements(self):
        self.is_asked_by_model = internals.is_called_by_model()
        return {}

    def must_provide(self, **requirements):
        self.requests.append(requirements)
        (requirements.get("thing") or {}).pop("used_up", None)
        if (requirements.get("thing") or {}).get("tt", 0) > 10:
            raise LoggedError(self.log, "too high")

    def calculate(self, state, want_derived=True, **params):
        state["thing"] = params["x"]

    def get_thing(self):
        return self.current_state["thing"]


class User(Likelihood):
    flavour = None

    @classmethod
    def is_installed(cls, **_):
        SEEN["installing"] = dict(internals.block_being_installed())
        return True

    @classmethod
    def install(cls, **_):
        return True

    def get_version(self):
        return "0.7"

    def get_requirements(self):
        return {"thing": {"tt": 1}}

    def initialize_with_provider(self, provider):
        super().initialize_with_provider(provider)
        SEEN["resumed"] = internals.resumed_version(internals.current_output(), self)
        self.code = internals.theory_providing(provider, "thing")

    def logp(self, **_):
        return -(self.provider.get_thing() ** 2)


def info(**options):
    return {
        "theory": {"code": {"external": Code, **options}},
        "likelihood": {"user": {"external": User}},
        "params": {"x": {**free(-3, 3), "proposal": 1}},
    }


@pytest.fixture
def model():
    return get_model(info())


def chain(folder, **options):
    sampler = {"mcmc": {"max_samples": 5, "measure_speeds": False}}
    return {**info(**options), "sampler": sampler, "output": str(folder / "chain")}


def test_every_function_is_tested_here():
    text = inspect.getsource(inspect.getmodule(info))
    functions = inspect.getmembers(internals, inspect.isfunction)
    functions = [(n, f) for n, f in functions if f.__module__ == internals.__name__]
    assert [n for n, _ in functions if n[0] != "_" and f"internals.{n}(" not in text] == []


def test_no_other_module_reads_frames_or_cobayas_private_names():
    for path in (ROOT / "cobaya_delens").rglob("*.py"):
        # The second has the one private name of numba's that we use, and imports no Cobaya.
        if path.name not in ("cobaya_internals.py", "machine_code.py"):
            for mark in "f_locals", "SLF001", "_at_resume", "requirement_providers", ".timer":
                assert mark not in path.read_text(), path


def test_the_model_is_found_while_it_sets_a_component_up(model):
    assert model.theory["code"].model is model
    with pytest.raises(InputError, match="only inside a model"):
        internals.calling_model(model.theory["code"])


def test_the_model_is_told_from_other_callers(model):
    code = model.theory["code"]
    assert code.is_asked_by_model
    code.get_requirements()
    assert not code.is_asked_by_model


def test_the_likelihood_blocks_are_seen_while_the_defaults_are_added():
    SEEN.clear()
    update_info(info())
    assert [list(blocks) for blocks in SEEN["likelihoods"]] == [["user"]]
    assert SEEN["reweighted"] == [{}]
    assert internals.likelihood_blocks() == {}


def test_the_chains_theories_are_seen_while_post_adds_to_them(tmp_path):
    run(chain(tmp_path, physical=3))
    SEEN.clear()
    add = {"theory": {"code": {"external": Code}}, "likelihood": {"more": "lambda x: -x**2"}}
    run({**chain(tmp_path, physical=3), "post": {"suffix": "more", "add": add}})
    assert [seen["code"]["physical"] for seen in SEEN["reweighted"] if seen] == [3]


def test_the_version_of_a_resumed_chain_is_seen(tmp_path):
    run(chain(tmp_path))
    assert SEEN["resumed"] is None
    run(chain(tmp_path), resume=True, allow_changes=True)
    assert SEEN["resumed"] == "0.7"


def test_the_installer_shows_the_block_that_it_is_at(tmp_path):
    block = {"class": User, "flavour": "plain"}
    install({"likelihood": {"user": block}}, path=str(tmp_path), no_set_global=True)
    assert SEEN["installing"]["flavour"] == "plain"


def test_only_the_listed_options_may_change_on_resuming():
    def resumes(**options):
        old, new = (update_info({**info(), "theory": {PARTIAL: o}}) for o in ({}, options))
        return is_equal_info(old, new, strict=False, ignore_blocks=["likelihood"])

    assert internals.may_change_on_resume("a")(type("Any", (), {}))._at_resume_prefer_new[-1] == "a"
    assert resumes(cache=False)
    assert not resumes(sky="flat")


def test_a_products_supplier_is_found(model):
    code, user = model.theory["code"], model.likelihood["user"]
    assert user.code is code
    assert internals.dependencies_of(model, user) == {code}


def test_the_input_and_the_requests_are_kept_as_they_were_given():
    model = get_model({**info(physical=3), "likelihood": {"user": asks(thing={"used_up": 1})}})
    assert model.theory["code"].requests == [{"thing": {}}]
    assert internals.kept_requests(model.theory["code"]) == [("thing", {"used_up": 1})]
    assert internals.kept_input(model)["theory"]["code"]["physical"] == 3


def test_an_instance_is_copied_for_another_model():
    original = Code()
    copied = internals.with_own_instance({"external": original, "input_params": ["y"]})["external"]
    copied.must_provide(thing=None)
    assert (copied.input_params, original.requests) == (["y"], [])


def test_what_cobaya_no_longer_has_is_named_and_never_passed_over(model, monkeypatch):
    with pytest.raises(internals.CobayaHasChanged, match="the method absent"):
        internals.replace_methods(model.theory["code"], absent=print)
    renamed = "def update_info(renamed): return internals.likelihood_blocks()"
    exec(compile(renamed, cobaya.input.__file__, "exec"), names := {"internals": internals})
    with pytest.raises(internals.CobayaHasChanged, match="the variable info"):
        names["update_info"]({})
    monkeypatch.delattr(cobaya.input, "update_info")
    with pytest.raises(internals.CobayaHasChanged, match=r"cobaya\.input\.update_info"):
        internals.likelihood_blocks()


def test_a_declared_dependence_reaches_the_samplers_blocks():
    def blocks(is_declared):
        given = info()
        given["likelihood"]["other"] = "lambda x, y: -y**2"
        model = get_model({**given, "params": {"x": free(0, 1), "y": free(0, 1)}})
        if is_declared:
            for component in model.theory["code"], model.likelihood["user"]:
                internals.declare_dependence(model, component, {"y"})
        return len(model.get_param_blocking_for_sampler()[0])

    assert (blocks(False), blocks(True)) == (2, 1)


@pytest.mark.parametrize("calls", [1, 3])  # mcmc makes one under MPI, and else three
def test_moved_time_counts_in_the_measured_speeds(model, monkeypatch, calls):
    code, user, clock = model.theory["code"], model.likelihood["user"], [0.0]

    def logp(**_):
        clock[0] += 1
        internals.move_elapsed_time(user, code)
        return 0.0

    def now():
        clock[0] += 1e-4
        return clock[0]

    monkeypatch.setattr(user, "logp", logp)
    monkeypatch.setattr(time, "perf_counter", now)
    model.measure_and_set_speeds(n=calls, discard=0)
    assert code.speed == pytest.approx(1, rel=0.01)
    assert user.speed > 100


def test_a_request_for_an_alias_reaches_the_code_as_one_for_its_product():
    class Aliased(Code):
        def get_can_support_params(self):
            if "alias" not in self.get_can_provide():
                internals.offer_under_alias(self, "thing", "alias")
            return []

    given = {**info(), "theory": {"code": Aliased}, "likelihood": {"user": asks(alias={"tt": 7})}}
    assert {"thing": {"tt": 7}} in get_model(given).theory["code"].requests


def test_a_request_is_tried_without_a_trace(model, caplog):
    code = model.theory["code"]
    before = list(code.requests)
    assert internals.accepts_request(code, "thing", {"tt": 10})
    assert not internals.accepts_request(code, "thing", {"tt": 11})
    assert code.requests == before
    assert "too high" not in caplog.text


def test_camb_is_known_with_its_helper_and_its_settings(model):
    extra = {"lens_potential_accuracy": 2, "halofit_version": "takahashi"}
    user = {"user": asks(Cl={"tt": 300, "bb": 300}, Pk_grid={"z": [0], "k_max": 1})}
    code = camb_model({"camb": {"extra_args": extra}}, user).theory["camb"]
    assert internals.is_camb(code)
    assert not internals.is_classy(code)
    assert not internals.is_camb(model.theory["code"])
    assert [each.get_name() for each in internals.helper_theories(code)] == ["camb.transfers"]
    assert {**extra, "lmax": 300}.items() <= internals.camb_settings(code).items()
    assert internals.has_cobayas_getters(code)
    assert not internals.has_cobayas_getters(model.theory["code"])
    code._get_Cl = code._get_Cl
    assert not internals.has_cobayas_getters(code)


def test_cambs_own_arguments_and_all_its_parameters_are_found():
    extra = {"pivot_tensor": 0.01, "halofit_version": "takahashi", "nnu": 3.2}
    user = {"user": asks(Cl={"tt": 300}, Pk_grid={"z": [0], "k_max": 1})}
    code = camb_model({"camb": {"extra_args": extra}}, user).theory["camb"]
    assert internals.camb_physics(code) == {**extra, "lmax": 300, "kmax": 1}
    assert sorted(internals.all_input_params(code)) == sorted(PLANCK)
    assert not internals.takes_primordial_power(code)
    assert internals.computes_matter_power(code)
    assert {"r", "YHe"} <= internals.supported_params(code)
    assert (internals.all_output_params(code), internals.required_params(code)) == ([], set())
    assert internals.is_precision_of_camb("halofit_version")
    assert not internals.is_precision_of_camb("nnu")


def test_camb_can_be_made_to_compute_its_transfers_again(monkeypatch):
    user, varied = {"user": asks(Cl={"tt": 100})}, {"ns": free(0.9, 1)}
    model = camb_model({}, user, varied, accuracy=0)
    calls = count_calls(monkeypatch, model.theory["camb.transfers"])
    model.loglike({"ns": 0.95})
    model.loglike({"ns": 0.96})
    assert len(calls) == 1
    internals.forget_camb_transfers(model.theory["camb"])
    model.loglike({"ns": 0.97})
    assert len(calls) == 2


def test_cambs_lensing_is_turned_off_and_on_again():
    model = camb_model({"camb": None}, {"user": asks(unlensed_Cl={"tt": 600}, Cl={"EE": 20})})
    code = model.theory["camb"]
    assert internals.lensed_requests(code) == {"ee": 20}
    internals.spare_camb_its_lensing(code, 3, np.full((31, 4), 1e-12))
    settings = code.set(PLANCK, {})
    assert (settings.DoLensing, settings.max_eta_k) == (False, 7500)
    assert settings.NonLinear == "NonLinear_none"
    model.loglike({})
    lensed, unlensed = (get(True, "1")["ee"] for get in (code.get_Cl, code.get_unlensed_Cl))
    assert lensed[2:] == pytest.approx(unlensed[2:31] + 1e-12, rel=1e-9, abs=0)
    model.add_requirements({"Cl": {"tt": 500}})
    internals.give_camb_its_lensing(code)
    settings = code.set(PLANCK, {})
    assert (settings.DoLensing, settings.NonLinear) == (True, "NonLinear_lens")
    assert settings.max_eta_k != 7500
    assert internals.helper_theories(code)[0].non_linear_sources
    assert code.collectors["Cl"].method is code.camb.CAMBdata.get_cmb_power_spectra
    model.add_requirements({"CAMBdata": None})
    assert internals.lensed_requests(code) is None


def test_classy_keeps_the_spectra_that_it_lensed():
    pytest.importorskip("classy")
    user = asks(Cl={"tt": 100, "pp": 100}, unlensed_Cl={"tt": 100})
    model = get_model(
        {"theory": {"classy": None}, "likelihood": {"u": user}, "params": {"T_cmb": 2.8}}
    )
    code = model.theory["classy"]
    assert internals.is_classy(code)
    internals.collect_class_inputs(code)
    model.loglike({})
    lensed, unlensed, temperature = internals.class_results(code)
    assert temperature == pytest.approx(2.8)
    assert len(unlensed["pp"]) > len(lensed["tt"])
    np.testing.assert_array_equal(lensed["tt"], code.get_Cl(units="1")["tt"])
    np.testing.assert_array_equal(unlensed["tt"][:101], code.get_unlensed_Cl(units="1")["tt"][:101])


def test_camb_is_kept_to_what_a_limber_integral_needs():
    ours, weyl = np.array([0.01, 3.0]), ("Weyl", "Weyl")

    def model_with(**others):
        grid = {"z": ours, "k_max": 1, "vars_pairs": [weyl]}
        limber = asks(unlensed_Cl={"tt": 300}, Pk_grid=grid)
        return camb_model({"camb": None}, {"limber": limber, **others})

    model = model_with()
    code = model.theory["camb"]
    assert not internals.is_asked_to_lens(code)
    assert not internals.changes_only_lensed_spectra(code)
    internals.keep_camb_to_matter(code, 2, ours, weyl)
    assert (code.set(PLANCK, {}).max_eta_k, code.set(PLANCK, {}).Transfer.high_precision) == (
        1000,
        0,
    )
    assert code.set(PLANCK, {}).Accuracy.LensingBoost == 0.5
    code = model_with(lensed=asks(Cl={"tt": 300})).theory["camb"]
    internals.keep_camb_to_matter(code, 2, ours, weyl)
    assert code.set(PLANCK, {}).Accuracy.LensingBoost == 1
    model = model_with(galaxies=asks(Pk_grid={"z": [1], "k_max": 1}))
    code = model.theory["camb"]
    internals.keep_camb_to_matter(code, 2, ours, weyl)
    assert code.set(PLANCK, {}).Transfer.high_precision
    model.loglike({})
    assert [list(code.get_Pk_grid(*pair)[1]) for pair in ((), (weyl,))] == [[1], [0.01, 1, 3]]


def test_classy_gives_its_potential_without_lensing():
    pytest.importorskip("classy")
    user = {"u": asks(unlensed_Cl={"tt": 100})}
    theory = {"classy": {"extra_args": {"non_linear": "none"}}}
    model = get_model({"theory": theory, "likelihood": user, "params": {"h": 0.7}})
    internals.make_classy_compute_potential(model.theory["classy"])
    model.loglike({})
    assert model.provider.get_unlensed_Cl()["pp"][2:].all()


def test_classy_gives_its_ep():
    pytest.importorskip("classy")
    user = {"u": asks(unlensed_Cl={"tt": 100, "ee": 100})}
    theory = {"classy": {"extra_args": {"non_linear": "none"}}}
    model = get_model({"theory": theory, "likelihood": user, "params": {"h": 0.7}})
    code = model.theory["classy"]
    if not internals.classy_has_ep(code):
        pytest.skip("this classy does not show ep")
    internals.make_classy_compute_potential(code)
    model.loglike({})
    cl = code.get_unlensed_Cl(units="1")
    # Reionisation's E modes are made by the nearby potential (Lewis, Challinor & Hanson 2011).
    assert -0.4 < internals.class_ep(code)[2] / np.sqrt(cl["ee"][2] * cl["pp"][2]) < -0.25


@pytest.mark.parametrize("z", [1, 8])
def test_classys_nonlinear_table_ends_where_its_model_does(z):
    pytest.importorskip("classy")
    user = {"u": asks(Pk_grid={"z": [z], "k_max": 5, "nonlinear": (False, True)})}
    theory = {"classy": {"extra_args": {"non_linear": "halofit", "z_max_pk": 2}}}
    info = {"theory": theory, "likelihood": user, "params": {"h": 0.7}, "stop_at_error": True}
    model = get_model(info)
    code = model.theory["classy"]
    for _ in range(2):  # as after add_requirements
        internals.extend_classy_power(code, 10)
    if z == 8:
        with pytest.raises(InputError, match=r"no non-linear power at z=8\. Raise nonlinear_min_k"):
            model.loglike({})
        return
    model.loglike({})
    assert code.get_Pk_grid(nonlinear=False)[1].max() > 10
    k, redshifts, power = code.get_Pk_grid(nonlinear=True)
    assert 2.5 < redshifts.max() < 5
    assert power[3] == pytest.approx(code.classy.get_pk_all(k, redshifts[3]), rel=1e-6)
