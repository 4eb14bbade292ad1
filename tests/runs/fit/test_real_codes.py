"""`fit` and `Surrogate` on CAMB, CLASS and an emulator, against those codes themselves."""

import camb
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.theory import Theory
from cobaya.yaml import yaml_load_file
from support import CAMB_ORDER, IS_CAMB_1, PARTIAL, PLANCK, ROOT, asks, error, free

from cobaya_delens import InputError, fit
from cobaya_delens.runs.fit.code import _growth_redshifts

pytestmark = pytest.mark.slow

Z = [0.15, 0.51, 2.33]
BACKGROUND = ("Hubble", "angular_diameter_distance", "comoving_radial_distance")
MATTER = {"provides": ["Cl"], "potential": "matter"}


def gaussian(centre, width):
    return {"prior": {"dist": "norm", "loc": centre, "scale": width}, "ref": centre}


FIRST_PEAK = "lambda _self: -((_self.provider.get_Cl(True)['tt'][220] - 5730) / 60) ** 2 / 2"


def fitted_models(folder, theory, params, requires):
    """The real model, and the input with its surrogate. The chain is only as long as the check."""
    peak = {"external": FIRST_PEAK, "requires": {"Cl": {"tt": 220}}}
    user = {"external": "lambda _self: 0.0", "requires": requires}
    info = {"theory": theory, "likelihood": {"peak": peak, "user": user}, "params": params}
    sampler = {"mcmc": {"max_samples": 100, "seed": 1}}
    result = fit({**info, "sampler": sampler}, output=folder / "run")
    assert result.check.scatter < 0.02
    assert result.cautions[0].startswith("the chain ended at max_samples")
    stored = yaml_load_file(str(folder / "run.surrogate.yaml"))
    del stored["sampler"], stored["output"]
    return get_model(info), stored


def evaluated(model, point):
    return model.logposterior(point, as_dict=True)["derived"], model.provider


def test_camb_is_served_in_every_product_and_form(tmp_path, caplog):
    params = {**PLANCK, "ns": gaussian(0.966, 0.005), "sigma8": None, "omegam": None}
    growth = {name: {"z": Z} for name in ("fsigma8", "sigma8_z")}
    theory = {"camb": {"extra_args": {"lens_potential_accuracy": 1}}}
    spectra = dict.fromkeys((*CAMB_ORDER, "pp"), 600)
    real, stored = fitted_models(tmp_path, theory, params, {"Cl": spectra, **growth})
    # Data that the fit did not have.
    more = {**{name: {"z": Z} for name in BACKGROUND}, "rdrag": None, "unlensed_Cl": {"tt": 600}}
    real.add_requirements({**more, "CAMBdata": None})
    stored["likelihood"]["more"] = asks(**more)
    (derived, ours), (of_code, code) = (evaluated(m, [0.973]) for m in (get_model(stored), real))
    for name in ("sigma8", "omegam"):
        assert derived[name] == pytest.approx(of_code[name], rel=1e-5)
    assert ours.get_param("rdrag") == pytest.approx(code.get_param("rdrag"), rel=1e-6)
    for name, allowed in {**dict.fromkeys(BACKGROUND, 1e-6), **dict.fromkeys(growth, 2e-4)}.items():
        found, expected = (getattr(each, f"get_{name}")(Z) for each in (ours, code))
        assert found == pytest.approx(expected, rel=allowed)
    assert ours.get_Hubble(0.51, "1/Mpc") == pytest.approx(code.get_Hubble(0.51, "1/Mpc"), rel=1e-6)
    # The growth's redshifts differ between the two, and any such change moves CAMB 1's potential.
    allowed = 3e-4 if IS_CAMB_1 else 1e-4
    for form in ({}, {"ell_factor": True, "units": "K2"}):
        for name in spectra:
            assert error(ours.get_Cl(**form), code.get_Cl(**form), name, 2, 600) < allowed
        assert (
            error(ours.get_unlensed_Cl(**form), code.get_unlensed_Cl(**form), "ee", 2, 600) < 1e-4
        )

    for block, entries, message in (
        ("params", {"nnu": 3.2}, "did not vary nnu"),
        ("likelihood", {"act": asks(Cl={"tt": 6000})}, "asked for up to ℓ=6000"),
    ):
        with pytest.raises(LoggedError, match=message):
            get_model({**stored, block: {**stored[block], **entries}})
    # Lensing parameters that the fit did not have.
    stored["theory"][PARTIAL] = {"provides": ["Cl"]}
    stored["params"]["A_phi"] = 1.2
    _, ours = evaluated(get_model(stored), [0.973])
    # EE's trough near ℓ=15 is filled from higher ℓ than the run above has, so CAMB goes further.
    further = code.get_CAMBdata().Params.copy()
    further.set_for_lmax(3000, lens_potential_accuracy=1)
    scaled = camb.get_results(further).get_partially_lensed_cls(1.2, 400, "muK", raw_cl=True)
    assert ours.get_Cl()["ee"][2:401] == pytest.approx(scaled[2:, 1], rel=1e-3)
    assert "are continued with a template" in caplog.text


