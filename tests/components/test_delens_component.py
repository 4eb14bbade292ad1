"""Delens through Cobaya, against the Boltzmann code's own unlensed spectra."""

import logging
import re

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from support import CAMB_ORDER, IS_CAMB_1, PLANCK, asks, camb_model, count_calls, error, free, run

from cobaya_delens import LensingKernel, __version__, delens, lens
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.base.units import potential_factor, to_dl
from cobaya_delens.kernels.operator import lensed_spectra

DELENS = "cobaya_delens.Delens"


def current_sky(model):
    point = model.theory[DELENS]._source.point()
    return {**point.unlensed.to_dict(), "pp": point.pp}


def delensing(request, options=None, params=None, **more):
    model = camb_model(
        {DELENS: options}, {"user": asks(delensed_Cl=request, lensing_kernel=None)}, params, **more
    )
    if not model.prior.d():
        model.loglikes({})
    return model


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("params", [{}, {"omk": -0.05}, {"As": 5e-9}], ids=str)
def test_a_part_of_the_lensing_is_removed(params, smooth):
    """Lensing the result again by A times the potential, on all angles, gives CAMB's spectra."""
    request, params = dict.fromkeys(CAMB_ORDER, 2500), {**params, "r": 0, "A_delens": free(0, 2)}
    model = delensing(request, {"smooth": smooth}, params)  # r turns on CAMB's AccurateBB
    for amplitude in 0.4, 1, 1.3:
        model.loglikes({"A_delens": amplitude})
        found, lensed = model.provider.get_delensed_Cl(), model.provider.get_Cl()
        assert found["ell"][-1] == 2500
        sky = current_sky(model)
        above = sky["pp"] * max(1 - amplitude, 0)
        rest = lensed_spectra(SpectrumSet.of(sky), above, len(above) - 1)
        whole = {name: np.append(found[name], rest[name][2501:]) for name in CAMB_ORDER}
        again = lens(whole, amplitude * sky["pp"], lmax=1500)
        for name in ("tt", "ee", "te"):
            assert error(again, lensed, name) < (1e-3 if IS_CAMB_1 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"As": 5e-9}], ids=str)
def test_the_top_multipoles_do_not_depend_on_lmax_or_on_smooth(params):
    found = []
    for lmax, smooth in (2000, True), (2000, False), (2600, False):
        request = {"Cl": {"tt": 2800}, "delensed_Cl": dict.fromkeys(("tt", "ee"), lmax)}
        theory = {DELENS: {"smooth": smooth}}
        model = camb_model(theory, {"user": asks(**request)}, {**params, "A_delens": 0.5})
        model.loglikes({})
        found.append(model.provider.get_delensed_Cl())
    for name in "tt", "ee":
        assert error(found[0], found[1], name) < 2e-5
        assert error(found[1], found[2], name) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "lmax"),
    [({}, 5000), ({"smooth": False}, 5000), ({"order": 2}, 800), ({"sky": "flat"}, 800)],
    ids=str,
)
def test_the_result_is_continuous_in_the_amplitude(options, lmax, caplog):
    model = delensing({"tt": lmax, "ee": lmax}, options, {"A_delens": free(0, 2)}, accuracy=0)

    def delensed(amplitude):
        model.loglikes({"A_delens": amplitude})
        return model.provider.get_delensed_Cl()

    for amplitude, step in (1, -1e-9), (1, 1e-9), (0, 1e-9), (0.5, 1e-9):
        assert error(delensed(amplitude + step), delensed(amplitude), "tt") < 1e-5
    assert re.findall(r"At ℓ=(\d+), delensing", caplog.text) == ["5000"] * (lmax == 5000)


def test_a_solve_that_cannot_converge_rejects_the_point(caplog):
    model = delensing(
        {"tt": 3000}, {"potential": "fiducial"}, {"A_delens": free(0, 50)}, accuracy=0
    )
    assert model.loglike({"A_delens": 40}, return_derived=False) == -np.inf
    assert "does not converge" in caplog.text
    assert model.loglike({"A_delens": 1}, return_derived=False) == 0


def test_a_blank_potential_is_the_current_one():
    provider = delensing({"tt": 600}, {"potential": None}, {"As": 3e-9}, accuracy=0).provider
    assert error(provider.get_delensed_Cl(), provider.get_unlensed_Cl(), "tt") < 2e-4


