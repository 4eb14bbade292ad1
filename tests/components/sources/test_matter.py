"""potential: matter, against CAMB's own lensing."""

import json

import camb
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.theories.camb import CAMB
from cobaya.theory import Theory
from support import (
    CAMB_ORDER,
    FINE_LENSING,
    IS_CAMB_1,
    PARTIAL,
    PLANCK,
    asks,
    chi2,
    count_calls,
    error,
    free,
)

from cobaya_delens import InputError, limber_potential, read_bandpowers

pytestmark = pytest.mark.slow

MATTER = {"provides": ["Cl"], "potential": "matter"}
#: CAMB 1's own potential is coarser.
PP_ERROR = 4e-3 if IS_CAMB_1 else 1e-3


def model_of(params=None, options=MATTER, arguments=None, lmax=2500, theory=None, **likelihood):
    theories = theory or {"camb": {"extra_args": arguments or {}}}
    user = asks(Cl=dict.fromkeys(("tt", "te", "ee", "pp", "tp", "ep"), lmax))
    return get_model(
        {
            "theory": {**theories, **({PARTIAL: options} if options else {})},
            "likelihood": {"user": user, **likelihood},
            "params": {**PLANCK, **(params or {})},
        }
    )


def spectra(model, point=None, **form):
    assert np.isfinite(model.loglike(point or {}, return_derived=False))
    return model.provider.get_Cl(**form)


class Bump(Theory):
    params = {"As": None, "ns": None, "bump": None, "where": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **p):
        k = np.geomspace(1e-6, 200, 3000)
        bump = 1 + p["bump"] * np.exp(-(np.log(k / p["where"]) ** 2) / 0.02)
        power = p["As"] * (k / 0.05) ** (p["ns"] - 1) * bump
        state["primordial_scalar_pk"] = {"kmin": k[0], "kmax": k[-1], "Pk": power}

    def get_primordial_scalar_pk(self):
        return self.current_state["primordial_scalar_pk"]


def with_bump(**arguments):
    return {"bump": Bump, "camb": {"external_primordial_pk": True, "extra_args": arguments}}


@pytest.mark.parametrize(
    ("name", "changes"), [("planck", {}), ("mnu", {"mnu": 0.4, "H0": 64.5, "As": 2.2e-9})]
)
@pytest.mark.skipif(IS_CAMB_1, reason="the reference is CAMB 2's")
def test_acts_accuracy_on_a_bare_camb(name, changes, data_dir, caplog):
    stored = np.load(data_dir / "reference/camb_act_accuracy.npz")
    expected = dict(zip(CAMB_ORDER, stored[f"{name}_lensed"].T, strict=True))
    model = model_of(changes, lmax=8500)
    found = spectra(model)
    for path, allowed in {
        "act_dr6_lite/candl": 0.06,
        "spt3g_2018_lite": 0.06,
        "cobaya_packages": 0.12,
    }.items():
        data = read_bandpowers(data_dir / path)
        change = data.bin(found) - data.bin(expected)
        assert change @ np.linalg.solve(data.covariance, change) < allowed**2
    assert error(found, {"pp": stored[f"{name}_pp"]}, "pp", 2, 3000) < 1e-3
    settings = model.provider.get_CAMBdata().Params
    assert (settings.max_l, settings.max_eta_k) == (4200, 10500)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("changes", [{"H0": 60}, {"H0": 75, "omk": 0.02}])
def test_the_continued_peaks_are_in_phase_far_from_plancks_acoustic_angle(changes, data_dir):
    found = spectra(model_of(changes, lmax=8500))
    computed = spectra(model_of(changes, arguments={"lmax": 5500}, lmax=8500))
    data = read_bandpowers(data_dir / "act_dr6_lite/candl")
    change = data.bin(found) - data.bin(computed)
    assert change @ np.linalg.solve(data.covariance, change) < 0.04**2


def test_curvature_tensors_alens_and_the_cross_spectra():
    params = {"omk": -0.03, "H0": 58, "r": 0.1, "Alens": 1.2, "w": -0.9}
    scalars = {"s": asks(lensed_scal_Cl={"bb": 100})}
    # CAMB 1 lenses too little past lmax for its BB.
    margin = {"lens_margin": 1500} if IS_CAMB_1 else {}
    fine = {"lens_potential_accuracy": 5, **FINE_LENSING, **margin}
    models = (model_of(params, **scalars), model_of(params, None, fine, **scalars))
    found, expected = (spectra(model, ell_factor=True, units="muK2") for model in models)
    assert found.keys() == expected.keys()
    assert len(found["tt"]) >= len(expected["tt"]) - margin.get("lens_margin", 0)
    for name, allowed in {"tt": 1e-3, "te": 1e-3, "ee": 1e-3, "bb": 5e-3, "pp": PP_ERROR}.items():
        assert error(found, expected, name, 2, 2000) < allowed
    for name in ("tp", "ep"):
        size = np.abs(expected[name][2:100]).max()
        assert found[name][2:100] == pytest.approx(expected[name][2:100], abs=0.01 * size)
    found, expected = (model.provider.get_lensed_scal_Cl() for model in models)
    assert error(found, expected, "bb", 2, 100) < 5e-3


