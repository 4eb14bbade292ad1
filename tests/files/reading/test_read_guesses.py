"""Plain tables as people publish them. What is inferred is confirmed, or the table is refused."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import cobaya_delens
from cobaya_delens import (
    Bandpowers,
    InputError,
    delens_bandpowers,
    read_bandpowers,
    read_noise_curve,
    read_potential_bandpowers,
    read_spectra,
)
from cobaya_delens.base.units import to_dl
from cobaya_delens.files.reading import options_of
from cobaya_delens.files.reading.options import options_named

ELL = np.arange(1501)
FIRST = np.arange(650, 1250, 50)
WEIGHTS = ((FIRST[:, None] <= ELL) & (FIRST[:, None] + 50 > ELL)) / 50


@pytest.fixture
def write(tmp_path):
    def write_table(name, columns, header=""):
        np.savetxt(tmp_path / name, np.column_stack(columns), "%.10g", header=header)
        return tmp_path / name

    return write_table


@pytest.fixture(scope="module")
def bands(planck):
    return {name: WEIGHTS @ to_dl(planck.lensed[name])[:1501] for name in ("tt", "te", "ee", "bb")}


@pytest.fixture
def covariance(write):
    return write("cov.txt", np.diag(np.full(12, 40.0**2)))


def assert_true_bands(data, planck, count=12):
    assert len(data.values) == count
    np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-7)


@pytest.mark.parametrize("name", ["tt", "te", "ee"])
def test_headerless_bands_are_not_taken_for_a_theory_file(write, bands, planck, name):
    path = write("a.txt", [FIRST, FIRST + 49, FIRST + 24.5, bands[name], np.full(12, 5)])
    for read in (read_spectra, read_bandpowers):
        with pytest.raises(InputError, match="option columns"):
            read(path)
    assert_true_bands(read_bandpowers(path, columns=f"lmin lmax ell {name} error"), planck)


@pytest.mark.parametrize("start", [0, 1, 2, 5])
def test_band_numbers_are_not_taken_for_multipoles(write, bands, covariance, start):
    path = write("a.txt", [start + np.arange(12), bands["tt"]])
    with pytest.raises(InputError):
        read_bandpowers(path, spectrum="tt", covariance=covariance)
    with pytest.raises(InputError):
        read_spectra(path, spectrum="tt")


@pytest.mark.parametrize("first_ell", [2, 650])
def test_bands_are_not_taken_for_single_multipoles(write, bands, covariance, first_ell):
    path = write("tt.txt", [bands["tt"]])
    with pytest.raises(InputError, match="option windows") as refusal:
        read_bandpowers(path, covariance=covariance)
    assert "first_ell" not in str(refusal.value)
    with pytest.raises(InputError, match="not confirmed"):
        read_bandpowers(path, covariance=covariance, first_ell=first_ell)
    with pytest.raises(InputError, match="not confirmed"):
        read_spectra(path, first_ell=first_ell)


def test_a_missing_first_value_is_not_taken_for_a_title(planck, tmp_path):
    values = to_dl(planck.lensed["tt"])[3:500]
    (tmp_path / "tt.txt").write_text("\n".join(["N/A", *map(str, values), ""]))
    with pytest.raises(InputError, match="line 1: 'N/A'"):
        read_spectra(tmp_path / "tt.txt", first_ell=2)


def test_a_misleading_file_name_is_not_believed(write, bands):
    path = write("cl_ee.txt", [FIRST, FIRST + 49, bands["te"], np.ones(12)], "lmin lmax Dl error")
    with pytest.raises(InputError, match="option spectrum"):
        read_bandpowers(path)


@pytest.mark.parametrize("is_numbered", [False, True])
@pytest.mark.parametrize("form", ["table", "list", "folder", "pattern", "edges", "edges file"])
def test_values_without_multipoles(write, bands, covariance, planck, tmp_path, form, is_numbered):
    path = write("tt.txt", [np.arange(1, 13)] * is_numbered + [bands["tt"]])
    (tmp_path / "w").mkdir()
    each = [write(f"w/band{i + 1}.txt", [ELL[w > 0], w[w > 0]]) for i, w in enumerate(WEIGHTS)]
    options = {
        "table": {"windows": write("windows.txt", [ELL, *WEIGHTS])},
        "list": {"windows": each},
        "folder": {"windows": tmp_path / "w"},
        "pattern": {"windows": tmp_path / "w/band*.txt"},
        "edges": {"edges": np.r_[FIRST, 1250]},
        "edges file": {"edges": write("edges.txt", [FIRST, FIRST + 49])},
    }[form]
    data = read_bandpowers(path, covariance=covariance, **options)
    assert_true_bands(data, planck)
    np.testing.assert_allclose(data.ell, FIRST + 24.5)
    if form == "folder":
        each[4].unlink()
        with pytest.raises(InputError, match=r"band5\.txt is missing"):
            read_bandpowers(path, covariance=covariance, **options)


def test_shared_edges_go_to_the_upper_bin_and_that_is_reported(write, bands, planck):
    data = read_bandpowers(
        write("a.txt", [FIRST, FIRST + 50, bands["bb"], bands["bb"] / 5], "lmin lmax Dl_BB sigma")
    )
    assert_true_bands(data, planck)
    assert any("share an edge" in line and "650–699" in line for line in data.assumptions)


def test_spectra_listed_in_turn(write, bands, planck):
    values = np.r_[bands["tt"], bands["te"][:7]]
    first = np.r_[FIRST, FIRST[:7]]
    path = write("a.txt", [first, first + 49, values, np.full(19, 5)], "lmin lmax Dl sigma")
    with pytest.raises(InputError, match=r"starts again.*option blocks"):
        read_bandpowers(path, spectrum="tt")
    for blocks in ("tt,te", {"tt": 12, "te": 7}):
        assert_true_bands(read_bandpowers(path, blocks=blocks), planck, 19)
    assert_true_bands(read_bandpowers(path, blocks="tt,te", spectrum="te"), planck, 7)


def test_rounding_noise_in_a_codes_tail_does_not_hide_its_columns(write, planck):
    ell, raw = np.arange(2, 3001), planck.unlensed
    tt, ee, te, pp = (to_dl(raw[name])[ell] for name in ("tt", "ee", "te", "pp"))
    ee[-40:] = -1e-7
    path = write("a.dat", [ell, tt, ee, 0 * ell, te, pp * ell * (ell + 1), 0 * ell, 0 * ell])
    found = read_spectra(path)
    for name in ("tt", "te", "pp"):
        np.testing.assert_allclose(found[name], raw[name][:3001], rtol=1e-8)


def test_names_in_the_middle_of_a_sentence(write, planck):
    ell, raw = np.arange(2, 300), planck.unlensed
    kappa = raw["pp"][ell] * (ell * (ell + 1)) ** 2 / 4
    header = "A run of ours, in uK^2. Its columns are: ells, clee, cltt, clkk"
    found = read_spectra(write("a.txt", [ell, raw["ee"][ell], raw["tt"][ell], kappa], header))
    for name in ("tt", "ee", "pp"):
        np.testing.assert_allclose(found[name], raw[name][:300], rtol=1e-8)


def test_the_noise_column_that_a_header_calls_minimum_variance(write):
    ell = np.arange(2, 50)
    header = "L N_TT N_EB N_MV N_curl_TT N_curl_MV"
    path = write("nlkk.dat", [ell, *np.outer([9, 5, 2, 3, 1], np.full(48, 1e-8))], header)
    assert read_noise_curve(path)[2] * 9 == pytest.approx(2e-8)


def test_values_of_the_potential_take_windows_or_edges(write, planck):
    pp = planck.unlensed["pp"]
    kappa = WEIGHTS @ (pp[:1501] * (ELL * (ELL + 1.0)) ** 2 / 4)
    path, covariance = write("kk.txt", [kappa]), write("cov.txt", np.diag(kappa / 10) ** 2)
    with pytest.raises(InputError, match="option windows or the option edges"):
        read_potential_bandpowers(path, covariance=covariance)
    for options in (
        {"edges": np.r_[FIRST, 1250]},
        {"windows": write("by_ell.txt", [ELL, *WEIGHTS])},
        {"windows": write("by_band.txt", WEIGHTS.T)},
    ):
        measured = read_potential_bandpowers(path, covariance=covariance, **options)
        np.testing.assert_allclose(measured.bin(pp), measured.values, rtol=1e-8)


def test_every_option_that_a_message_advises_exists():
    readers = (read_spectra, read_bandpowers, read_potential_bandpowers, read_noise_curve)
    known = {option for reader in readers for option in options_of(reader)}
    source = Path(cobaya_delens.__file__).parent / "files/reading"
    text = " ".join(path.read_text() for path in source.rglob("*.py"))
    advised = set(re.findall(r"\$([a-z_]+)", text))
    assert len(advised) > 8
    assert advised <= known


def test_only_the_remedy_is_reworded_for_the_caller(write):
    path = write("the option units $units.txt", [ELL, ELL])
    with pytest.raises(InputError) as caught, options_named(lambda name: f"--{name}"):
        read_spectra(path)
    assert "the option units $units.txt" in str(caught.value)
    assert str(caught.value).endswith("Set --spectrum (such as tt).")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_files_beyond_the_limits_are_refused_unread(write, tmp_path):
    with open(tmp_path / "huge.txt", "wb") as file:
        file.truncate(500 * 2**20)
    with pytest.raises(InputError, match="larger than 32 MB"):
        read_bandpowers(tmp_path / "huge.txt")
    (tmp_path / "line.txt").write_text('1,"2",' * 200_000)
    with pytest.raises(InputError, match="line of over"):
        read_bandpowers(tmp_path / "line.txt")
    header = "lmin lmax Dl_TT sigma"
    with pytest.raises(InputError, match="outside 0 to 100000"):
        read_bandpowers(write("a.txt", [[200, 300], [299, 999999], [5250, 2650], [90, 50]], header))


def test_a_long_table_is_cut_before_its_covariance_is_made(write, planck, monkeypatch):
    monkeypatch.setenv("COBAYA_DELENS_MAX_MEMORY_GB", "0.1")
    ell = np.arange(2, 30002)
    values = np.interp(ell, ELL, to_dl(planck.lensed["tt"])[:1501])
    path = write("a.txt", [ell, values, values / 10], "ell Dl_TT sigma")
    assert len(read_bandpowers(path, lmax=500).values) == 499
    with pytest.raises(InputError, match="Lower lmax"):
        read_bandpowers(path)


def test_dense_windows_delens_as_sparse_ones_do(planck, small):
    windows = cobaya_delens.tophat_windows([100, 150, 200], [149, 199, 249])
    values = windows @ planck.lensed["tt"][:250]
    sparse, dense = (
        delens_bandpowers(
            Bandpowers({"tt": w}, [124.5, 174.5, 224.5], values, np.identity(3)),
            small["pp"],
            tail=small,
        )
        for w in (windows, windows.toarray())
    )
    np.testing.assert_array_equal(dense.bands.values, sparse.bands.values)
