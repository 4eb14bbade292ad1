"""candl data sets and SACC files: made-up ones with known values, and ACT's and SPT's."""

import json
import shutil
import sys

import numpy as np
import pytest
import yaml

from cobaya_delens import (
    InputError,
    read_bandpowers,
    read_potential_bandpowers,
    read_spectra,
)
from cobaya_delens.bands.calibration import divisors
from cobaya_delens.base.units import to_dl

ACT, SPT = "act_dr6_lite/candl/ACT_DR6_CMB_only.yaml", "spt3g_2018_lite"
ACT_SACC = "act_dr6_lite/sacc/v1.0/dr6_data_cmbonly.fits"
ELL = np.arange(1201)
#: Neither the usual order, nor the same number of bands in each.
STARTS = {
    "ee": np.arange(300, 900, 100),
    "tt": np.arange(500, 1100, 50),
    "te": np.arange(400, 700, 60),
}


def weights(name):
    """Overlapping windows on D_l, [l, band]."""
    shape = np.maximum(1 - np.abs(ELL[:, None] - STARTS[name] - 30) / 70, 0)
    return shape / shape.sum(axis=0)


def chi2(data, spectra, factors=1):
    residual = data.values - data.bin(spectra) / factors
    return residual @ np.linalg.solve(data.covariance, residual)


@pytest.fixture(scope="module")
def truth(planck):
    """Each spectrum's bands, and a covariance with terms between all of them."""
    bands = {name: to_dl(planck.lensed[name])[:1201] @ weights(name) for name in STARTS}
    size = np.concatenate([np.full(len(v), np.abs(v).max() / 50) for v in bands.values()])
    modes = size[:, None] * np.random.default_rng(1).normal(size=(len(size), 100)) / 10
    return bands, modes @ modes.T


@pytest.fixture
def candl_set(truth, tmp_path):
    bands, covariance = truth
    np.savetxt(tmp_path / "bdp.txt", np.concatenate(list(bands.values())))
    np.savetxt(tmp_path / "cov.txt", covariance)
    (tmp_path / "windows").mkdir()
    for name in bands:
        table = np.c_[ELL, weights(name)][2:]
        np.savetxt(tmp_path / f"windows/{name.upper()}_lxl_window_functions.txt", table, "%.12g")

    def describe(**changes):
        settings = {
            "band_power_file": "bdp.txt",
            "covariance_file": "cov.txt",
            "window_functions_folder": "windows/",
            "spectra_info": [{f"{name.upper()} lxl": len(v)} for name, v in bands.items()],
        }
        (tmp_path / "set.yaml").write_text(yaml.safe_dump({**settings, **changes}))
        return tmp_path / "set.yaml"

    return describe


def test_a_candl_set_keeps_its_order_and_its_cross_terms(candl_set, truth, planck):
    for path in (candl_set(), candl_set().parent):
        data = read_bandpowers(path)
        assert list(data.windows) == ["ee", "tt", "te"]
        np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-9)
        np.testing.assert_allclose(data.covariance, truth[1])
    cut = read_bandpowers(path, spectrum="tt", lmax=700)
    np.testing.assert_allclose(cut.covariance, truth[1][6:10, 6:10])


def test_an_index_leads_to_its_lite_variant_and_windows_may_come_by_band(candl_set, planck):
    path = candl_set(window_functions_folder="by_band/")
    (path.parent / "by_band").mkdir()
    for band in range(12):
        columns = [
            weights(name)[:, band] if band < len(STARTS[name]) else 0 * ELL for name in STARTS
        ]
        np.savetxt(path.parent / f"by_band/window_{band + 1}.txt", np.column_stack([ELL, *columns]))
    path.with_name("set_index.yaml").write_text("default: multifrequency.yaml\nlite: set.yaml")
    data = read_bandpowers(path.parent)
    np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-9)


