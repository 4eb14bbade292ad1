"""Delensing bandpowers, with a model potential or a measured one, and fitting the result."""

from dataclasses import replace

import camb
import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy import sparse
from support import A_PLANCK, ALL_ANGLES, CAMB_ORDER, PLANCK, asks, camb_model, chi2, free

from cobaya_delens import (
    AccuracyWarning,
    Bandpowers,
    InputError,
    LensingKernel,
    delens,
    delens_bandpowers,
    lens,
    load_delensed,
    read_bandpowers,
    read_potential_bandpowers,
    read_spectra,
    save_delensed,
    tophat_windows,
)
from cobaya_delens.bands.band_solver import BandSolver
from cobaya_delens.bands.bandpowers import select_bands
from cobaya_delens.bands.measured_potential import MeasuredPotential
from cobaya_delens.base.units import to_dl
from cobaya_delens.cli import main
from cobaya_delens.forecast.mock import mock_bandpowers
from cobaya_delens.maps.noise import MapNoise
from cobaya_delens.maps.survey import Survey
from cobaya_delens.models.cosmology import camb_sky

pytestmark = pytest.mark.slow

DELENS, INTRINSIC = "cobaya_delens.Delens", "cobaya_delens.Intrinsic"


def survey(names, lmin, lmax, fsky, beam, noise_t):
    ranges = dict.fromkeys(names, (lmin, lmax))
    return Survey(MapNoise(noise_t=noise_t, beam=beam)).measuring(ranges, fsky)


@pytest.fixture(scope="module")
def plik(data_dir):
    return read_bandpowers(data_dir / "cobaya_packages")


@pytest.fixture(scope="module")
def measured(lensing_files):
    return read_potential_bandpowers(lensing_files[0], covariance=lensing_files[1])