@pytest.mark.parametrize("asked", [Z, [0.38, 0.698, 0.7, 1.48], [0.02], [2.39], [1.1], [9.0]])
def test_the_growths_redshifts_cover_a_likelihoods_and_nearly_repeat_none(asked):
    grid = _growth_redshifts(np.array(asked))
    assert grid[0] == 0
    assert grid[-1] >= max(asked)
    assert np.diff(grid).min() > 0.04
    # CAMB 1 has the multiples of 0.2, and lenses wrongly if another redshift is just beside one.
    added = grid[~np.isin(grid, [0, *asked])]
    gaps = np.abs(added[:, None] - [*asked, *np.arange(0, 10, 0.2)])
    assert np.all((gaps < 1e-9) | (gaps > 0.029))


def test_the_matter_powers_parameters_are_the_surrogates(tmp_path):
    params = {**PLANCK, "A_mod": gaussian(0.9, 0.05), "lnA_k_0": gaussian(0, 0.03), "lnA_k_1": 0.1}
    theory = {"camb": None, PARTIAL: {**MATTER, "k_nodes": [0.05, 0.5]}}
    spectra = dict.fromkeys(("tt", "bb", "pp", "tp"), 700)
    real, stored = fitted_models(tmp_path, theory, {**params, "A_lens": 1.1}, {"Cl": spectra})
    (_, ours), (_, code) = (evaluated(m, [0.82, 0.04]) for m in (get_model(stored), real))
    for name in ("tt", "bb", "pp"):
        assert error(ours.get_Cl(), code.get_Cl(), name, 2, 700) < 2e-4
    assert ours.get_Cl()["tp"][2:50] == pytest.approx(code.get_Cl()["tp"][2:50], rel=1e-3, abs=0)
    stored["theory"][PARTIAL]["k_nodes"] = [0.05, 0.6]
    with pytest.raises(LoggedError, match="k_nodes"):
        get_model(stored)


def test_classy(tmp_path):
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    theory = {"classy": {"extra_args": {"non_linear": "none", "l_max_scalars": 500}}}
    params = {"h": gaussian(0.675, 0.005), "Omega_m": None}
    requires = {name: {"z": Z} for name in BACKGROUND}
    real, stored = fitted_models(tmp_path, theory, params, requires)
    (derived, ours), (of_code, code) = (evaluated(m, [0.68]) for m in (get_model(stored), real))
    assert derived["Omega_m"] == pytest.approx(of_code["Omega_m"], rel=1e-5)
    assert error(ours.get_Cl(), code.get_Cl(), "tt", 2, 220) < 1e-3
    for name in BACKGROUND:
        found, expected = (getattr(each, f"get_{name}")(Z) for each in (ours, code))
        assert found == pytest.approx(expected, rel=1e-5)


