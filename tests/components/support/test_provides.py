"""``provides: [Cl]``: likelihoods as they are, against Feed and against CAMB's Alens."""

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from cobaya.theory import Theory
from support import (
    A_PLANCK,
    CAMB_ORDER,
    DELENS,
    PARTIAL,
    PLIK,
    asks,
    camb_model,
    chi2,
    error,
    fed,
    free,
)

SERVING = {PARTIAL: {"provides": ["Cl"]}}
LENSING = "planck_2018_lensing.native"


@pytest.mark.slow
def test_plancks_likelihoods_get_what_feed_and_cambs_alens_give(data_dir):
    def values(theory, wrap, params):
        likelihoods = {"plik": wrap(PLIK), "lensing": wrap(LENSING)}
        params, path = {"A_planck": A_PLANCK, **params}, str(data_dir / "cobaya_packages")
        return chi2(camb_model(theory, likelihoods, params, packages_path=path))

    def plain(name):
        return {"class": name}

    found = values(SERVING, plain, {"A_phi": 1.15})
    assert found == pytest.approx(values({PARTIAL: None}, fed, {"A_phi": 1.15}), abs=5e-3)
    # With linear lensing, plik_lite would be off by 2.
    assert found == pytest.approx(values({}, plain, {"Alens": 1.15}), abs=0.15)


@pytest.mark.slow
def test_candl_gets_what_feed_and_cambs_alens_give(data_dir):
    interface = pytest.importorskip("candl.interface", reason='pip install ".[peers]"')
    # candl 2.2 cannot load this file's priors under JAX 0.10, and would drop them anyway.
    block = {
        "external": interface.CandlCobayaLikelihood,
        "data_set_file": str(data_dir / "spt3g_2018_lite/SPT3G_2018_TTTEEE_lite.yaml"),
        "additional_args": {"priors": []},
    }

    def values(theory, likelihoods, **params):
        return chi2(camb_model(theory, likelihoods, {"Tcal": 1, "Ecal": 1, **params}, accuracy=2))

    served, wrapped = values(SERVING, {"served": block, "wrapped": fed(block)}, A_phi=1.1)
    assert served == pytest.approx(wrapped, abs=1e-6)
    # At an amplitude of 1, chi2 is lower by 5.
    assert served == pytest.approx(values({}, {"plain": block}, Alens=1.1)[0], abs=0.15)


@pytest.fixture(scope="module")
def pair():
    """A model that serves Cl with A_phi, and one with CAMB's Alens."""
    request = {"TT": 700, "pp": 300, "tp": 100}
    ours = camb_model(SERVING, {"user": asks(Cl=request)}, {"A_phi": 0.6}, accuracy=0)
    wide = dict.fromkeys((*CAMB_ORDER, "pp", "tp"), 1500)
    cambs = camb_model({}, {"user": asks(Cl=wide)}, {"Alens": 0.6}, accuracy=0)
    for model in ours, cambs:
        model.loglikes({})
    return ours.provider, cambs.provider


@pytest.mark.parametrize("units", ["1", "muK2", "FIRASK2"])
@pytest.mark.parametrize("ell_factor", [False, True])
def test_every_form_and_every_spectrum_is_cambs(pair, ell_factor, units):
    found, expected = (each.get_Cl(ell_factor=ell_factor, units=units) for each in pair)
    assert found.keys() == expected.keys()
    assert {len(values) for values in found.values()} == {len(expected["ell"])}
    for name, limit in {"tt": 1e-4, "te": 1e-4, "ee": 1e-4, "bb": 1e-2, "pp": 1e-4}.items():
        assert error(found, expected, name, lmax=700) < limit
    np.testing.assert_allclose(found["tp"][2:100], expected["tp"][2:100], rtol=1e-3)
    np.testing.assert_array_equal(pair[0].get_result("Cl")["tt"], pair[0].get_Cl()["tt"])


def test_delens_beside_it_still_reads_the_code():
    user = {"user": asks(Cl={"tt": 500}, delensed_Cl={"tt": 500})}
    params = {"A_lens": 0, "A_delens": 0}
    model = camb_model({DELENS: None, **SERVING}, user, params, accuracy=0)
    model.loglikes({})
    provider = model.provider
    assert error(provider.get_Cl(), provider.get_unlensed_Cl(), "tt") < 1e-12
    assert error(provider.get_delensed_Cl(), model.theory["camb"].get_Cl(), "tt") < 1e-12


