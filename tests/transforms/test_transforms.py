"""Wigner and Bessel functions, the fast transforms and the quadrature, against scipy."""

import numpy as np
import pytest
from scipy import special

from cobaya_delens.transforms import quadrature
from cobaya_delens.transforms.angles import FromAngles, ToAngles, plain_sum
from cobaya_delens.transforms.bessel import even_bessel_functions
from cobaya_delens.transforms.cosines import cosine_grid
from cobaya_delens.transforms.rotations import WignerSum
from cobaya_delens.transforms.sampling import interpolate, samples
from cobaya_delens.transforms.wigner import wigner_table

SPINS = [(m, n) for m in range(5) for n in range(-m, m + 1)]
EVEN = [(m, n) for m, n in SPINS if (m - n) % 2 == 0]


def wigner(spins, ell, angles):
    """d^ℓ_mn with the usual sign, as a Jacobi polynomial."""
    m, n = spins
    a, b, k = m - n, m + n, ell - m
    norm = (-1) ** a * np.sqrt(special.poch(k + a + 1, b) / special.poch(k + 1, b))
    jacobi = special.eval_jacobi(k, a, b, np.cos(angles))
    return norm * np.sin(angles / 2) ** a * np.cos(angles / 2) ** b * jacobi


@pytest.mark.parametrize("spins", EVEN, ids=str)
def test_wigner_functions_are_jacobi_polynomials(spins):
    angles = np.append(3e-4, np.random.default_rng(1).uniform(0, np.pi, 31))
    found, m = wigner_table(spins, angles, 3000), spins[0]
    assert not found[:m].any()
    for ell in (m, m + 1, 7, 100, 3000):
        np.testing.assert_allclose(found[ell], wigner(spins, ell, angles), atol=1e-9)


def test_flat_functions_are_bessel_functions():
    angles = np.geomspace(1e-7, np.pi, 32)
    for k, found in enumerate(even_bessel_functions(angles, 3000)):
        expected = special.jv(2 * k, np.outer(angles, np.arange(3001)))
        np.testing.assert_allclose(found, expected, atol=2e-11)


@pytest.mark.parametrize("least", [1, 9, 17, 29, 40, 50, 100, 200, 700, 1100])
def test_cosine_transforms_are_sums_of_cosines(least):
    grid = cosine_grid(least)
    count = len(grid.angles)
    assert least <= count <= max(1.25 * least, least + 4)
    np.testing.assert_allclose(grid.angles[grid.order], np.pi * (np.arange(count) + 0.5) / count)
    matrix = np.cos(np.outer(grid.angles, np.arange(count)))
    given = np.random.default_rng(0).normal(size=(count, 8))
    for transform, expected in (grid.to_values, matrix @ given), (grid.to_sums, matrix.T @ given):
        transform(found := given.copy())
        np.testing.assert_allclose(found, expected, atol=1e-12 * count)


@pytest.mark.parametrize("spins", SPINS, ids=str)
def test_a_series_in_any_wigner_function_is_summed(spins):
    grid, multipoles = cosine_grid(1300), np.array([spins[0], 4, 5, 47, 48, 333, 998, 999])
    series = 1.0 * (np.arange(1000)[:, None] == multipoles)
    found = ToAngles(1000, grid, 1e-15)(*plain_sum((spins,), 1000), series[None])
    np.testing.assert_allclose(found, wigner(spins, multipoles, grid.angles[:, None]), atol=1e-10)


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_terms_that_share_their_rotations_add_up(parity, seed):
    random, grid = np.random.default_rng(seed), cosine_grid(700)
    choices = [spins for spins in SPINS if sum(spins) % 2 == parity]
    terms = tuple((choices[i], i % 3) for i in random.integers(len(choices), size=2 + 4 * seed))
    multipoles = np.array([4, 5, 47, 87, 88, 343, 344, 599])
    series = random.normal(size=(3, 600, 8)) * (np.arange(600)[:, None] == multipoles)
    factors = random.normal(size=(len(terms), 600)) / (np.arange(600) + 0.5)
    expected = sum(
        wigner(spins, multipoles, grid.angles[:, None])
        * (factor * (np.arange(600) + 0.5) @ series[index])
        for (spins, index), factor in zip(terms, factors, strict=True)
    )
    found = ToAngles(600, grid, 1e-15)(WignerSum(terms, factors), np.ones((1, 600)), series)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("spins", EVEN, ids=str)
def test_integrals_find_each_wigner_function_alone(spins):
    grid, multipoles = cosine_grid(1300), np.array([spins[0], 4, 5, 47, 48, 333, 599, 999])
    back = FromAngles(600, grid, 1e-15)
    back.values[:] = wigner(spins, multipoles, grid.angles[:, None]) * (multipoles + 0.5)
    expected = np.arange(600)[:, None] == multipoles
    np.testing.assert_allclose(back.integrals(spins), expected, atol=1e-9)


@pytest.mark.parametrize("length", [3, 96, 97, 500, 3000])
def test_the_multipole_method_converges_with_its_tolerance(length):
    grid, series = cosine_grid(length), np.random.default_rng(0).normal(size=(length, 8))
    weighted = series * (np.arange(length)[:, None] + 0.5)
    expected = np.polynomial.legendre.legval(np.cos(grid.angles), weighted).T
    for tolerance in 1e-3, 1e-6, 1e-9:
        found = ToAngles(length, grid, tolerance)(*plain_sum(((0, 0),), length), weighted[None])
        assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()
        back = FromAngles(length, grid, tolerance)
        back.values[:] = expected
        assert np.abs(back.integrals((0, 0)) - series).max() < 10 * tolerance


@pytest.mark.parametrize(("total", "count"), [(64, 32), (1000, 500), (3001, 96)])
def test_gauss_legendre_matches_scipy(total, count):
    angles, weights = quadrature.gauss_legendre(total, count)
    nodes, expected = special.roots_legendre(total)
    np.testing.assert_allclose(np.cos(angles), -nodes[:count], atol=1e-14)
    np.testing.assert_allclose(weights, expected[:count], rtol=1e-7)


@pytest.mark.parametrize("lmax", [2, 31, 32, 700, 5000])
def test_sampled_multipoles_fix_the_functions_at_small_angles(lmax):
    angles, ell = np.linspace(1e-3, quadrature.MAX_SMALL_ANGLE, 32), samples(lmax)
    for spins in EVEN:
        full = wigner_table(spins, angles, ell[-1])
        np.testing.assert_allclose(interpolate(full[ell].T, lmax).T, full[: lmax + 1], atol=1e-9)


def test_the_small_angles_fade_out_so_that_distant_multipoles_do_not_couple():
    grid = quadrature.small_angles(4000)
    coupling = grid.weights @ special.j0(np.outer(grid.angles, np.arange(1500, 2000)))
    # A sharp edge would leave 1e-3.
    assert np.abs(coupling).max() < 2e-5 * grid.weights.sum()