@pytest.mark.slow
def test_tensor_b_modes_come_back():
    # With a fixed potential, they can only come from the solve: the fiducial has no tensors.
    provider = delensing({"bb": 1500}, {"potential": "fiducial"}, {"r": 0.01}).provider
    assert error(provider.get_Cl(), provider.get_unlensed_Cl(), "bb", 30, 100) > 1
    assert error(provider.get_delensed_Cl(), provider.get_unlensed_Cl(), "bb", 30, 100) < 0.02


@pytest.fixture(scope="module")
def shared():
    likelihoods = {
        "one": asks(delensed_Cl={"TT": 600}),
        "two": asks(delensed_Cl={"ee": 400, "te": 800}, lensing_kernel={"lmax": 300}),
    }
    params = {"TCMB": 2.8, "A_delens": free(0, 2)}
    model = camb_model({DELENS: None}, likelihoods, params, accuracy=0)
    model.loglikes({"A_delens": 1})
    return model


@pytest.mark.parametrize("units", ["1", "muK2", "K2", "FIRASmuK2", "FIRASK2"])
@pytest.mark.parametrize("ell_factor", [False, True])
def test_several_likelihoods_get_all_of_get_cls_forms(shared, units, ell_factor):
    shared.loglikes({"A_delens": 1})
    shared.provider.get_delensed_Cl(ell_factor, units)["tt"].fill(0)
    found = shared.provider.get_delensed_Cl(ell_factor, units)
    expected = shared.provider.get_unlensed_Cl(ell_factor, units)
    for name in ("tt", "ee", "te"):
        assert len(found[name]) == 801
        assert error(found, expected, name) < 2e-4


def test_amplitude_is_fast_and_leaves_pp_alone(shared, monkeypatch):
    shared.loglikes({"A_delens": 1})
    provider, pp = shared.provider, shared.provider.get_Cl()["pp"]
    calls = count_calls(monkeypatch, shared.theory["camb"])
    shared.loglikes({"A_delens": 0})
    assert error(provider.get_delensed_Cl(), provider.get_Cl(), "tt") < 1e-12
    shared.loglikes({"A_delens": 0.5})
    left = provider.get_delensed_Cl()["bb"][100] / provider.get_Cl()["bb"][100]
    assert left == pytest.approx(0.5, abs=0.02)
    kernel = provider.get_lensing_kernel()
    assert isinstance(kernel, LensingKernel)
    assert kernel.matrix("tt").shape == (801, 801)
    np.testing.assert_allclose(kernel.pp[: len(pp)], pp / 2)
    np.testing.assert_array_equal(provider.get_Cl()["pp"], pp)
    assert not calls
    with pytest.raises(LoggedError, match="Unknown units 'mK2'"):
        provider.get_delensed_Cl(units="mK2")


@pytest.mark.slow
def test_adding_the_component_keeps_lensing_non_linear():
    alone = camb_model({}, {"user": asks(Cl={"tt": 1200, "pp": 1200})})
    alone.loglikes({})
    added = delensing({"tt": 1200}).provider.get_Cl()["pp"]
    # The linear pp is 15% lower at L=1000.
    np.testing.assert_allclose(added[2:1201], alone.provider.get_Cl()["pp"][2:1201], rtol=2e-3)


def test_an_unset_lensing_accuracy_is_pointed_out(caplog):
    info = {"theory": {"camb": None, DELENS: None}, "params": PLANCK}
    with caplog.at_level(logging.WARNING):
        model = get_model({**info, "likelihood": {"user": asks(delensed_Cl={"tt": 100})}})
    # After its release 3.6, Cobaya leaves the choice to CAMB, and CAMB 2's is good.
    is_lowered = model.theory["camb"].extra_args.get("lens_potential_accuracy") == 1
    assert ("lens_potential_accuracy" in caplog.text) == is_lowered
    assert ("LensingBoost" in caplog.text) == IS_CAMB_1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"order": 1}, {"sky": "flat"}])
@pytest.mark.parametrize("potential", ["current", "fiducial"])
def test_options_reach_the_solver(options, potential):
    model = delensing({"tt": 700}, {"potential": potential, **options}, accuracy=0)
    tail = current_sky(model)
    settings = {"smooth": potential == "current", **options}
    expected = delens(
        {"tt": model.provider.get_Cl()["tt"]}, tail["pp"], tail=tail, lmax=700, **settings
    )
    assert error(model.provider.get_delensed_Cl(), expected, "tt") < 1e-6


