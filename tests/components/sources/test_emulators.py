"""Theory codes that offer only part of a sky, here cut from CAMB's at another cosmology."""

import camb
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from plain_sum import plain_lens
from support import CAMB_ORDER, DELENS, FINE_LENSING, PARTIAL, PLANCK, asks, error, free, named

from cobaya_delens.base.units import potential_factor, to_dl
from cobaya_delens.lensing.solver import SMOOTH_RESIDUAL
from cobaya_delens.models.completion import FromLensed

pytestmark = pytest.mark.slow

LMAX = 2508
#: Each 3.5 to 4 of Planck's σ from its best fit.
FAR = {**PLANCK, "omch2": 0.1245, "H0": 65.3, "ns": 0.951, "As": 2.22e-9}
THREE = ("tt", "te", "ee")


@pytest.fixture(scope="module")
def truth():
    """CAMB's spectra for each A_lens, with its pp, up to LMAX."""
    settings = {"lmax": 2800, "lens_potential_accuracy": 2, **FINE_LENSING}
    results = camb.get_results(camb.set_params(**FAR, **settings))
    pp = results.get_lens_potential_cls(LMAX, raw_cl=True)[:, 0]
    return {
        amplitude: {
            **named(results.get_partially_lensed_cls(amplitude, LMAX, raw_cl=True)),
            "pp": pp,
        }
        for amplitude in (0, 0.8, 1, 1.2)
    }


def only(spectra, *names):
    return {name: spectra[name] for name in names}


def emulator(**getters):
    """A theory that, like many, refuses a request beyond its range."""

    def must_provide(self, **requirements):
        if max(max(request.values()) for request in requirements.values()) > LMAX:
            raise LoggedError(self.log, "beyond the training range")

    return type(
        "Emulator", (Theory,), {"params": {"x": None}, "must_provide": must_provide, **getters}
    )


def model_on(code, theory=PARTIAL, options=None, names=THREE, lmax=LMAX):
    product, amplitude = {
        PARTIAL: ("partially_lensed_Cl", "A_lens"),
        DELENS: ("delensed_Cl", None),
    }[theory]
    return get_model(
        {
            "theory": {"emulator": code, theory: options},
            "likelihood": {"user": asks(**{product: dict.fromkeys(names, lmax)})},
            "params": {"x": 0, **({amplitude: free(0, 2)} if amplitude else {})},
        }
    )


def worst(found, expected, lmax=None):
    return max(error(found, expected, name, lmax=lmax) for name in THREE)


def padded(spectra, filler):
    return {name: np.concatenate([c, np.full(500, filler)]) for name, c in spectra.items()}


FORMS = {
    "no arguments": lambda s: lambda self: only(s, *THREE, "pp"),
    "with BB": lambda s: lambda self, ell_factor=False, units="FIRASmuK2": s,
    "zero BB and padding": lambda s: lambda self, **_: padded({**s, "bb": 0 * s["bb"]}, 0),
    "NaN padding": lambda s: lambda self: padded(s, np.nan),
    "from 2, in capitals": lambda s: (
        lambda self: {"ell": np.arange(2, LMAX + 1), **{k.upper(): c[2:] for k, c in s.items()}}
    ),
    "D_l by default": lambda s: (
        lambda self, ell_factor=True: {k: to_dl(c) if ell_factor else c for k, c in s.items()}
    ),
    "only muK2": lambda s: lambda self, units="muK2": {"muK2": s}[units],
}


@pytest.mark.parametrize("form", FORMS)
def test_lensed_spectra_and_the_potential_are_enough_to_lens_anew(truth, form):
    model = model_on(emulator(get_Cl=FORMS[form](truth[1])), names=CAMB_ORDER)
    model.loglikes({"A_lens": 1})
    assert worst(model.provider.get_partially_lensed_Cl(), truth[1]) < 1e-10
    for amplitude in (0.8, 1.2):
        model.loglikes({"A_lens": amplitude})
        found = model.provider.get_partially_lensed_Cl()
        assert worst(found, truth[amplitude], 2000) < 2e-4
        assert worst(found, truth[amplitude]) < 1e-3
        assert error(found, truth[amplitude], "bb", 30, 1500) < 5e-3


def test_rough_spectra_are_solved_for_and_the_result_does_not_jump(truth, monkeypatch):
    """The first guess is enough for smooth spectra alone, so a growing ripple passes from it."""
    ell, pp = np.arange(LMAX + 1), truth[1]["pp"]
    ripple = np.cos(2 * np.pi * ell / 30) * np.exp(-(((ell - 1200) / 250) ** 2))
    ripples = {name: ripple * truth[0][name] for name in CAMB_ORDER}
    lensed = {amplitude: plain_lens(ripples, amplitude * pp, LMAX) for amplitude in (1, 0.5)}
    solves, solved, size = [], FromLensed.solved, [0.0]
    monkeypatch.setattr(FromLensed, "solved", lambda self: solves.append(size[0]) or solved(self))

    def get_cl(self):
        return {"pp": pp, **{name: truth[1][name] + size[0] * lensed[1][name] for name in THREE}}

    model, found = model_on(emulator(get_Cl=get_cl)), []
    for size[0] in (sizes := np.append(0, np.geomspace(0.02, 0.2, 30))):
        model.loglikes({"A_lens": 0.5}, cached=False)
        spectra = model.provider.get_partially_lensed_Cl()
        found.append({name: spectra[name] - size[0] * lensed[0.5][name] for name in THREE})
    assert sizes[1] not in solves
    assert sizes[-1] in solves
    assert max(worst(each, found[0], 2000) for each in found) < SMOOTH_RESIDUAL
    assert max(map(worst, found[2:], found[1:])) < SMOOTH_RESIDUAL / 3