def test_the_changes_of_the_matter_power_are_the_references_and_are_fast(data_dir, monkeypatch):
    reference = json.loads((data_dir / "reference/matter_changes.json").read_text())
    varied = {name: free(-1, 2) for name in reference["params"]}
    model = model_of(varied, {**MATTER, **reference["options"]}, lmax=3000)
    before = spectra(model, {**dict.fromkeys(varied, 0), "A_mod": 1})
    calls = count_calls(monkeypatch, model.theory["camb"])
    after = spectra(model, reference["params"])
    assert (after["pp"][reference["L"]] / before["pp"][reference["L"]]) == pytest.approx(
        reference["ratio"], abs=5e-4
    )
    assert error(after, before, "tt") > 3e-3
    assert model.loglike({**reference["params"], "A_mod": -0.5}, return_derived=False) == -np.inf
    assert not calls


def test_no_boost_is_cambs_linear_potential():
    found = spectra(model_of({"A_mod": 0}))
    linear = {"lens_potential_accuracy": 0, "max_eta_k": 50000}
    # The lowest L are the code's own, at its default precision. A boost moves L=2 by 1.5e-3.
    assert error(found, spectra(model_of(None, None, linear)), "pp", 2, 100) < PP_ERROR
    # At that precision, CAMB's potential is 1e-3 above its converged one at L=1500.
    boosted = {**linear, "AccuracyBoost": 1.5, "lAccuracyBoost": 2}
    assert error(found, spectra(model_of(None, None, boosted)), "pp", 3, 1500) < PP_ERROR


def test_a_fast_step_does_not_depend_on_the_rejected_point_before_it():
    varied = {"omch2": free(0.1, 0.2), "ns": free(0.9, 1), "HMCode_logT_AGN": free(7, 9)}
    model = model_of(varied, arguments={"halofit_version": "mead2020_feedback"})
    point = {"omch2": 0.12, "ns": 0.96, "HMCode_logT_AGN": 8.2}
    fresh = spectra(model, point)
    model.set_cache_size(3)
    other = spectra(model, {**point, "HMCode_logT_AGN": 7.5})
    spectra(model, {"omch2": 0.14, "ns": 0.97, "HMCode_logT_AGN": 7.5})
    assert error(spectra(model, point), fresh, "pp") < 1e-9
    assert error(other, fresh, "pp") > 0.01


def test_other_likelihoods_get_the_matter_power_that_they_would_alone(caplog):
    def others():
        grid = {"z": [0.2, 0.5, 1, 2], "k_max": 10, "nonlinear": (False, True)}
        return {"galaxies": asks(Pk_grid=dict(grid), Pk_interpolator=grid, fsigma8={"z": [0.5]})}

    found = []
    for options, own in ((MATTER, {"A_mod": 0.8}), (None, {})):
        arguments = {} if options else {"lens_potential_accuracy": 1}
        model = model_of({"sigma8": None, **own}, options, arguments, **others())
        sigma8 = model.logposterior({}, as_dict=True)["derived"]["sigma8"]
        z = model.provider.get_Pk_grid()[1]
        power = model.provider.get_Pk_interpolator().P([0.3, 1.4], np.geomspace(1e-3, 5, 9))
        found.append(np.r_[z, sigma8, model.provider.get_fsigma8(0.5), power.ravel()])
    assert found[0] == pytest.approx(found[1], rel=5e-4)
    assert "galaxies takes the matter power from the theory code" in caplog.text


def test_an_external_primordial_spectrum():
    params = {"bump": 0.5, "where": 0.05}
    found = spectra(model_of(params, theory=with_bump()))
    plain = with_bump(lens_potential_accuracy=5, **FINE_LENSING)
    expected = spectra(model_of(params, None, theory=plain))
    assert error(found, expected, "pp", 2, 2000) < PP_ERROR
    assert error(found, expected, "tt", 2, 2000) < 1e-3


def test_power_above_the_computed_range_is_warned_of_and_can_be_computed(caplog):
    params = {"bump": 10, "where": 0.36}
    short = spectra(model_of(params, theory=with_bump(), lmax=5500))
    assert "To compute further, set lmax: 6" in caplog.text
    caplog.clear()
    long = spectra(model_of(params, theory=with_bump(lmax=6500), lmax=5500))
    assert "WARNING" not in caplog.text
    assert error(short, long, "tt", 4500, 5500) > 0.1


