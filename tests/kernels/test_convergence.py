"""Each rank and each count of nodes follows from a tolerance, and the error follows it too."""

import numpy as np
import pytest
from plain_sum import plain_change

from cobaya_delens.base.deflection import deflection_power
from cobaya_delens.base.types import CHANNELS
from cobaya_delens.kernels import dense, operator, separation
from cobaya_delens.kernels.full_sky import FullSky
from cobaya_delens.kernels.resolution import nodes_needed
from cobaya_delens.transforms.cosines import cosine_grid

LMAX, LAST = 700, 1000
RAGGED = np.random.default_rng(0).uniform(0, 2, LAST + 1)


@pytest.fixture(params=[1, 16, 16 * RAGGED, 55], ids=["real", "strong", "ragged", "strongest"])
def pp(request, planck):
    return request.param * planck.unlensed["pp"][: LAST + 1]


def correlations(pp, grid):
    return FullSky(pp, LMAX, LAST, grid, 1e-9, None, None)._deflection_correlations(pp)


def separation_error(parts, sigma2, a2, lmax):
    """The largest, at every node and not only the sampled ones, over the change of lensing."""
    half_q = np.cumsum(np.arange(lmax + 1.0))[:, None]
    ell, errors = np.unique(np.geomspace(2, lmax, 300).astype(int)), []
    g = np.hstack(list(parts.of_angle(sigma2, a2)))
    for power, u in enumerate(parts.of_ell[:, :3].swapaxes(0, 1)):
        x = half_q[ell] * sigma2
        exact = a2**power * np.exp(-x) if power else np.expm1(-x)
        size = half_q[ell] ** power / (1, 1, 2)[power]
        change = np.minimum(x + 1e-4 * x.max(axis=1, keepdims=True), 1)
        errors.append(np.abs((np.hstack(list(u))[ell] @ g.T - exact) * size / change).max())
    return max(errors)


@pytest.mark.parametrize("lmax", [LAST, 8 * LAST])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-6, 1e-7, 1e-8])
def test_the_separation_is_within_its_tolerance_at_every_node(pp, lmax, tolerance):
    grid = cosine_grid(3000)
    sigma2, a2 = correlations(pp, grid)
    samples = (
        separation.sample_of_potential(sigma2, a2, grid.order),
        separation.sample_of_range(sigma2.max(), np.abs(a2).max()),
    )
    for sample in samples:
        parts = separation.Separation(lmax, *sample, tolerance)
        assert separation_error(parts, sigma2, a2, lmax) < 5 * tolerance


def test_the_rank_grows_as_the_logarithm_of_the_damping(planck):
    grid = cosine_grid(3000)
    sigma2, a2 = correlations(planck.unlensed["pp"][: LAST + 1], grid)
    sample = separation.sample_of_potential(sigma2, a2, grid.order)
    ranks = [separation.Separation(lmax, *sample, 1e-7).rank for lmax in (300, 3000, 30000)]
    assert ranks[0] <= 8 < ranks[1] <= 16 < ranks[2] <= 48


def test_the_nodes_are_enough_for_a_white_spectrum_and_fewer_are_not(pp):
    white = np.ones((4, LAST + 1))
    expected = plain_change(white, pp, LMAX, nodes=4000)

    def error(nodes):
        sky = FullSky(pp, LMAX, LAST, cosine_grid(nodes), 1e-10, None, None)
        found = sky.apply(dict(zip(CHANNELS, white, strict=True)))
        return np.abs(found - expected).max()

    power = deflection_power(pp)
    change = min(LAST**2 * power.sum(), 1)
    for tolerance in 1e-4, 1e-7:
        assert error(nodes_needed(power, LAST, tolerance)) < tolerance * change
    assert error(nodes_needed(power, LAST, 1e-7) * 6 // 10) > 1e-7 * change


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_a_matrix_converges_with_its_own_tolerance(pp, monkeypatch, tolerance):
    monkeypatch.setattr(dense, "_TOLERANCE", tolerance)
    spectrum = np.random.default_rng(1).normal(size=LAST + 1)
    found = operator.Kernel(pp, LMAX, LAST).matrix("minus") @ spectrum
    expected = plain_change(np.tile(spectrum, (4, 1)), pp, LMAX)[2]
    assert np.abs(found - expected).max() < max(10 * tolerance, 3e-7)