@pytest.fixture(scope="module")
def plik_file(data_dir, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("plik") / "plik"
    assert main(["delens", str(data_dir / "cobaya_packages"), "-o", str(prefix)]) == 0
    return f"{prefix}.npz"


def plain_chi2(bands, spectra, calibration=A_PLANCK):
    residual = bands.values - bands.bin(spectra) / calibration**2
    return residual @ np.linalg.solve(bands.covariance, residual)


def test_delensed_plik_lite_fits_the_unlensed_best_fit(plik, plik_file, planck):
    result = load_delensed(plik_file)
    assert plain_chi2(plik, planck.unlensed) == pytest.approx(1228, abs=1)
    assert plain_chi2(result.bands, planck.unlensed) == pytest.approx(584.2, abs=1)
    assert result.chi2(planck.unlensed, A_PLANCK) == pytest.approx(584.2, abs=1)


@pytest.mark.parametrize("fixed", [False, True])
def test_intrinsic_takes_the_file(plik, plik_file, fixed):
    model = camb_model(
        {DELENS: {"potential": plik_file} if fixed else None},
        {INTRINSIC: {"data": plik_file, "calibration_param": "A_planck"}},
        {"A_planck": A_PLANCK, "omch2": free(0.1, 0.2)},
    )
    assert chi2(model, {"omch2": PLANCK["omch2"]})[0] == pytest.approx(584.2, abs=1)
    if fixed:
        found = chi2(model, {"omch2": 0.121})[0]
        assert found > 600
        assert found == pytest.approx(plain_chi2(plik, model.provider.get_Cl()), abs=0.01)


def test_intrinsic_selects_bands_from_the_file(plik_file):
    options = {"data": plik_file, "spectra": "te", "lmin": 100, "lmax": 1000}
    model = camb_model({DELENS: None}, {INTRINSIC: options})
    found, bands = chi2(model)[0], select_bands(load_delensed(plik_file).bands, ["te"], 100, 1000)
    assert found == pytest.approx(plain_chi2(bands, model.provider.get_unlensed_Cl(), 1), abs=0.1)


def test_another_fixed_kernel_than_the_datas_is_refused(plik_file, planck_intrinsic):
    for options, data, message in (
        ({"potential": plik_file, "sky": "flat"}, plik_file, "another potential, tail or sky"),
        ({"potential": str(planck_intrinsic)}, plik_file, "another potential, tail or sky"),
        ({"potential": plik_file}, str(planck_intrinsic), "Set Delens' potential to current"),
    ):
        with pytest.raises(LoggedError, match=message):
            camb_model({DELENS: options}, {INTRINSIC: {"data": data}})


@pytest.mark.parametrize("parameters", ["wmap7", "wmap9"])
def test_the_assumed_shape_biases_no_bin_by_a_tenth_of_its_error(plik, planck, parameters):
    truth = camb_sky(parameters, 2700, ALL_ANGLES)
    mock = replace(plik, values=plik.bin(truth.lensed))
    result = delens_bandpowers(mock, truth.unlensed["pp"], tail=planck.unlensed)
    bias = np.abs(result.bands.values - plik.bin(truth.unlensed)) / result.bands.errors
    assert bias.max() < 0.1


def test_our_bin_amplitudes_are_plancks(measured, lensing_files, data_dir):
    fiducial = read_spectra(data_dir / "codes/FFP10_wdipole_lenspotentialCls.dat")["pp"]
    pp = MeasuredPotential(measured, fiducial).pp
    amplitudes = pp[measured.lmin] / fiducial[measured.lmin]
    np.testing.assert_allclose(amplitudes, np.loadtxt(lensing_files[0])[:, 6], rtol=0.01)
    np.testing.assert_array_equal(pp[:8], fiducial[:8])
    np.testing.assert_array_equal(pp[2049:], fiducial[2049:])


def test_potential_errors_match_monte_carlo_draws(plik, measured, planck):
    """Each draw lenses the sky with another true potential; one fixed kernel delenses them all."""
    model, draws = planck.unlensed, 1500
    result = delens_bandpowers(plik, model["pp"], tail=model, measured=measured)
    without = delens_bandpowers(plik, result.pp, tail=model)
    rng, lensed = np.random.default_rng(5), []
    for values in rng.multivariate_normal(measured.values, measured.covariance, draws):
        pp = MeasuredPotential(replace(measured, values=np.maximum(values, 0)), model["pp"]).pp
        lensed.append(plik.bin(lens(model, pp, lmax=plik.lmax, smooth=True)))
    noise = rng.multivariate_normal(0 * plik.values, plik.covariance, draws, method="cholesky")
    solver = BandSolver(plik, result.pp, plik.lmax, "full", None)
    alone, both = (solver.apply(np.transpose(lensed + n)).std(axis=1) for n in (0 * noise, noise))
    np.testing.assert_allclose(alone, result.potential_errors, rtol=0.1)
    np.testing.assert_allclose(both, result.bands.errors, rtol=0.1)
    np.testing.assert_allclose(
        result.bands.errors, np.hypot(without.bands.errors, result.potential_errors)
    )


def test_plancks_unbinned_files_go_through_in_one_command(data_dir, tmp_path, planck, capsys):
    files = [str(path) for path in sorted((data_dir / "planck").glob("*-full_R3.01.txt"))]
    assert main(["delens", *files, "-o", str(tmp_path / "full")]) == 0
    assert "multiplies the errors" in capsys.readouterr().out
    bands = load_delensed(tmp_path / "full.npz").bands
    for path in files:
        data = read_bandpowers(path)
        own = select_bands(bands, list(data.windows), None, None)
        assert plain_chi2(own, planck.unlensed, 1) == pytest.approx(
            plain_chi2(data, planck.lensed, 1), abs=0.5
        )


@pytest.fixture(scope="module")
def mock(small):
    lensed = lens(small, small["pp"], lmax=300)
    return mock_bandpowers(survey(("tt", "te", "ee", "bb"), 2, 300, 0.5, 5, 1), lensed, 1, 1)


def test_unbinned_bands_give_the_exact_solve_and_its_covariance(mock, small):
    result = delens_bandpowers(mock, small["pp"], tail=small)
    factor = to_dl(np.ones(301))
    lensed = {name: np.r_[0, 0, mock.values[mock.rows(name)] / factor[2:]] for name in mock.windows}
    expected = mock.bin(delens(lensed, small["pp"], tail=small))
    assert np.abs((result.bands.values - expected) / mock.errors).max() < 1e-6
    factors = np.tile(factor, 4)
    used = np.ix_(*[np.tile(np.arange(301) >= 2, 4)] * 2)
    scale, raw = np.outer(factors, factors)[used], np.zeros((1204, 1204))
    raw[used] = mock.covariance / scale
    expected = LensingKernel(small["pp"], 300).delensed_covariance(raw, mock.windows)[used] * scale
    assert (
        np.abs((result.bands.covariance - expected) / np.outer(mock.errors, mock.errors)).max()
        < 1e-6
    )


def test_cautions_flag_a_result_that_rests_on_the_tail(planck):
    data = mock_bandpowers(survey(("tt",), 30, 1500, 1, 1, 0), planck.lensed, 30, None)
    cautions = delens_bandpowers(data, planck.unlensed["pp"], tail=planck.unlensed).cautions()
    assert any(line.startswith("TT") and "5% error in the model" in line for line in cautions)
    assert "no tail" in delens_bandpowers(data, planck.unlensed["pp"], tail=None).cautions()[0]


@pytest.mark.parametrize("shape", ["top hat with a floor", "gaussian"])
def test_the_wings_of_windows_do_not_hide_the_tail(planck, shape):
    ell, centres, model = np.arange(1501), np.arange(150.0, 1000, 100), planck.unlensed
    distance = np.abs(ell + 0.5 - centres[:, None])
    weights = np.exp(-((distance / 50) ** 2)) if shape == "gaussian" else (distance < 50) + 1e-9
    windows = sparse.csr_array(weights / weights.sum(1, keepdims=True) * to_dl(np.ones(1501)))
    values = windows @ planck.lensed["ee"][:1501]
    data = Bandpowers({"ee": windows}, centres, values, np.diag((values / 1000) ** 2))
    result = delens_bandpowers(data, model["pp"], tail=model)
    end = 1036 if shape == "gaussian" else 1000  # where the last window falls to 5% of its peak
    raised = {"ee": model["ee"] * np.where(model["ell"] >= end, 1.05, 1)}
    moved = delens_bandpowers(data, model["pp"], tail=raised).bands.values - result.bands.values
    assert abs(moved[-1]) > data.errors[-1] / 2
    assert result.tail_shift[-1] == pytest.approx(moved[-1], rel=0.02)


def test_the_default_model_is_precise_at_high_l(tmp_path):
    truth = camb.get_results(camb.set_params(lmax=4500, lens_potential_accuracy=8, **PLANCK))
    lensed, unlensed = (
        get(3999, CMB_unit="muK")[400:, 0].reshape(-1, 100).mean(1)
        for get in (truth.get_lensed_scalar_cls, truth.get_unlensed_scalar_cls)
    )
    first = np.arange(400, 4000, 100)
    table = np.column_stack([first, first + 99, lensed, lensed / 100])
    np.savetxt(tmp_path / "in.txt", table, header="lmin lmax TT error")
    assert main(["delens", str(tmp_path / "in.txt"), "-o", str(tmp_path / "out")]) == 0
    bands = load_delensed(tmp_path / "out.npz").bands
    # With lens_potential_accuracy: 1, the last band is 2.2σ high.
    assert np.abs((bands.values - unlensed) / bands.errors).max() < 0.2


def test_a_fixed_model_without_the_spectrum_is_named(plik, planck, tmp_path):
    data = select_bands(plik, ["ee"], None, 300)
    path = str(tmp_path / "ee.npz")
    save_delensed(path, delens_bandpowers(data, planck.unlensed["pp"], tail=planck.unlensed))
    with pytest.raises(LoggedError, match=r"ee\.npz holds no unlensed tt"):
        camb_model({DELENS: {"potential": path}}, {"user": asks(delensed_Cl={"tt": 200})})


def test_an_unreadable_potential_names_an_option_that_mends_it(small, tmp_path):
    path = str(tmp_path / "odd.txt")
    np.savetxt(path, np.c_[small["ell"], small["ell"], small["pp"]][2:], header="ell first second")
    user = {"user": asks(lensing_kernel={"lmax": 20})}
    with pytest.raises(LoggedError, match=r"potential: \{file: …, columns: …\}"):
        camb_model({DELENS: {"potential": path}}, user)
    table = {"file": path, "columns": "ell skip pp"}
    model = camb_model({DELENS: {"potential": table}}, user, accuracy=0)
    found = model.theory[DELENS].fixed_model(model.provider)["pp"]
    np.testing.assert_allclose(found[:601], small["pp"])


def test_a_tail_in_other_units_is_flagged(mock, small):
    with pytest.warns(AccuracyWarning, match="must be raw"):
        delens_bandpowers(mock, small["pp"], tail={name: to_dl(small[name]) for name in CAMB_ORDER})


@pytest.mark.parametrize("seed", range(3))
def test_write_then_read(small, tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = tuple(rng.permutation(CAMB_ORDER)[: seed + 2].tolist())
    lensed = lens(small, small["pp"], lmax=200, sky="flat")
    data = mock_bandpowers(
        survey(names, 10, 200, 0.5, 5, 1), lensed, int(rng.integers(1, 20)), seed
    )
    result = delens_bandpowers(data, small["pp"], tail=small, order=seed or None, sky="flat")
    save_delensed(tmp_path / "result.npz", replace(result, settings={"note": "ℓ"}))
    back = load_delensed(tmp_path / "result.npz")
    assert (back.settings, back.sky, back.order) == ({"note": "ℓ"}, "flat", result.order)
    assert tuple(back.bands.windows) == names
    np.testing.assert_equal(back.tail, result.tail)
    np.testing.assert_array_equal(back.bands.covariance, result.bands.covariance)
    assert back.chi2(small) == result.chi2(small)


def test_unusable_result_files_are_named(mock, small, tmp_path):
    path = tmp_path / "result.npz"
    save_delensed(
        path, delens_bandpowers(select_bands(mock, ["tt"], 2, 50), small["pp"], tail=small)
    )
    stored, content = dict(np.load(path)), path.read_bytes()
    damages = {
        "Upgrade": lambda: np.savez(path, **{**stored, "format_version": 3}),
        "not a result": lambda: np.savez(path, a=1),
        "lacks the entry 'pp'": lambda: np.savez(
            path, **{k: v for k, v in stored.items() if k != "pp"}
        ),
        "damaged": lambda: path.write_bytes(content[:-200]),
    }
    for message, damage in damages.items():
        damage()
        with pytest.raises(InputError, match=message):
            load_delensed(path)


def test_observed_spectra_are_delensed_with_the_current_potential(data_dir):
    path = str(data_dir / "wmap/wmap_tt_spectrum_9yr_v5.txt")
    user = {"user": asks(delensed_Cl={"tt": 1000}, lensing_kernel=None)}
    model = camb_model({DELENS: {"observed": path}}, user, {"As": free(1e-9, 4e-9)}, accuracy=0)
    _, values, errors = np.loadtxt(path)[:999, :3].T
    factor, jacobians = to_dl(np.ones(1001)), []
    for amplitude in (2e-9, 2.4e-9):
        model.loglikes({"As": amplitude})
        provider = model.provider
        kernel = provider.get_lensing_kernel()
        covariance = kernel.delensed_covariance(np.r_[0, 0, errors / factor[2:]] ** 2)[2:, 2:]
        residual = (provider.get_delensed_Cl()["tt"] - provider.get_unlensed_Cl()["tt"][:1001])[2:]
        lensed = provider.get_Cl(ell_factor=True)["tt"][2:1001]
        expected = np.sum(((values - lensed) / errors) ** 2)
        assert residual @ np.linalg.solve(covariance, residual) == pytest.approx(expected, abs=0.1)
        jacobians.append(np.linalg.slogdet(covariance)[1] + 2 * kernel.log_determinant("tt"))
    assert jacobians[0] == pytest.approx(jacobians[1], abs=1e-6)
    for request, message in (({"tt": 1500}, "ends at ℓ=1200"), ({"ee": 500}, "have no ee")):
        with pytest.raises(LoggedError, match=message):
            camb_model({DELENS: {"observed": path}}, {"user": asks(delensed_Cl=request)})


def test_published_files_as_potential_and_tail(data_dir, tmp_path):
    unlensed_file = data_dir / "codes/FFP10_wdipole_lenspotentialCls.dat"
    lensed_file = data_dir / "codes/FFP10_wdipole_lensedCls.dat"
    first = np.arange(30, 1500, 30)
    lensed, unlensed = (
        to_dl(read_spectra(path)["ee"])[30:1500].reshape(-1, 30).mean(axis=1)
        for path in (lensed_file, unlensed_file)
    )
    np.savetxt(tmp_path / "bands.txt", np.c_[first, first + 29, lensed])
    np.save(tmp_path / "cov.npy", np.diag(lensed / 100) ** 2)
    command = [
        "delens",
        tmp_path / "bands.txt",
        "--columns",
        "lmin,lmax,ee",
        "--covariance",
        tmp_path / "cov.npy",
    ]
    command += ["-o", tmp_path / "out", "-f", "--potential", unlensed_file, "--tail"]
    assert main([*map(str, command), str(unlensed_file)]) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.txt")[:, 3], unlensed, rtol=4e-4)
    assert main([*map(str, command), str(lensed_file)]) == 1


def test_chi2_does_not_need_spectra_that_the_bands_do_not_use(planck):
    first = np.arange(30, 1000, 30)
    window = tophat_windows(first, first + 29)
    for name in "tt", "ee":
        values = window @ planck.lensed[name][: window.shape[1]]
        data = Bandpowers({name: window}, first + 14.5, 1.01 * values, np.diag(values / 100) ** 2)
        result = delens_bandpowers(data, planck.unlensed["pp"], tail=planck.unlensed)
        # Tensor BB ends early in most codes.
        theory = {name: planck.unlensed[name], "bb": np.zeros(601), "te": np.ones(5)}
        assert result.chi2(theory) == pytest.approx(len(first), rel=1e-2)
