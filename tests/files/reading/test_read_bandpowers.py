"""read_bandpowers: the windows must turn the true spectrum into the values that were read."""

import os
import subprocess
import sys

import numpy as np
import pytest

from cobaya_delens import AccuracyWarning, InputError
from cobaya_delens.files.reading import MissingErrors, read_bandpowers, read_spectra

ELL = np.arange(331)
DL = ELL * (ELL + 1) / (2 * np.pi)
CL = {"tt": (2500 + 1500 * np.sin(ELL / 90)) / (DL + 1), "te": 40 * np.cos(ELL / 50) / (DL + 1)}
LMIN = np.arange(30, 301, 30)
LMAX = LMIN + 29
CENTRES = (LMIN + LMAX) / 2


@pytest.fixture
def write(tmp_path):
    def write_table(columns, header="", name="table.dat"):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header)
        return tmp_path / name

    return write_table


def bin_means(values):
    return np.array([values[a : b + 1].mean() for a, b in zip(LMIN, LMAX, strict=True)])


def planck_bins(cl):
    centres = bin_means(ELL * DL) / bin_means(DL)
    return centres, bin_means(cl * DL) / bin_means(DL) * centres * (centres + 1) / (2 * np.pi)


def test_unbinned_with_gaps_padding_and_asymmetric_errors(write):
    rows = ELL % 50 != 7
    tt = CL["tt"] * (ELL <= 300)
    path = write([c[rows] for c in (ELL, tt, -0.1 * tt, 0.3 * tt)], "l Cl_TT err- err+")
    data = read_bandpowers(path)
    kept = ELL[rows & (ELL >= 2) & (ELL <= 300)]
    np.testing.assert_array_equal(data.ell, kept)
    np.testing.assert_allclose(data.values, (tt * DL)[kept])
    np.testing.assert_allclose(data.bin(CL), data.values)
    np.testing.assert_allclose(data.errors, 0.2 * data.values)
    assert data.lmax == 300
    assert any("asymmetric" in line for line in data.assumptions)


@pytest.mark.parametrize(
    ("formula", "factor"),
    [
        ("(= l(l+1)/2pi * C_l)", DL),
        ("(l+1)/2pi * C_l,\n    not l(l+1)/2pi * Cl", (ELL + 1) / (2 * np.pi)),
        ("(l+1)C_l/2pi", (ELL + 1) / (2 * np.pi)),
        ("(= C_l)", 1),
    ],
)
@pytest.mark.parametrize("binned", [True, False])
def test_columns_described_as_wmap_does(write, formula, factor, binned):
    values = CL["te"] * factor
    columns = {"multipole moment l": CENTRES if binned else ELL[2:]}
    if binned:
        columns |= {"smallest l in the bin": LMIN, "largest l in the bin": LMAX}
    values = bin_means(values) if binned else values[2:]
    columns |= {
        f"TE power spectrum {formula}, units = uK^2": values,
        "'Error' from the Fisher matrix": np.abs(values) / 4,
        "portion of the error due to noise": np.abs(values) / 5,
        "TB power spectrum": 0 * values,
        "its error": 1 + 0 * values,
    }
    header = "\n".join(f"Column {n} = {words}" for n, words in enumerate(columns, start=1))
    data = read_bandpowers(write(list(columns.values()), header))
    np.testing.assert_allclose(data.bin(CL), data.values)
    np.testing.assert_allclose(data.errors, np.abs(data.values) / 4)
    expected = np.interp(data.ell, ELL, CL["te"] * DL)
    np.testing.assert_allclose(data.values, expected, atol=5 if binned else 1e-9)


def test_planck_edges_are_recovered_from_centres(write):
    centres, values = planck_bins(CL["tt"])
    columns = [centres.round(5), values, values / 50, values / 50, values]
    path = write(columns, "l Dl -dDl +dDl BestFit", "COM_PowerSpect_CMB-TT-binned_R3.01.txt")
    data = read_bandpowers(path)
    np.testing.assert_allclose(data.bin(CL), values, rtol=1e-6)
    assert data.lmax == LMAX[-1]
    with pytest.raises(InputError, match="read_bandpowers"):
        read_spectra(path)


@pytest.mark.parametrize("offset", [0, 0.5])
def test_evenly_spaced_centres_are_adjoining_bins(write, offset):
    values = bin_means(CL["tt"] * DL)
    data = read_bandpowers(write([CENTRES + offset, values, values / 20], "l Dl_TT error"))
    np.testing.assert_allclose(data.bin(CL), values)
    assert any("30–59" in line for line in data.assumptions)