def test_a_mock_with_a_survey_and_the_other_parameters_on_top():
    options = {
        "potential": "matter",
        "nodes": [100],
        "survey": {"noise_t": 3, "beam": 3, "lmax": 800, "iterate": False},
    }
    varied = {name: free(0, 2) for name in ("A_mod", "A_phi", "A_lens", "lnA_phi_0")}
    forecast = {"cobaya_delens.Forecast": {"lmax": 800, "spectra": ["bb", "pp"]}}
    theory = {"camb": None, PARTIAL: options}
    model = get_model({"theory": theory, "likelihood": forecast, "params": {**PLANCK, **varied}})
    truth = model.likelihood["cobaya_delens.Forecast"].truth.values
    assert abs(chi2(model, truth)[0]) < 1e-6
    assert all(chi2(model, {**truth, name: 1.3})[0] > 1 for name in varied)


def test_settings_that_undo_the_gain_are_named_and_still_right(caplog):
    found = spectra(model_of(arguments={"lens_potential_accuracy": 1}))
    assert "undo its gain: lens_potential_accuracy. Remove" in caplog.text
    assert error(found, spectra(model_of()), "pp") < 3e-4


def test_a_likelihood_of_cambs_own_spectra_keeps_their_accuracy(caplog):
    arguments, ours = (
        {"lens_potential_accuracy": 1},
        {"ours": asks(partially_lensed_Cl={"tt": 2000})},
    )
    if IS_CAMB_1:  # whose potential would be three times too high at L=2000
        with pytest.raises(LoggedError, match="or install CAMB 2"):
            model_of(None, {"potential": "matter"}, arguments, **ours)
        return
    found = spectra(model_of(None, {"potential": "matter"}, arguments, **ours))
    assert error(found, spectra(model_of(None, None, arguments)), "pp", 2, 2000) < 2e-3
    assert "Give PartialLensing provides: [Cl]" in caplog.text


class Brighter(CAMB):
    file_base_name = None

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return {name: 2 * c for name, c in super().get_Cl(ell_factor, units).items()}


class Emulator(Theory):
    def get_allow_agnostic(self):
        return True

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        return {}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"theory": {"my_emulator": Emulator}}, "Weyl potential, and my_emulator has none"),
        ({"theory": {"brighter": Brighter}}, "brighter has its own get_Cl"),
        ({"arguments": {"DoLensing": False}}, "DoLensing: False"),
        (
            {"options": {"provides": ["Cl"]}, "params": {"A_mod": 1}},
            "A_mod changes.*potential: matter",
        ),
        ({"options": {"provides": ["Cl"]}, "params": {"lnA_z_0": 0}}, "lnA_z_0 changes"),
        ({"options": {"k_nodes": [0.1]}}, "k_nodes changes.*potential: matter"),
        ({"options": {**MATTER, "k_nodes": [1, 0.1]}}, "k_nodes must rise"),
        (
            {"options": {**MATTER, "z_nodes": [1, 2]}, "params": {"lnA_z_0": 0}},
            "There are 2 z_nodes",
        ),
    ],
)
def test_bad_input_is_refused_by_name(setting, message):
    with pytest.raises(LoggedError, match=message):
        model_of(**setting)


def test_the_limber_potential_is_cambs():
    # Rounded, since a redshift just beside one of its own spoils CAMB 1's potential.
    z = np.unique(np.expm1(np.linspace(0, np.sqrt(np.log(1000)), 20) ** 2).round(1))
    settings = camb.set_params(
        **PLANCK, lmax=2500, lens_potential_accuracy=4, redshifts=z[::-1], kmax=5
    )
    settings.NonLinear = "NonLinear_both"
    settings.Accuracy.AccuracyBoost = 1.5  # or its own potential is 1e-3 too high at L=1500
    results = camb.get_results(settings)
    grid = results.get_nonlinear_matter_power_spectrum("Weyl", "Weyl", False, False)
    geometry = results.comoving_radial_distance, results.tau0 - results.tau_maxvis, 2000
    expected = results.get_lens_potential_cls(2000, raw_cl=True)[:, 0]
    assert limber_potential(*grid, *geometry)[40:] == pytest.approx(
        expected[40:], rel=PP_ERROR, abs=0
    )
    k, z, power = grid
    for wrong, message in (
        ((k, z, power.T), "a row for each"),
        ((k, z[:8], power[:8]), "at least 200"),
    ):
        with pytest.raises(InputError, match=message):
            limber_potential(*wrong, *geometry)
    with pytest.raises(InputError, match="and not Ω_k"):
        limber_potential(*grid, *geometry, curvature=0.01)