def test_the_matter_power_is_refused_before_camb_runs(tmp_path, monkeypatch):
    monkeypatch.delattr("camb.get_transfer_functions")
    galaxies = asks(Pk_grid={"z": [0, 1], "k_max": 1})
    info = {"theory": {"camb": None}, "likelihood": {"galaxies": galaxies}}
    with pytest.raises(InputError, match="galaxies needs Pk_grid"):
        fit({**info, "params": {**PLANCK, "ns": free(0.9, 1)}}, output=tmp_path / "run")


def test_a_forecasts_gaussian_errors_are_its_fisher_matrixs(tmp_path):
    result = fit(ROOT / "yamls/forecast_quick.yaml", output=tmp_path / "run", chain=False)
    # The delensed column of docs/forecasts.md.
    expected = {"r": (0.01, 0.000818), "A_phi": (1, 0.0062), "H0": (67.32, 0.081)}
    for name, (truth, sigma) in expected.items():
        assert result.best[name] == pytest.approx(truth, abs=0.1 * sigma)
        assert result.errors[name] == pytest.approx(sigma, rel=0.05)
    assert np.sum(list(result.chi2.values())) < 0.05


def test_delensed_data_give_the_quick_starts_truth(tmp_path):
    result = fit(ROOT / "yamls/quickstart.yaml", output=tmp_path / "run", chain=False)
    for name, truth in {"r": 0.01, "As": PLANCK["As"], "ns": PLANCK["ns"]}.items():
        assert result.best[name] == pytest.approx(truth, abs=0.05 * result.errors[name])
    assert 7e-4 < result.errors["r"] < 1.2e-3
    assert result.cautions == ()


class Tilted(Theory):
    params = {"tilt": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        k = np.geomspace(1e-6, 10, 100)
        power = PLANCK["As"] * (k / 0.05) ** params["tilt"]
        state["primordial_scalar_pk"] = {"kmin": k[0], "kmax": k[-1], "Pk": power}

    def get_primordial_scalar_pk(self):
        return self.current_state["primordial_scalar_pk"]


def test_a_helper_theory_is_replaced_with_its_code(tmp_path):
    params = {name: value for name, value in PLANCK.items() if name not in ("As", "ns")}
    theory = {"tilted": Tilted, "camb": {"external_primordial_pk": True}}
    real, stored = fitted_models(
        tmp_path, theory, {**params, "tilt": free(-0.2, 0.1)}, {"Cl": {"ee": 30}}
    )
    assert list(stored["theory"]) == ["cobaya_delens.Surrogate"]
    assert get_model(stored).logpost([-0.025]) == pytest.approx(real.logpost([-0.025]), abs=1e-3)


def test_bao_alone_give_desis_matter_density(tmp_path, data_dir):
    pytest.importorskip("cobaya.likelihoods.bao.desi_dr2", reason="this Cobaya is older than DR2")
    params = {"H0": {**free(50, 90), "ref": 72}, "omch2": {**free(0.05, 0.2), "ref": 0.1}}
    params.update(ombh2=gaussian(0.02218, 0.00055), mnu=0.06, omegam=None)
    info = {"theory": {"camb": None}, "likelihood": {"bao.desi_dr2": None}, "params": params}
    info["sampler"] = {"mcmc": {"seed": 1, "Rminus1_stop": 0.01}}
    result = fit(info, output=tmp_path / "run", packages_path=str(data_dir / "cobaya_packages"))
    # DESI DR2 with that prior from nucleosynthesis (arXiv:2503.14738).
    for name, (mean, sigma) in {"omegam": (0.2977, 0.0086), "H0": (68.51, 0.58)}.items():
        assert result.means[name] == pytest.approx(mean, abs=0.2 * sigma)
        assert result.errors[name] == pytest.approx(sigma, rel=0.1)
