"""potential: matter on classy, against CLASS's own lensing and matter power."""

import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from support import PARTIAL, asks, error

from cobaya_delens.components.sources.matter_class import ClassMatterSource
from cobaya_delens.components.support import cobaya_internals

classy = pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
pytestmark = pytest.mark.slow

MATTER = {PARTIAL: {"provides": ["Cl"], "potential": "matter"}}
COSMOLOGY = {"omega_b": 0.0224, "omega_cdm": 0.12, "H0": 67.3, "tau_reio": 0.054, "A_s": 2.1e-9}


def model_of(params, arguments, lensing=MATTER, **requests):
    return get_model(
        {
            "theory": {"classy": {"extra_args": arguments}, **lensing},
            "likelihood": {"user": asks(**requests)},
            "params": {**COSMOLOGY, **params},
        }
    )


def provider_of(*arguments, **requests):
    model = model_of(*arguments, **requests)
    assert np.isfinite(model.loglike({}, return_derived=False))
    return model.provider


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("hmcode", {"n_s": 0.98}),
        ("halofit", {"A_s": 2.3e-9}),
        # σ₈ is 0.45, so CLASS's short run has a boost only below z=2.
        ("hmcode", {"A_s": 0.8e-9, "omega_cdm": 0.105}),
    ],
)
def test_the_potential_is_that_of_a_long_run(model, params, caplog):
    found = provider_of(params, {"non_linear": model}, Cl={"pp": 3000}).get_Cl()
    long_run = classy.Class()
    # Without tCl, the potential of CLASS 3.3 is several times too low.
    long_run.set({**COSMOLOGY, **params, "non_linear": model, "output": "tCl lCl mPk"})
    long_run.set({"P_k_max_1/Mpc": 400, "l_max_scalars": 3200})
    # With CLASS's own step in ℓ, its spline would take up most of the allowance.
    long_run.set({"l_linstep": 15})
    long_run.compute()
    assert error(found, long_run.raw_cl(3000), "pp", 2, 3000) < 1e-3
    assert "WARNING" not in caplog.text


def test_curvature_a_l_and_tp():
    params = {"H0": 66, "Omega_k": -0.01, "A_L": 1.1}
    asked = {"tt": 2000, "ee": 2000, "pp": 2000, "tp": 100}
    halofit = {"non_linear": "halofit"}
    far = {"output": "mPk", "P_k_max_1/Mpc": 40, "k_max_limber_over_l_max_scalars": 0.005}
    found = provider_of(params, halofit, Cl=asked).get_Cl()
    expected = provider_of(params, {**halofit, **far}, {}, Cl=asked).get_Cl()
    assert error(found, expected, "pp", 2, 1000) < 2e-3
    assert error(found, expected, "tt", 2, 1500) < 1e-3
    assert found["tp"][2:30] == pytest.approx(expected["tp"][2:30], rel=0.01)


def test_the_continued_peaks_are_in_phase_far_from_plancks_acoustic_angle(monkeypatch):
    # An early end makes the phase matter more.
    monkeypatch.setattr(ClassMatterSource, "last_unlensed", 4000)
    params, asked = {"H0": 60, "Omega_k": 0.01}, {"ee": 4500}
    found = provider_of(params, {"non_linear": "none"}, Cl=asked).get_Cl()
    further = {"non_linear": "none", "l_max_scalars": 5500}
    assert error(found, provider_of(params, further, Cl=asked).get_Cl(), "ee", 2, 4500) < 0.01


def test_ep_is_cambs():
    asked = {"ee": 100, "ep": 100}
    plain = model_of({}, {}, {}, Cl={"ee": 100})
    if not cobaya_internals.classy_has_ep(plain.theory["classy"]):
        pytest.skip("this classy does not show ep")
    found = provider_of({"n_s": 0.97}, {"non_linear": "none"}, Cl=asked).get_Cl(ell_factor=True)
    params = {"ombh2": 0.0224, "omch2": 0.12, "H0": 67.3, "tau": 0.054, "As": 2.1e-9, "mnu": 0}
    params["ns"] = 0.97
    user = {"user": asks(Cl={**asked, "pp": 100})}
    on_camb = get_model({"theory": {"camb": None}, "likelihood": user, "params": params})
    on_camb.loglike({})
    expected = on_camb.provider.get_Cl(ell_factor=True)["ep"][2:30]
    assert found["ep"][2:30] == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


def test_ep_is_refused_on_a_classy_that_does_not_show_it(monkeypatch):
    monkeypatch.setattr(cobaya_internals, "classy_has_ep", lambda _: False)
    with pytest.raises(LoggedError, match=r"asks for ep.*Upgrade"):
        model_of({}, {"non_linear": "none"}, Cl={"ee": 100, "ep": 100})


def test_another_likelihood_gets_the_same_matter_power():
    pairs = [(name, name) for name in ("delta_tot", "delta_nonu", "Weyl")]
    power = {"z": [0, 2], "k_max": 40, "nonlinear": (False, True), "vars_pairs": pairs}
    params, arguments = {"m_ncdm": 0.3}, {"N_ncdm": 1, "N_ur": 2.03, "non_linear": "halofit"}
    ours = provider_of(params, arguments, Pk_interpolator=power, Cl={"tt": 2000})
    # The same outputs, so that CLASS takes the same steps in k and time.
    unlensed = {"tt": 2500, "ee": 2500}
    plain = provider_of(params, arguments, {}, Pk_interpolator=power, unlensed_Cl=unlensed)
    z, k = [0, 0.5, 2], np.geomspace(1e-3, 10, 40)
    for pair in pairs:
        for is_nonlinear in (False, True):
            found, expected = (
                provider.get_Pk_interpolator(pair, is_nonlinear).P(z, k)
                for provider in (ours, plain)
            )
            assert found == pytest.approx(expected, rel=1e-4)


def test_an_external_primordial_table_that_ends_at_30_per_mpc(tmp_path):
    k = np.geomspace(1e-7, 30, 1500)
    np.savetxt(tmp_path / "pk.txt", np.column_stack([k, 2.1e-9 * (k / 0.05) ** (0.966 - 1)]))
    halofit, asked = {"non_linear": "halofit"}, {"pp": 3000}
    expected = provider_of({"n_s": 0.966}, halofit, Cl=asked).get_Cl()
    external = {"P_k_ini type": "external_Pk", "command": f"cat {tmp_path / 'pk.txt'}"}
    model = get_model(
        {
            "theory": {"classy": {"extra_args": {**halofit, **external}}, **MATTER},
            "likelihood": {"user": asks(Cl=asked)},
            "params": {name: value for name, value in COSMOLOGY.items() if name != "A_s"},
        }
    )
    assert np.isfinite(model.loglike({}, return_derived=False))
    assert error(model.provider.get_Cl(), expected, "pp", 2, 3000) < 1e-6


def test_a_universe_with_almost_no_structure_is_rejected_with_the_cause(caplog):
    model = model_of({"A_s": 7e-11}, {"non_linear": "halofit"}, Cl={"pp": 100})
    assert model.loglike({}, return_derived=False) == -np.inf
    assert "Structure is so weak" in caplog.text