def test_aberration_is_applied_reported_and_optional(candl_set, planck):
    module = {"Module": "common.AberrationCorrection", "aberration_coefficient": -0.001}
    path = candl_set(data_model=[module])
    data, plain = read_bandpowers(path), read_bandpowers(path, aberration=False)
    moved = {n: c + 0.001 * np.arange(len(c)) * np.gradient(c) for n, c in planck.lensed.items()}
    np.testing.assert_allclose(data.bin(planck.lensed), plain.bin(moved), rtol=1e-5)
    assert np.abs(data.bin(planck.lensed) / data.values - 1).max() > 3e-3
    assert any("Aberration is applied" in line for line in data.assumptions)
    assert any("not applied" in line for line in plain.assumptions)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"spectra_info": [{"TT 90x90": 12}, {"TT 90x150": 11}], "blinding": True},
            "multi-frequency.*foregrounds",
        ),
        ({"data_model": [{"Module": "common.PoissonPower"}]}, r"foregrounds \(PoissonPower"),
        ({"data_model": [{"Module": "common.SuperSampleLensing"}]}, "SuperSampleLensing, which"),
        ({"data_model": [{"Module": "common.AberrationCorrection"}]}, "missing or wrong"),
        ({"data_selection": "TT only"}, "selects among its bands"),
        ({"likelihood_form": "gaussian_beam_detcov"}, "only Gaussian"),
        ({"window_functions_folder": "none/"}, "EE_lxl_window_functions.txt"),
        ({"covariance_file": "bdp.txt"}, "bdp.txt: is 23 by 1"),
        ({"spectra_info": [{"EE lxl": 5}, {"TT lxl": 13}, {"TE lxl": 5}]}, "5 bands, but 6"),
        ({"spectra_info": None}, "no candl data set"),
    ],
)
def test_candl_sets_that_we_cannot_take_are_refused_with_the_reason(candl_set, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_bandpowers(candl_set(**changes))


def test_the_wrong_reader_or_option_for_a_data_set_is_named(candl_set):
    path = candl_set()
    with pytest.raises(InputError, match="read_bandpowers"):
        read_spectra(path)
    with pytest.raises(InputError, match="not one spectrum of the lensing potential"):
        read_potential_bandpowers(path)
    with pytest.raises(InputError, match="Drop the option covariance"):
        read_bandpowers(path, covariance=path.parent / "cov.txt")
    shutil.copy(path, path.with_name("other.yaml"))
    with pytest.raises(InputError, match=r"several data sets \(other.yaml, set.yaml"):
        read_bandpowers(path.parent)


@pytest.fixture
def sacc_file(truth, tmp_path):
    sacc = pytest.importorskip("sacc")

    def write(arrays=("a",), factor=1.0):
        (bands, covariance), content = truth, sacc.Sacc()
        for array in arrays:
            for spin, kind in ((0, "cmb_temperature"), (2, "cmb_polarization")):
                content.add_tracer(
                    "Map", f"{array}{spin}", quantity=kind, spin=spin, ell=ELL, beam=ELL
                )
            for name, values in bands.items():
                content.add_ell_cl(
                    f"cl_{name.replace('t', '0')}",
                    *(array + ("0" if letter == "t" else "2") for letter in name),
                    STARTS[name] + 30.0,
                    factor * values,
                    window=sacc.BandpowerWindow(ELL[2:], weights(name)[2:]),
                )
        content.add_covariance(np.kron(np.identity(len(arrays)), factor**2 * covariance))
        content.reorder(np.random.default_rng(2).permutation(len(content.data)))
        content.save_fits(str(tmp_path / "data.fits"), overwrite=True)
        return tmp_path / "data.fits"

    return write


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1e-12])
def test_a_shuffled_sacc_file_is_the_candl_set(sacc_file, candl_set, planck, factor):
    data, expected = read_bandpowers(sacc_file(factor=factor)), read_bandpowers(candl_set())
    np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-9)
    assert chi2(data, planck.unlensed) == pytest.approx(chi2(expected, planck.unlensed), rel=1e-6)