@pytest.mark.slow
def test_a_fixed_potential_is_computed_once_and_stays(tmp_path, caplog):
    options = {"potential": "fiducial", "cache_dir": str(tmp_path)}
    with caplog.at_level(logging.INFO):
        model = delensing({"tt": 500}, options, {"As": free(1e-9, 4e-9)}, accuracy=0)
        model.loglikes({"As": PLANCK["As"]})
        kernel, first = model.provider.get_lensing_kernel(), model.provider.get_delensed_Cl()
        assert error(first, model.provider.get_unlensed_Cl(), "tt") < 2e-4
        model.loglikes({"As": 3e-9})
        assert model.provider.get_lensing_kernel() is kernel
        second = delensing({"tt": 500}, options, accuracy=0).provider.get_delensed_Cl()
        assert caplog.text.count("Building the fiducial") == 1
        assert error(second, first, "tt") < 1e-10
        for change in ({"sky": "flat"}, {"fiducial": {"As": 2.2e-9}}, {"order": 2}):
            delensing({"tt": 500}, {**options, **change}, accuracy=0)
        delensing({"tt": 501}, options, accuracy=0)
        assert caplog.text.count("Building the fiducial") == 3


def test_potential_and_tail_from_files(tmp_path):
    model = delensing({"tt": 600}, params={"As": 3e-9}, accuracy=0)
    path = tmp_path / "model.dat"
    unlensed = current_sky(model)
    pp = unlensed["pp"] * potential_factor(unlensed["ell"], "deflection_dl")
    columns = [unlensed["ell"], *(to_dl(unlensed[name]) for name in CAMB_ORDER), pp]
    np.savetxt(path, np.column_stack(columns)[2:], header="L TT EE BB TE PP")
    options = {"potential": str(path), "tail": str(path), "potential_convention": "deflection_dl"}
    found = delensing({"tt": 600}, options, {"As": 3e-9}, accuracy=0).provider.get_delensed_Cl()
    assert error(found, unlensed, "tt") < 2e-4


@pytest.mark.parametrize(
    ("options", "request_", "params", "message"),
    [
        ({"sky": "round"}, {"tt": 100}, {}, "Unknown sky 'round'"),
        ({"order": -1}, {"tt": 100}, {}, "order"),
        ({"ordr": 2}, {"tt": 100}, {}, "does not recognize.*ordr"),
        ({"potential": "fixed"}, {"tt": 100}, {}, "'fixed' is no file"),
        ({"fiducial": "planck"}, {"tt": 100}, {}, "Unknown parameter set"),
        (
            {"potential": "fiducial", "fiducial": {"omega": 1}},
            {"tt": 100},
            {},
            "CAMB refused.*omega",
        ),
        ({"tail": "tail.dat"}, {"tt": 100}, {}, "tail is for a fixed potential"),
        ({}, {"tb": 100}, {}, "Unknown spectrum 'tb'"),
        ({}, {"tt": "many"}, {}, "lmax of tt"),
        ({}, None, {}, "Ask for delensed_Cl with"),
        ({}, {"tt": 100}, {"A_delens": -1}, "A_delens must be"),
        ({}, {"tt": 100}, {"A_delens": free(-1, 1)}, "prior must start at 0"),
    ],
)
def test_bad_options_stop_the_run_at_start_up(options, request_, params, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({DELENS: options}, {"user": asks(delensed_Cl=request_)}, params, accuracy=0)


def test_missing_providers_are_named():
    user = {"user": asks(delensed_Cl={"tt": 100})}
    with pytest.raises(LoggedError, match=r"delensed_Cl .* not provided"):
        camb_model({}, user)
    with pytest.raises(LoggedError, match=r"Cl of cobaya_delens\.Delens is not provided"):
        get_model({"theory": {DELENS: None}, "likelihood": user, "params": {"A_delens": 1}})
    with pytest.raises(LoggedError, match="give the request a size"):
        camb_model({DELENS: None}, {"user": asks(lensing_kernel=None)})


@pytest.mark.slow
def test_cobaya_doc_and_bib(shared, tmp_path):
    assert "# full or flat" in run("cobaya-doc", DELENS).stdout
    (tmp_path / "run.yaml").write_text(f"theory:\n  {DELENS}:\nlikelihood:\n  one:\n")
    assert "1309.1827" in run("cobaya-bib", "run.yaml", cwd=tmp_path).stdout
    assert shared.get_versions()["theory"][DELENS] == __version__