@pytest.mark.parametrize("names", [("tt",), ("te",), ("ee",)])
def test_one_spectrum_at_low_l_is_enough(truth, names):
    model = model_on(emulator(get_Cl=lambda self: truth[1]), names=names, lmax=500)
    model.loglikes({"A_lens": 0.8})
    assert error(model.provider.get_partially_lensed_Cl(), truth[0.8], *names) < 1e-4


def test_lensed_spectra_and_the_potential_are_enough_to_delens(truth):
    model = model_on(emulator(get_Cl=lambda self: only(truth[1], *THREE, "pp")), DELENS)
    model.loglikes({})
    assert worst(model.provider.get_delensed_Cl(), truth[0], 2000) < 3e-4
    assert worst(model.provider.get_delensed_Cl(), truth[0]) < 5e-3


def test_a_fixed_potential_needs_no_pp(truth):
    options = {"potential": "fiducial", "fiducial": FAR}
    model = model_on(
        emulator(get_Cl=lambda self: only(truth[1], *THREE)), DELENS, options, lmax=1200
    )
    model.loglikes({})
    assert worst(model.provider.get_delensed_Cl(), truth[0]) < 3e-4


@pytest.mark.parametrize("pp_in", ["unlensed_Cl", "Cl"])
def test_unlensed_spectra_and_the_potential_are_enough_to_lens(truth, pp_in):
    getters = {"get_unlensed_Cl": lambda self: only(truth[0], *THREE, "pp")}
    if pp_in == "Cl":
        getters = {
            "get_unlensed_Cl": lambda self: only(truth[0], *THREE),
            "get_Cl": lambda self: only(truth[0], "pp"),
        }
    model = model_on(emulator(**getters))
    model.loglikes({"A_lens": 1.2})
    assert worst(model.provider.get_partially_lensed_Cl(), truth[1.2], 2000) < 2e-4
    assert worst(model.provider.get_partially_lensed_Cl(), truth[1.2]) < 1e-3


def test_a_boltzmann_code_beside_an_emulator_is_asked_for_no_spectra(truth):
    code = {"external": emulator(get_Cl=lambda self: truth[1]), "provides": "Cl"}
    user = asks(partially_lensed_Cl={"tt": 1000}, Hubble={"z": [0]})
    model = get_model(
        {
            "theory": {"camb": None, "emulator": code, PARTIAL: None},
            "likelihood": {"user": user},
            "params": {**PLANCK, "x": 0, "A_lens": 0.8},
        }
    )
    model.loglikes({})
    assert [request.name for request in model.requested()["camb"]] == ["Hubble"]
    assert error(model.provider.get_partially_lensed_Cl(), truth[0.8], "tt") < 1e-4


WRONG = {
    "holds no pp": lambda s: {**s, "pp": 0 * s["pp"]},
    "must hold ee, te, tt": lambda s: only(s, "tt", "pp"),
    "only up to ℓ=1999": lambda s: padded({k: c[:2000] for k, c in s.items()}, 0),
    "not raw": lambda s: {**s, "tt": to_dl(s["tt"])},
    "is not raw C": lambda s: {**s, "ee": 1e-12 * s["ee"]},
    "still carries": lambda s: {**s, "pp": s["pp"] * potential_factor(range(LMAX + 1), "kappa")},
    "every ℓ": lambda s: {**s, "ell": 2 * np.arange(LMAX + 1)},
}


@pytest.mark.parametrize("message", WRONG)
def test_output_that_no_point_would_mend_stops_the_run(truth, message):
    model = model_on(emulator(get_Cl=lambda self: WRONG[message](truth[1])))
    with pytest.raises(LoggedError, match=message):
        model.loglikes({"A_lens": 1})


@pytest.mark.parametrize("theory", [PARTIAL, DELENS])
@pytest.mark.parametrize("where", [slice(40, 41), slice(None)])
def test_nan_from_the_code_rejects_the_point(truth, theory, where, caplog):
    broken = {**truth[1], "tt": truth[1]["tt"].copy()}
    broken["tt"][where] = np.nan
    model = model_on(emulator(get_Cl=lambda self: broken), theory)
    assert model.loglike([1] * model.prior.d(), return_derived=False) == -np.inf
    assert "tt is NaN at ℓ=" in caplog.text


FAILURES = {
    "zeros": lambda s: {name: 0 * values for name, values in s.items()},
    "short": WRONG["only up to ℓ=1999"],
    "no potential": lambda s: only(s, *THREE),
    "nothing": lambda s: None,
    "text": lambda s: {**s, "tt": "failed"},
}


@pytest.mark.parametrize("theory", [PARTIAL, DELENS])
@pytest.mark.parametrize("failure", FAILURES)
def test_any_fault_after_a_good_point_only_rejects_its_point(truth, theory, failure, caplog):
    def get_Cl(self):
        return FAILURES[failure](truth[1]) if self.provider.get_param("x") > 0.5 else truth[1]

    product = "delensed_Cl" if theory == DELENS else "partially_lensed_Cl"
    likelihood = {"user": asks(**{product: dict.fromkeys(THREE, LMAX)})}
    theories = {"emulator": emulator(get_Cl=get_Cl), theory: None}
    model = get_model({"theory": theories, "likelihood": likelihood, "params": {"x": free(0, 1)}})
    found = [model.loglike([x], return_derived=False) for x in (0.1, 0.9, 0.2)]
    assert found == [0, -np.inf, 0]
    assert "is rejected" in caplog.text
