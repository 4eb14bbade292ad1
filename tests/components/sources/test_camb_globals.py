"""With non-linear lensing, any other run of CAMB would spoil a model's later step in As."""

import camb
import pytest
from cobaya.theory import Theory
from support import DELENS, PARTIAL, PLANCK, asks, camb_model, error, free, named

from cobaya_delens import camb_sky

FORECAST, SURVEY = "cobaya_delens.Forecast", {"noise_t": 5, "beam": 5, "lmax": 400}
MOCK = {"lmax": 300, "spectra": ["ee", "bb"]}

pytestmark = pytest.mark.slow


class OnTopOfCamb(Theory):
    """Not a Boltzmann code to us, so its spectra are completed with a fiducial of our own."""

    def get_requirements(self):
        return {"CAMBdata": None, "lensed_scal_Cl": {"tt": 1000, "pp": 1000}}

    def get_Cl(self):
        results = self.provider.get_CAMBdata()
        pp = results.get_lens_potential_cls(1000, raw_cl=True)[:, 0]
        return {**named(results.get_total_cls(1000, raw_cl=True)), "pp": pp}


def test_a_step_in_the_amplitude_is_right_for_a_theory_that_builds_on_camb():
    theory = {"own": {"external": OnTopOfCamb, "provides": ["Cl"]}, PARTIAL: {"cache": False}}
    user = {"user": asks(partially_lensed_Cl={"tt": 900, "pp": 900})}
    model, found = camb_model(theory, user, {"As": free(1e-9, 3e-9)}), []
    for amplitude in (1, 1 + 1e-6):
        model.loglikes({"As": amplitude * PLANCK["As"]})
        found.append(model.provider.get_partially_lensed_Cl())
    assert error(*found, "tt") < 1e-5
    assert error(*found, "pp") < 1e-5


def test_our_functions_may_run_camb_between_two_points():
    user = {"user": asks(partially_lensed_Cl={"tt": 900, "pp": 900})}
    model = camb_model({PARTIAL: None}, user, {"As": free(1e-9, 3e-9)})

    def spectra(step):
        model.loglikes({"As": (1 + 1e-7 * step) * PLANCK["As"]})
        return model.provider.get_partially_lensed_Cl()

    first = spectra(0)
    # No other test has this cosmology, so CAMB really runs.
    camb_sky({"H0": 55.5}, 2000, {"lens_potential_accuracy": 0})
    second = spectra(1)
    assert max(error(second, first, name) for name in ("tt", "pp")) < 1e-6


@pytest.mark.parametrize(
    ("theory", "likelihood"),
    [
        ({DELENS: {"potential": "fiducial"}}, {"cobaya_delens.Intrinsic": MOCK}),
        (
            {PARTIAL: {"potential": "fiducial", "survey": {**SURVEY, "fixed_filters": True}}},
            {FORECAST: MOCK},
        ),
        ({PARTIAL: {}}, {FORECAST: {**MOCK, "survey": {**SURVEY, "fixed_filters": True}}}),
    ],
)
def test_all_our_runs_come_before_the_first_point(theory, likelihood, monkeypatch):
    theory = {name: {**options, "cache": False} for name, options in theory.items()}
    model = camb_model(theory, likelihood, {"As": free(1e-9, 3e-9)}, accuracy=0)
    monkeypatch.setattr(camb, "get_results", lambda *_, **__: pytest.fail("CAMB ran again"))
    assert model.loglike({"As": 1.1 * PLANCK["As"]}, return_derived=False) < -1
    assert model.loglike({"As": PLANCK["As"]}, return_derived=False) > -1e-3
