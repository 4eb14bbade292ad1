"""PartialLensing and Forecast, against CAMB's own relensing."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.run import run as cobaya_run
from cobaya.yaml import yaml_load_file
from support import CAMB_ORDER, ROOT, asks, camb_model, chi2, count_calls, error, free

from cobaya_delens import (
    InputError,
    extend_spectra,
    lens,
    lensing_range,
    read_noise_curve,
    read_spectra,
    residual_potential,
)
from cobaya_delens.base.units import T_CMB_MUK

PARTIAL, FORECAST = "cobaya_delens.PartialLensing", "cobaya_delens.Forecast"
USER = {
    "user": asks(
        partially_lensed_Cl=dict.fromkeys(CAMB_ORDER, 2500), Cl={"pp": 2500}, CAMBdata=None
    )
}
L = np.arange(2001)
EFFICIENCY = 0.8 * np.exp(-((L / 700) ** 2))
KAPPA_NOISE = 1e-7 * (1 + (L / 500) ** 2)


def relensed(results, amplitude):
    table = results.get_partially_lensed_cls(amplitude, raw_cl=True) * T_CMB_MUK**2
    return dict(zip(CAMB_ORDER, table.T, strict=True))


def assert_matches_camb(provider, amplitude):
    found, expected = (
        provider.get_partially_lensed_Cl(),
        relensed(provider.get_CAMBdata(), amplitude),
    )
    for name in ("tt", "ee", "te"):
        assert error(found, expected, name) < 1e-4
    assert error(found, expected, "bb", 30, 1500) < 3e-3


@pytest.mark.slow
def test_scalar_amplitude_matches_camb_is_fast_and_leaves_pp_alone(monkeypatch):
    model = camb_model({PARTIAL: None}, USER, {"A_lens": free(0, 2), "tau": free(0.01, 0.1)})
    model.loglikes({"A_lens": 0, "tau": 0.0543})
    provider, pp = model.provider, model.provider.get_Cl()["pp"]
    assert error(provider.get_partially_lensed_Cl(), provider.get_unlensed_Cl(), "ee") < 1e-12
    calls = count_calls(monkeypatch, model.theory["camb"])
    for amplitude in (0.3, 1, 1.3):
        model.loglikes({"A_lens": amplitude, "tau": 0.0543})
        assert_matches_camb(provider, amplitude)
        np.testing.assert_array_equal(provider.get_Cl()["pp"], pp)
    assert not calls
    blocks, oversampling = model.get_param_blocking_for_sampler(oversample_power=0.5)
    assert blocks == [["tau"], ["A_lens"]]
    assert oversampling[1] > 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["efficiency list", "efficiency file", "noise list", "noise file"])
def test_amplitude_per_l_matches_camb(kind, tmp_path):
    option, form = kind.split()
    values, path = EFFICIENCY if option == "efficiency" else KAPPA_NOISE, tmp_path / "curve.txt"
    np.savetxt(path, np.c_[L, values][2:])
    options = {option: values.tolist() if form == "list" else str(path)}
    if option == "noise":
        options["noise_convention"] = "kappa"
    model = camb_model({PARTIAL: options}, USER)
    model.loglikes({})
    kappa = model.provider.get_Cl()["pp"][L] * (L * (L + 1.0)) ** 2 / 4
    assert_matches_camb(
        model.provider, 1 - values if option == "efficiency" else values / (kappa + values)
    )


def test_simons_observatory_noise_leaves_the_expected_b_modes(data_dir):
    unlensed = read_spectra(data_dir / "codes/FFP10_wdipole_lenspotentialCls.dat")
    noise = read_noise_curve(next((data_dir / "lensing").glob("nlkk_v3*")))
    residual = residual_potential(unlensed["pp"], noise=noise)
    left, total = (lens(unlensed, pp, lmax=100)["bb"][80] for pp in (residual, unlensed["pp"]))
    assert left / total == pytest.approx(0.624, abs=0.005)
    np.testing.assert_array_equal(residual[5001:], unlensed["pp"][5001:])


def test_limits_of_the_residual(small):
    pp = small["pp"]
    assert not residual_potential(pp, efficiency=1).any()
    assert residual_potential(pp, noise=np.zeros(601)).max() < 1e-15 * pp.max()
    np.testing.assert_array_equal(residual_potential(pp, noise=np.full(50, np.inf)), pp)
    np.testing.assert_allclose(residual_potential(pp, A_lens=2, noise=2 * pp), pp)
    with pytest.raises(InputError, match="L=1"):
        residual_potential(pp, noise=[0, np.nan, 0])


@pytest.mark.parametrize(
    ("theory", "forecast", "message"),
    [
        ({"efficiency": 70}, {}, "between 0 and 1"),
        ({"efficiency": 0.5, "noise": [1, 1], "noise_convention": "phi"}, {}, "give one"),
        ({"noise": [1, 1]}, {}, "Set noise_convention"),
        ({"noise": "absent.dat"}, {}, "absent.dat"),
        ({"noise_column": 3}, {}, "describe noise"),
        ({}, {"spectra": ["te"]}, "Add both"),
        ({"efficiency": 1}, {"noise_t": 0, "lmax": 100}, "Give the survey some noise"),
    ],
)
def test_bad_options_stop_the_run_at_start_up(theory, forecast, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({PARTIAL: theory}, {FORECAST: forecast}, accuracy=0)


def test_the_mock_follows_a_fixed_amplitude():
    model = camb_model({PARTIAL: None}, {FORECAST: {"lmax": 300}}, {"A_lens": 0.4}, accuracy=0)
    assert abs(chi2(model)[0]) < 1e-6


def fisher_sigma_r(results, efficiency, survey):
    """From CAMB's spectra alone, with r and A_lens free."""
    ell = np.arange(survey["lmin"], survey["lmax"] + 1)

    def matrices(table):
        tt, ee, bb, te = table[ell].T * T_CMB_MUK**2
        return np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]).T

    lensed, more, less = (
        matrices(results.get_partially_lensed_cls((1 - efficiency) * a, raw_cl=True))
        for a in (1, 1.01, 0.99)
    )
    r = results.Params.InitPower.r
    tensor = matrices(results.get_tensor_cls(ell[-1], raw_cl=True))
    beam = np.exp(ell * (ell + 1) * np.radians(survey["beam"] / 60) ** 2 / 8 / np.log(2))
    noise = beam[:, None, None] * np.radians(survey["noise_t"] / 60) ** 2 * np.diag([1, 2, 2])
    slopes = [
        np.linalg.solve(lensed + tensor + noise, d) for d in (tensor / r, (more - less) / 0.02)
    ]
    modes = (ell + 0.5) * survey["fsky"]
    fisher = [[np.einsum("l,lij,lji", modes, a, b) for a in slopes] for b in slopes]
    return np.sqrt(np.linalg.inv(fisher)[0, 0])