@pytest.mark.parametrize("centres", [CENTRES**1.1, np.append(ELL[2:30], CENTRES + 0.5)])
def test_other_centres_are_refused(write, centres):
    with pytest.raises(InputError, match=r"lmin and lmax.*windows"):
        read_bandpowers(write([centres, 2000 + centres, centres], "l Dl_TT error"))


def test_isolated_multipoles_on_request(write):
    path = write([LMIN, (CL["tt"] * DL)[LMIN], LMIN])
    data = read_bandpowers(path, columns="single_ell,tt,error")
    np.testing.assert_allclose(data.bin(CL), data.values)


def test_planck_fits(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")

    def extension(name, **columns):
        table = [fits.Column(key, "E", array=values) for key, values in columns.items()]
        return fits.BinTableHDU.from_columns(table, name=name)

    tt, ones = CL["tt"] * DL, np.ones(len(ELL))
    centres, te = planck_bins(CL["te"])
    units = [
        extension(
            "TTLOLUNB", ELL=ELL[2:30], D_ELL=tt[2:30], ERRUP=3 * ones[2:30], ERRDOWN=ones[2:30]
        ),
        extension("TTHILUNB", ELL=ELL[30:], D_ELL=tt[30:], ERR=2 * ones[30:]),
        extension("TEHILBIN", ELL=centres, LMIN=LMIN, LMAX=LMAX, D_ELL=te, ERR=2 + 0 * te),
    ]
    path = tmp_path / "planck.fits"
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    data = read_bandpowers(path)
    assert list(data.windows) == ["tt", "te"]
    np.testing.assert_allclose(data.bin(CL), data.values, rtol=1e-5)
    np.testing.assert_allclose(data.errors, 2)
    np.testing.assert_allclose(read_spectra(path, spectrum="tt")["tt"][2:], CL["tt"][2:], rtol=1e-6)


@pytest.mark.parametrize("suffix", [".txt", ".npy"])
def test_covariance_and_windows_keep_chi_squared(write, tmp_path, suffix):
    random = np.random.default_rng(3)
    weights = np.exp(-(((ELL - CENTRES[:, None]) / 8) ** 2)) * (ELL >= 2)
    weights /= weights.sum(axis=1, keepdims=True)
    model = 1e-12 * np.concatenate([weights @ CL["te"], weights @ CL["tt"]])
    root = (np.eye(20) + 0.1 * random.normal(size=(20, 20))) * model[:, None] / 30
    draw = random.normal(size=20)
    save = np.save if suffix == ".npy" else np.savetxt
    save(tmp_path / f"cov{suffix}", root @ root.T)
    save(tmp_path / f"win{suffix}", np.column_stack([ELL, weights.T])[2:])
    data = read_bandpowers(
        write([CENTRES, *(model + root @ draw).reshape(2, 10)], "l te tt"),
        covariance=tmp_path / f"cov{suffix}",
        windows=tmp_path / f"win{suffix}",
        ell_factor=False,
        units="K2",
    )
    residual = data.values - data.bin(CL)
    assert residual @ np.linalg.solve(data.covariance, residual) == pytest.approx(draw @ draw)
    np.testing.assert_allclose(data.values[10:], bin_means(CL["tt"] * DL), rtol=0.15)


@pytest.mark.parametrize("first", [0, 2])
def test_covariance_may_include_dropped_rows(write, first):
    covariance = write([np.diag(1.0 + ELL[first:])], name="cov.txt")
    data = read_bandpowers(write([ELL, CL["tt"] * DL], "l tt"), covariance=covariance)
    np.testing.assert_allclose(data.errors**2, 1 + ELL[2:])


@pytest.mark.parametrize(
    ("option", "matrix", "cause"),
    [
        ("covariance", np.eye(9), "9 by 9"),
        ("covariance", 1e-8 * np.eye(10), "own units"),
        ("covariance", np.tril(np.ones((10, 10))), "not symmetric"),
        ("windows", np.ones((10, 331)), "one row for every ℓ"),
        ("windows", np.column_stack([ELL, np.ones((331, 10))]), "add up to"),
        ("windows", np.column_stack([ELL, ELL[:, None] == LMIN[::-1]]), "outside its window"),
    ],
)
def test_matrices_that_do_not_fit(write, option, matrix, cause):
    path = write([LMIN, LMAX, bin_means(CL["tt"] * DL), np.ones(10)], "lmin lmax tt error")
    with pytest.raises(InputError, match=cause):
        read_bandpowers(path, **{option: write([matrix], name="matrix.txt")})


def test_missing_errors(write):
    with pytest.raises(MissingErrors, match=r"table\.dat.*covariance"):
        read_bandpowers(write([ELL, CL["tt"]], "l tt"))
    with pytest.raises(InputError, match="no error bars for te") as caught:
        read_bandpowers(write([ELL, CL["tt"], CL["tt"], CL["te"]], "l tt error te"))
    assert not isinstance(caught.value, MissingErrors)


def test_wmap_bins_are_the_means_of_its_unbinned_file(data_dir):
    path = data_dir / "wmap" / "wmap_binned_tt_spectrum_9yr_v5.txt"
    data = read_bandpowers(path)
    unbinned = read_spectra(data_dir / "wmap" / "wmap_tt_spectrum_9yr_v5.txt")
    np.testing.assert_allclose(data.bin(unbinned), data.values, rtol=1e-6)
    np.testing.assert_allclose(data.errors, np.loadtxt(path)[:, 4])


def test_planck_full_file(data_dir):
    (path,) = data_dir.glob("planck/*-TT-full*")
    data, table = read_bandpowers(path), np.loadtxt(path)
    np.testing.assert_allclose(data.values, table[:, 1])
    np.testing.assert_allclose(data.errors, table[:, 2:].mean(axis=1))


COBAYA_CHI_SQUARED = """
import sys, numpy
from cobaya.likelihoods.planck_2018_highl_plik.TTTEEE_lite_native import TTTEEE_lite_native
print(TTTEEE_lite_native(packages_path=sys.argv[1]).get_chi_squared(0, *numpy.load(sys.argv[2])))
"""


def test_plik_lite_has_cobayas_chi_squared(data_dir, tmp_path):
    packages = data_dir / "cobaya_packages"
    theory = read_spectra(next(data_dir.glob("planck/*minimum-theory*")))
    ell = theory["ell"]
    wiggle = 1 + 0.01 * np.random.default_rng(0).normal(size=len(ell))
    spectra = {name: theory[name] * wiggle for name in ("tt", "te", "ee")}
    np.save(tmp_path / "dl.npy", [cl * ell * (ell + 1) / (2 * np.pi) for cl in spectra.values()])
    # Importing Cobaya's likelihoods compiles unrelated code for 20 s unless numba is off.
    output = subprocess.check_output(
        [sys.executable, "-c", COBAYA_CHI_SQUARED, packages, tmp_path / "dl.npy"],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
    )
    folder = packages / "data" / "planck_2018_pliklite_native"
    for path in packages, folder, folder / "plik_lite_v22.dataset", folder / "cl_cmb_plik_v22.dat":
        data = read_bandpowers(path)
        residual = data.values - data.bin(spectra)
        chi_squared = residual @ np.linalg.solve(data.covariance, residual)
        assert chi_squared == pytest.approx(float(output.split()[-1]), rel=1e-9)


def test_plik_lite_is_on_the_dl_scale(data_dir):
    data = read_bandpowers(data_dir / "cobaya_packages")
    ell = np.arange(data.lmax + 1)
    flat = dict.fromkeys(data.windows, 2 * np.pi / np.maximum(ell * (ell + 1), 1))
    np.testing.assert_allclose(data.bin(flat), 1)
    assert all(window.toarray()[:, -1].any() for window in data.windows.values())
    te, rows = read_bandpowers(data_dir / "cobaya_packages", spectrum="te"), data.rows("te")
    np.testing.assert_array_equal(te.covariance, data.covariance[rows, rows])


def test_the_error_of_a_skipped_spectrum_is_not_anothers(write):
    tt = bin_means(CL["tt"] * DL)
    columns = [LMIN, LMAX, tt, tt / 10, 0 * tt, 0 * tt + 7]
    data = read_bandpowers(write(columns, "lmin lmax TT err TB err"))
    np.testing.assert_allclose(data.errors, tt / 10)
    del columns[3]
    with pytest.raises(MissingErrors):
        read_bandpowers(write(columns, "lmin lmax TT TB err"))


def test_a_covariance_on_another_scale_is_flagged_without_error_bars(write, tmp_path):
    tt = bin_means(CL["tt"] * DL)
    np.save(tmp_path / "cl.npy", np.diag((tt / 10 / bin_means(DL)) ** 2))
    with pytest.warns(AccuracyWarning, match="table's own units"):
        read_bandpowers(write([LMIN, LMAX, tt], "lmin lmax TT"), covariance=tmp_path / "cl.npy")
