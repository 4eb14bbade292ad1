"""Both theories with CLASS as the Boltzmann code."""

import pytest
from cobaya.model import get_model
from support import CAMB_ORDER, asks, error, free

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
