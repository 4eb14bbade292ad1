"""CAMB with other settings, and subclasses of it."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theories.camb import CAMB
from support import (
    CAMB_ORDER,
    DELENS,
    FINE_LENSING,
    IS_CAMB_1,
    PARTIAL,
    PLANCK,
    asks,
    error,
    free,
    named,
)


def model_with(settings, lmax, params=None, names=CAMB_ORDER, **camb):
    request = dict.fromkeys(names, lmax)
    camb["extra_args"] = {"lens_potential_accuracy": 0, **FINE_LENSING, **settings}
    return get_model(
        {
            "theory": {"camb": camb, DELENS: None, PARTIAL: None},
            "likelihood": {"user": asks(delensed_Cl=request, partially_lensed_Cl=request)},
            "params": {**PLANCK, **(params or {})},
        }
    )


def worst_error(model):
    """Of our lensing against CAMB's. Delens follows CAMB's unlensed spectra, so it is no check."""
    model.loglikes({})
    pair = model.provider.get_partially_lensed_Cl(), model.provider.get_Cl()
    return max(error(*pair, name) for name in ("tt", "ee", "te"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"Accuracy.LensingBoost": 2},
        {"Accuracy.LensingBoost": 4},
        {"AccuracyBoost": 1.3, "Accuracy.LensingBoost": 2.5},
    ],
    ids=str,
)
def test_raising_cambs_precision_does_not_raise_our_error(settings):
    model = model_with({"lens_potential_accuracy": 1, **settings}, 2500)
    # At the default precision the error is 6e-5.
    assert worst_error(model) < (1e-4 if IS_CAMB_1 else 6e-5)


@pytest.mark.slow
@pytest.mark.skipif(IS_CAMB_1, reason="CAMB 1 has no lensing that is accurate at such l")
@pytest.mark.parametrize("lmax", [6000, 9000])
def test_high_multipoles_match_cambs_lensing_on_all_angles(lmax):
    model = model_with({"lens_potential_accuracy": 1, "Accuracy.AccurateBB": True}, lmax)
    assert worst_error(model) < 1e-4


@pytest.mark.parametrize(
    ("settings", "lmax", "advice"),
    [
        ({"lens_potential_accuracy": 1}, 8500, 8),
        ({"lens_potential_accuracy": 1}, 3200, 2),
        ({"lens_potential_accuracy": 0}, 2500, 1),
        ({"lens_potential_accuracy": 1}, 2508, None),
        ({"lens_potential_accuracy": 8}, 8500, None),
        ({"lens_potential_accuracy": 1, "max_eta_k": 150000}, 8500, None),
    ],
)
def test_a_lensing_accuracy_too_low_for_lmax_is_pointed_out(settings, lmax, advice, caplog):
    model_with(settings, lmax, names=["tt"])
    assert ("too low" in caplog.text) == bool(advice)
    assert not advice or f"Set it to {advice} or more" in caplog.text


def test_camb_without_lensing_is_refused():
    with pytest.raises(LoggedError, match="DoLensing"):
        model_with({"DoLensing": False}, 300)


class LessLensed(CAMB):
    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        table = self.get_CAMBdata().get_partially_lensed_cls(0.8, raw_cl=True)
        return {**named(table), "pp": 0.8 * super().get_Cl()["pp"]}


class Tilted(CAMB):
    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return self.tilted(super().get_Cl(ell_factor, units))

    @staticmethod
    def tilted(spectra):
        return {**spectra, **{name: 1.1 * spectra[name] for name in CAMB_ORDER}}


class AllTilted(Tilted):
    def get_unlensed_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return self.tilted(super().get_unlensed_Cl(ell_factor, units))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subclass", "gain", "strength"), [(LessLensed, 1, 0.8), (Tilted, 1.1, 1), (AllTilted, 1.1, 1)]
)
def test_what_a_subclass_returns_is_the_truth(subclass, gain, strength):
    model = model_with({}, 1000, {"A_lens": free(0, 2)}, external=subclass)
    provider = model.provider

    def expected(amplitude):
        table = provider.get_CAMBdata().get_partially_lensed_cls(amplitude, raw_cl=True)
        return named(gain * table)

    for amplitude in (1, 0.5):
        model.loglikes({"A_lens": amplitude})
        found = provider.get_partially_lensed_Cl()
        for name in CAMB_ORDER:
            limit, lmin = (5e-3, 30) if name == "bb" else (1e-4, 2)
            assert error(found, expected(amplitude * strength), name, lmin) < limit
    assert error(provider.get_delensed_Cl(), expected(0), "ee") < 2e-4
    assert np.isfinite(provider.get_delensed_Cl()["bb"]).all()