@pytest.mark.slow
def test_on_classy():
    pytest.importorskip("classy", reason='pip install ".[peers]"')
    params = {"omega_b": 0.0224, "omega_cdm": 0.12, "H0": 67.3, "A_lens": free(0, 2)}
    # By default CLASS's own lensing is 5e-4 off.
    classy = {"extra_args": {"accurate_lensing": 1, "num_mu_minus_lmax": 2000}}
    theory, user = {"classy": classy, **SERVING}, {"user": asks(Cl={"tt": 1000, "ee": 1000})}
    model = get_model({"theory": theory, "likelihood": user, "params": params})
    code = model.theory["classy"]
    for amplitude, expected in (1, code.get_Cl), (0, code.get_unlensed_Cl):
        model.loglikes({"A_lens": amplitude})
        assert error(model.provider.get_Cl(), expected(), "ee", lmax=1000) < 2e-4


@pytest.fixture
def emulator(planck):
    """It offers only Cl, which holds an EB too."""

    class Scaled(Theory):
        params = {"amp": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            state["Cl"] = {n: params["amp"] * planck.lensed[n][:2501] for n in CAMB_ORDER}
            state["Cl"].update(pp=planck.unlensed["pp"][:2501], eb=state["Cl"]["ee"] / 100)

        def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
            return self.current_state["Cl"]

    return Scaled


@pytest.mark.parametrize("is_code_first", [True, False])
def test_on_an_emulator_that_offers_only_cl(planck, emulator, is_code_first):
    theory = {"code": emulator, **SERVING} if is_code_first else {**SERVING, "code": emulator}
    user, params = {"user": asks(Cl={"ee": 900, "eb": 900})}, {"amp": free(0, 3), "A_lens": 0}
    model = get_model({"theory": theory, "likelihood": user, "params": params})
    for amplitude in 1, 2:
        model.loglikes({"amp": amplitude})
        found = model.provider.get_Cl()
        assert error(found, {"ee": amplitude * planck.unlensed["ee"]}, "ee") < 1e-4
        np.testing.assert_allclose(found["eb"], amplitude * planck.lensed["ee"][:901] / 100)


def test_a_request_that_the_code_refuses_leaves_no_trace(emulator, caplog):
    class WithoutBB(emulator):
        asked = None

        def must_provide(self, Cl):
            self.asked = {**(self.asked or {}), **Cl}
            if "bb" in Cl:
                raise LoggedError(self.log, "There is no BB.")

    info = {"theory": {"code": WithoutBB, **SERVING}, "likelihood": {"user": asks(Cl={"ee": 900})}}
    model = get_model({**info, "params": {"amp": 1}})
    assert model.theory["code"].asked.keys() == {"ee", "pp"}
    assert "There is no BB" not in caplog.text


def test_a_second_supplier_of_cl_is_refused():
    with pytest.raises(LoggedError, match=r"provides: \[Cl\] too"):
        camb_model({"camb": {"provides": ["Cl"]}, **SERVING}, {"user": asks(Cl={"tt": 100})})


@pytest.mark.slow
def test_minimize_resume_and_post(data_dir, tmp_path):
    pytest.importorskip("cosmopower_jax", reason='pip install ".[emulator]"')
    params = {"ombh2": 0.0226, "omch2": 0.1185, "H0": 68.7, "tau": 0.051, "ns": 0.971}
    amplitude = {"prior": [0.5, 2], "ref": 1.1, "proposal": 0.03}
    info = {
        "theory": {"cobaya_delens.CosmoPower": None, **SERVING},
        "likelihood": {PLIK: None},
        "params": {**params, "logA": 3.035, "A_planck": 1, "A_phi": amplitude},
        "packages_path": str(data_dir / "cobaya_packages"),
    }
    # scipy's own tolerance of the gradient is below the rounding of its differences of chi2.
    options = {"options": {"gtol": 1e-3}}
    minimizer = {"minimize": {"method": "scipy", "best_of": 1, "override_scipy": options}}
    best = run({**info, "sampler": minimizer})[1].products()["minimum"]
    assert 1.05 < best["A_phi"] < 1.3

    output = str(tmp_path / "chain")
    for count in 5, 10:
        sampler = {"mcmc": {"max_samples": count, "seed": 1}}
        chain = run({**info, "sampler": sampler, "output": output}, resume=True)[1].samples()
    assert len(chain) == 10
    assert chain["chi2"].min() > best["chi2"] - 1e-3

    added = {"likelihood": {LENSING: None}, "theory": {PARTIAL: {"cache": False}}}
    again = {"output": output, "post": {"suffix": "lensing", "add": added}}
    found = run({**again, "packages_path": info["packages_path"]})[1].samples(combined=True)
    both = get_model({**info, "likelihood": {PLIK: None, LENSING: None}})
    expected = chi2(both, {"A_phi": found["A_phi"].iloc[0]})[1]
    assert found[f"chi2__{LENSING}"].iloc[0] == pytest.approx(expected, abs=1e-3)
