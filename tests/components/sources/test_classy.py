"""Both theories with CLASS as the Boltzmann code."""

import pytest
from cobaya.model import get_model
from support import CAMB_ORDER, DELENS, PARTIAL, asks, error, free

pytestmark = pytest.mark.slow
pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")

PLANCK = {
    "omega_b": 0.022383,
    "omega_cdm": 0.12011,
    "H0": 67.32,
    "tau_reio": 0.0543,
    "n_s": 0.96605,
}


@pytest.mark.parametrize("names", [CAMB_ORDER, ("tt",)])
def test_delensing_and_relensing_return_classs_own_spectra(names):
    request = dict.fromkeys(names, 2000)
    model = get_model(
        {
            "theory": {
                "classy": {"path": "global", "extra_args": {"non_linear": "hmcode"}},
                "cobaya_delens.Delens": None,
                "cobaya_delens.PartialLensing": None,
            },
            "likelihood": {"user": asks(delensed_Cl=request, partially_lensed_Cl=request)},
            "params": {**PLANCK, "A_s": 2.1005e-9, "A_lens": free(0, 2)},
        }
    )
    model.loglikes({"A_lens": 1})
    provider = model.provider
    for form in ({}, {"ell_factor": True, "units": "1"}):
        lensed, unlensed = provider.get_Cl(**form), provider.get_unlensed_Cl(**form)
        delensed, relensed = (
            provider.get_delensed_Cl(**form),
            provider.get_partially_lensed_Cl(**form),
        )
        for name in names:
            limit, lmin = (5e-3, 30) if name == "bb" else (4e-4, 2)
            assert error(delensed, unlensed, name, lmin, scale=lensed) < limit
            assert error(relensed, lensed, name, lmin) < limit


def test_the_error_in_low_b_modes_is_that_of_classs_default_lensing(caplog):
    found = {}
    for accurate in ({}, {"accurate_lensing": 1, "num_mu_minus_lmax": 2000}):
        caplog.clear()
        classy = {"path": "global", "extra_args": {"recombination": "recfast", **accurate}}
        user = asks(partially_lensed_Cl={"bb": 800}, delensed_Cl={"bb": 800})
        model = get_model(
            {
                "theory": {"classy": classy, PARTIAL: None, DELENS: None},
                "likelihood": {"user": user},
                "params": {**PLANCK, "A_s": 2.1005e-9, "T_cmb": 2.9},
            }
        )
        model.loglikes({})
        form = {"units": "muK2"}
        ours, own = model.provider.get_partially_lensed_Cl(**form), model.provider.get_Cl(**form)
        found[bool(accurate)] = error(ours, own, "bb", 30)
        assert ("accurate_lensing: 1" in caplog.text) != bool(accurate)
    assert found[True] < 3e-3 < 0.015 < found[False]