@pytest.mark.slow
def test_forecast_chain_agrees_with_fisher():
    info = yaml_load_file(str(ROOT / "yamls/forecast_r_delensed.yaml"))
    del info["output"]
    info["likelihood"][FORECAST]["lmax"] = 300  # r is measured below this, and steps are quicker
    # Fixed blocks and no timing make the chain the same on every run.
    fixed = {"seed": 1, "measure_speeds": False, "blocking": [[1, ["r"]], [1, ["A_lens"]]]}
    info["sampler"]["mcmc"].update(fixed, Rminus1_stop=0, max_samples=2000)
    _, sampler = cobaya_run(info)
    chain = sampler.samples(skip_samples=0.1)
    sampler.model.loglikes({"r": 0.01, "A_lens": 1})
    results = sampler.model.theory["camb"].get_CAMBdata()
    expected = fisher_sigma_r(
        results, info["theory"][PARTIAL]["efficiency"], info["likelihood"][FORECAST]
    )
    assert np.sqrt(chain.cov()[0, 0]) == pytest.approx(expected, rel=0.15)
    assert chain.mean()[0] == pytest.approx(0.01, abs=0.4 * expected)


def test_b_modes_asked_for_at_low_l_alone_have_all_their_power(planck):
    model = camb_model({PARTIAL: None}, {"user": asks(partially_lensed_Cl={"bb": 200})})
    model.loglikes({})
    # Running CAMB only a margin past ℓ=200 would lose 6%.
    assert error(model.provider.get_partially_lensed_Cl(), planck.lensed, "bb", 30) < 4e-3
    short = extend_spectra(planck.unlensed, lensing_range(200))
    assert error(lens(short, short["pp"], lmax=200), planck.lensed, "bb", 30) < 4e-3


def test_a_list_that_covers_no_multipole_is_refused(small):
    with pytest.raises(InputError, match="plain number"):
        residual_potential(small["pp"], efficiency=[0.7])
