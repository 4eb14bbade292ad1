"""Bandpowers of the lensing potential, noise curves and efficiencies."""

import numpy as np
import pytest

from cobaya_delens import InputError
from cobaya_delens.files.reading import read_efficiency, read_noise_curve, read_potential_bandpowers

L = np.arange(8, 1001)
KAPPA_NOISE = 1e-7 * (1 + (L / 400) ** 2)
PHI_NOISE = 4 * KAPPA_NOISE / (L * (L + 1.0)) ** 2
BINS = ([8, 41, 101], [40, 100, 300])
KAPPA = np.array([2e-7, 1.8e-7, 9e-8])


@pytest.fixture
def write(tmp_path):
    def write_table(columns, header=""):
        np.savetxt(tmp_path / "table.dat", np.column_stack(columns), header=header)
        return tmp_path / "table.dat"

    return write_table


def test_potential_bins_of_convergence(write):
    data = read_potential_bandpowers(write([*BINS, KAPPA, KAPPA / 10], "lmin lmax kk error"))
    np.testing.assert_allclose(data.values, KAPPA * 2 / np.pi)
    np.testing.assert_allclose(data.covariance, np.diag(data.values / 10) ** 2)
    assert data.ell is None
    assert any("uncorrelated" in line for line in data.assumptions)


@pytest.mark.parametrize(
    ("header", "convention", "cause"),
    [
        ("lmin lmax pp error", None, "potential_convention"),
        ("lmin lmax pp skip", "kappa", "covariance"),
        ("ell skip pp error", "kappa", "lmin and lmax"),
    ],
)
def test_potential_bins_refused(write, header, convention, cause):
    path = write([*BINS, KAPPA, KAPPA / 10], header)
    with pytest.raises(InputError, match=cause):
        read_potential_bandpowers(path, potential_convention=convention)


def test_bins_of_the_raw_potential_are_its_plain_means(write):
    pp = 1e-7 / np.maximum(np.arange(301.0), 1) ** 4
    means = np.array([pp[a : b + 1].mean() for a, b in zip(*BINS, strict=True)])
    path = write([*BINS, means, means / 10], "lmin lmax pp error")
    data = read_potential_bandpowers(path, potential_convention="phi")
    np.testing.assert_allclose(data.bin(pp), data.values)


def test_planck_potential_bins(data_dir):
    (path,), (covariance,) = (data_dir.glob(f"lensing/*_{p}.dat") for p in ("bandpowers", "cov"))
    data = read_potential_bandpowers(path, covariance=covariance)
    found = np.column_stack([data.lmin, data.lmax, data.ell, data.values])
    np.testing.assert_allclose(found, np.loadtxt(path)[:, 1:5])
    np.testing.assert_allclose(data.covariance, np.loadtxt(covariance))


@pytest.mark.parametrize(("header", "values"), [("L N_kk", KAPPA_NOISE), ("ell nlpp", PHI_NOISE)])
def test_noise_named_in_the_header(write, header, values):
    noise = read_noise_curve(write([L, values * (L <= 900)], header))
    assert np.isinf(noise[:8]).all()
    np.testing.assert_allclose(noise[8:], PHI_NOISE[L <= 900])


def test_sparse_noise_with_options(write):
    path = write([L[::16], 2 * KAPPA_NOISE[::16], KAPPA_NOISE[::16]])
    with pytest.raises(InputError, match="noise_column"):
        read_noise_curve(path)
    with pytest.raises(InputError, match="noise_column"):
        read_noise_curve(path, column=1, convention="kappa")
    with pytest.raises(InputError, match="noise_convention"):
        read_noise_curve(path, column=3)
    noise = read_noise_curve(path, column=3, convention="kappa")
    np.testing.assert_allclose(noise[8:], PHI_NOISE, rtol=1e-3)


def test_noise_that_contradicts_its_name(write):
    with pytest.raises(InputError, match="noise_convention"):
        read_noise_curve(write([L, KAPPA_NOISE], "L nlpp"))


def test_hole_in_the_noise(write):
    with pytest.raises(InputError, match="line 4"):
        read_noise_curve(write([L, KAPPA_NOISE * (L != 10)], "L nlkk"))


@pytest.mark.parametrize(("pattern", "column"), [("planck*nlkk.dat", 2), ("nlkk_v3*", 8)])
def test_published_noise(data_dir, pattern, column):
    (path,) = (data_dir / "lensing").glob(pattern)
    table = np.loadtxt(path)
    ell, kappa = table[table[:, 0] > 0][:, [0, column - 1]].T
    noise = read_noise_curve(path)
    assert np.isinf(noise[: int(ell[0])]).all()
    np.testing.assert_allclose(noise[int(ell[0]) :], 4 * kappa / (ell * (ell + 1)) ** 2)


def test_efficiency(write):
    efficiency = read_efficiency(write([[2, 4, 8], [1, 0.8, 0]], "L efficiency"))
    np.testing.assert_allclose(efficiency, [0, 0, 1, 0.9, 0.8, 0.6, 0.4, 0.2, 0])


@pytest.mark.parametrize("value", [-0.1, 60, np.nan])
def test_efficiency_outside_its_range(write, value):
    with pytest.raises(InputError, match="line 2"):
        read_efficiency(write([[2, 4, 8], [1, value, 0]]))


def test_named_curves_may_be_in_any_column(write):
    noise = read_noise_curve(write([KAPPA_NOISE, 2 * KAPPA_NOISE, L], "nlkk clkk L"))
    np.testing.assert_allclose(noise[8:], PHI_NOISE)
    assert read_efficiency(write([L / 2000, L, L / 1000], "rho^2 L rho"))[500] == 0.25
    with pytest.raises(InputError, match="needs two columns"):
        read_efficiency(write([L, L / 2000, L / 1000]))
