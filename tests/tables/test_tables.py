"""Wigner and Bessel functions and the quadrature, against scipy."""

import numpy as np
import pytest
from scipy import special

from cobaya_delens.kernels import sweeps
from cobaya_delens.tables import quadrature, wigner
from cobaya_delens.tables.jit import INDICES
from cobaya_delens.tables.sampling import interpolate, samples


def table(angles, lmax, index, flat=False):
    out = np.empty((1, lmax + 1, len(angles)))
    recursion, ell = wigner.recursion_table(lmax), np.arange(lmax + 1)
    sweeps.tabulate_functions(0, len(angles), angles, recursion, flat, index, ell, out)
    return out[0]


@pytest.mark.parametrize(("index", "mn"), list(enumerate(INDICES)))
def test_wigner_functions_are_jacobi_polynomials(index, mn):
    m, n = mn
    angles = np.sort(np.random.default_rng(1).uniform(0, np.pi, 32))
    angles[0] = 3e-4
    found = table(angles, 3000, index)
    assert not found[:m].any()
    a, b = m - n, m + n
    for ell in (m, m + 1, 7, 100, 3000):
        k = ell - m
        norm = np.sqrt(special.poch(k + a + 1, b) / special.poch(k + 1, b))
        jacobi = special.eval_jacobi(k, a, b, np.cos(angles))
        expected = norm * np.sin(angles / 2) ** a * np.cos(angles / 2) ** b * jacobi
        np.testing.assert_allclose(found[ell], expected, atol=1e-9)


@pytest.mark.parametrize(("index", "mn"), list(enumerate(INDICES)))
def test_flat_functions_are_bessel_functions(index, mn):
    angles = np.geomspace(1e-7, np.pi, 32)
    expected = special.jv(mn[0] - mn[1], np.outer(np.arange(3001), angles))
    np.testing.assert_allclose(table(angles, 3000, index, flat=True), expected, atol=2e-11)


@pytest.mark.parametrize("seed", range(4))
def test_wigner_functions_are_orthogonal_on_the_grid(seed):
    rng = np.random.default_rng(seed)
    lmax = int(rng.integers(10, 400))
    grid = quadrature.all_angles(2 * lmax, flat=False)
    for index, (m, _) in enumerate(INDICES):
        d = table(grid.angles, lmax, index)[m:]
        expected = np.diag(1 / (np.arange(m, lmax + 1) + 0.5))
        np.testing.assert_allclose((d * grid.weights) @ d.T, expected, atol=1e-12)


@pytest.mark.parametrize(("total", "count"), [(64, 32), (1000, 500), (3001, 96)])
def test_gauss_legendre_matches_scipy(total, count):
    angles, weights = quadrature.gauss_legendre(total, count)
    nodes, expected = special.roots_legendre(total)
    np.testing.assert_allclose(np.cos(angles), -nodes[:count], atol=1e-14)
    np.testing.assert_allclose(weights, expected[:count], rtol=1e-7)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("lmax", [2, 31, 32, 700, 5000])
def test_sampled_multipoles_fix_the_functions_at_small_angles(lmax, flat):
    angles = np.linspace(1e-3, quadrature.MAX_SMALL_ANGLE, 32)
    ell = samples(lmax)
    for index in range(len(INDICES)):
        full = table(angles, ell[-1], index, flat)
        np.testing.assert_allclose(interpolate(full[ell].T, lmax).T, full[: lmax + 1], atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lmax", [2, 3, 3000])
def test_spin_two_functions_follow_from_d20(lmax, sign):
    angles = np.linspace(1e-3, np.pi - 1e-3, 32)
    found = wigner.spin_lowering(lmax, sign) @ table(angles, lmax + 2, INDICES.index((2, 0)))
    expected = np.sin(angles) ** 2 * table(angles, lmax, INDICES.index((2, 2 * sign)))
    np.testing.assert_allclose(found, expected, atol=1e-12)