@pytest.mark.slow
def test_sacc_files_that_we_cannot_take_are_refused_with_the_reason(sacc_file, monkeypatch):
    with pytest.raises(InputError, match=r"multi-frequency.*foregrounds"):
        read_bandpowers(sacc_file(arrays=("f090", "f150")))
    path = sacc_file()
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match="download the file again"):
        read_bandpowers(path)
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(InputError, match=r"pip install .cobaya_delens\[sacc\]"):
        read_bandpowers(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "options", "key", "case"),
    [
        (ACT, {}, "act", "no_aberration"),
        (ACT_SACC, {}, "act", "no_aberration"),
        (SPT, {}, "spt18", "aberration"),
        (SPT, {"aberration": False}, "spt18", "no_aberration"),
    ],
)
def test_published_data_have_the_reference_chi2(data_dir, reference_sky, path, options, key, case):
    if path == ACT_SACC:
        pytest.importorskip("sacc", "2", reason="only sacc 2 reads what sacc 2 wrote")
    expected = json.loads((data_dir / "reference/act_spt_chi2.json").read_text())[key]
    data = read_bandpowers(data_dir / path, **options)
    for name, first in expected["first"].items():
        row = data.rows(name).start
        np.testing.assert_allclose([data.ell[row], data.values[row], data.errors[row]], first, 1e-6)
    assert chi2(data, reference_sky.lensed) == pytest.approx(expected[case]["chi2"], abs=5e-3)


def test_the_missing_windows_of_spt_d1_are_named(data_dir):
    with pytest.raises(InputError, match=r"TT_lxl_window_functions\.txt.*missing"):
        read_bandpowers(data_dir / "spt3g_d1_lite")


def candl_chi2(kind, path, spectra, **parameters):
    like = getattr(pytest.importorskip("candl"), kind)(str(path), feedback=False, priors=[])
    ell = np.arange(2, like.ell_max + 1)
    dl = {name.upper(): to_dl(spectra[name])[ell] for name in ("tt", "te", "ee", "bb")}
    if "pp" in spectra:
        dl["pp"] = to_dl(spectra["pp"])[ell] * ell * (ell + 1)
    return -2 * float(like.log_like({"Dl": dl, **parameters}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "names"),
    [(ACT, ("A_act", "P_act")), (f"{SPT}/SPT3G_2018_TTTEEE_lite.yaml", ("Tcal", "Ecal"))],
)
def test_calibrations_act_as_in_candl(data_dir, reference_sky, path, names):
    data, values = read_bandpowers(data_dir / path), (1.004, 0.985)
    parameters = dict(zip(names, values, strict=True))
    expected = candl_chi2("Like", data_dir / path, reference_sky.lensed, **parameters)
    found = chi2(data, reference_sky.lensed, divisors(data, *values))
    assert found == pytest.approx(expected, abs=5e-3)
    assert abs(found - chi2(data, reference_sky.lensed)) > 5


def potential_chi2(measured, sky):
    residual = measured.values - measured.bin(sky.unlensed["pp"], sky.lensed)
    return residual @ np.linalg.solve(measured.covariance, residual)


def test_acts_lensing_is_its_baseline_with_its_own_windows(data_dir, reference_sky):
    folder = data_dir / "act_dr6_lensing/v1.2"
    values, windows, covariance = (
        np.loadtxt(folder / f"{name}.txt")
        for name in ("clkk_bandpowers_act", "binning_matrix_act", "covmat_act_cmbmarg")
    )
    ell = np.arange(3000)
    residual = (
        values - windows @ (reference_sky.unlensed["pp"][ell] * (ell * (ell + 1)) ** 2 / 4)
    )[2:-6]
    expected = 0.98609 * residual @ np.linalg.solve(covariance[2:-6, 2:-6], residual)
    for path in (folder.parent, folder, folder / "clkk_bandpowers_act.txt"):
        measured = read_potential_bandpowers(path)
        assert (measured.lmin[0], measured.lmax[0], measured.lmin[1]) == (40, 66, 66)
        assert potential_chi2(measured, reference_sky) == pytest.approx(expected, rel=1e-5)
    assert len(read_potential_bandpowers(folder, lmax=1300).values) == 13


@pytest.mark.slow
def test_spts_lensing_has_candls_chi2(data_dir, reference_sky):
    path = data_dir / "spt3g_2018_lensing/SPT3G_2018_PP_lens_and_CMB.yaml"
    found = potential_chi2(read_potential_bandpowers(path.parent), reference_sky)
    assert found == pytest.approx(11.41, abs=0.1)
    spectra = {**reference_sky.lensed, "pp": reference_sky.unlensed["pp"]}
    assert found == pytest.approx(candl_chi2("LensLike", path, spectra, A_fg=1.0), abs=1e-4)
