"""The fast operator, its transpose and its matrices, against the plain sum over all angles."""

import numpy as np
import pytest
from plain_sum import plain_change, plain_lens
from support import CAMB_ORDER, error

from cobaya_delens import LensingKernel, extend_spectra, lens
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.base.types import CHANNELS
from cobaya_delens.kernels.operator import lensed_spectra

LMAX, ELL = 1100, np.arange(1701)
RANDOM = np.random.default_rng(0)
#: With inputs this short, 5 and 16 times the potential damp as 1 and 3 times do at ℓ=4000.
POTENTIALS = {
    "smooth": 1,
    "stepped": RANDOM.uniform(0, 9, 18)[ELL // 100],
    "noisy": RANDOM.uniform(0, 10, len(ELL)),
    "cut": 5 * (ELL < 600),
    "one L": 1000.0 * (ELL == 40),
    "one high L": 1 + 3e4 * (ELL == 1650),
    "strong": 16,
    "weak": 1e-7,
}
SCATTER = {name: RANDOM.normal(1, 0.3, len(ELL)) for name in CAMB_ORDER}


def noisy(planck):
    sizes = {**planck.unlensed, "bb": planck.unlensed["ee"] / 300}
    return {name: sizes[name][: len(ELL)] * SCATTER[name] for name in CAMB_ORDER}


def worst(found, expected, scale=None):
    """The largest error of TT, TE and EE, and that of BB."""
    errors = {name: error(found, expected, name, scale=scale) for name in CAMB_ORDER}
    return max(errors["tt"], errors["te"], errors["ee"]), errors["bb"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*carries power down")
@pytest.mark.parametrize("potential", POTENTIALS)
def test_every_form_of_the_operator_is_the_plain_sum(planck, potential):
    pp, c = planck.unlensed["pp"][: len(ELL)] * POTENTIALS[potential], noisy(planck)
    expected, scale = plain_lens(c, pp, LMAX, nodes=5000), planck.lensed
    assert max(worst(lens(c, pp, lmax=LMAX), expected, scale)) < 1e-6
    assert worst(lens(c, pp, lmax=LMAX, smooth=True), expected, scale)[0] < 1e-4
    assert max(worst(lensed_spectra(SpectrumSet.of(c), pp, LMAX, cache={}), expected, scale)) < 1e-6

    kernel = LensingKernel(pp, LMAX, lmax_unlensed=ELL[-1])
    # A few rows go through the transforms, and all of them through the matrix.
    for rows in np.array([2, 3, 40, 41, 500, LMAX]), np.arange(2, LMAX + 1):
        matrices = kernel.unlensed_derivative(CAMB_ORDER, windows=np.identity(LMAX + 1)[rows])
        for name in CAMB_ORDER:
            found = sum(matrix @ c[x] for (a, x), matrix in matrices.items() if a == name)
            size = np.sqrt(scale[2 * name[0]] * scale[2 * name[1]])[rows]
            assert np.abs((found - expected[name][rows]) / size).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["theory", "white"])
def test_three_times_the_potential_at_full_size(planck, shape):
    sky = extend_spectra(planck.unlensed, 4000)
    white = {name: np.full(4001, float(name != "bb")) for name in CAMB_ORDER}
    c, pp = sky if shape == "theory" else white, 3 * sky["pp"]
    expected = plain_lens(c, pp, 2500)
    assert np.less(worst(lens(c, pp, lmax=2500), expected), (1e-7, 2e-6)).all()
    assert np.less(worst(lens(c, pp, lmax=2500, smooth=True), expected), (1e-4, 3e-3)).all()


@pytest.mark.slow
def test_gauss_nodes_for_the_first_order_in_the_potential_are_too_few(planck):
    """Two lenses at high L reach beyond the bandwidth lmax + lmax_unlensed + L_pp."""
    sky = extend_spectra(planck.unlensed, 4000)
    found, coarse = lens(sky, sky["pp"], lmax=2500), plain_lens(sky, sky["pp"], 2500, nodes=5376)
    assert 3e-7 < worst(found, coarse)[0] < 6e-7
    assert worst(found, plain_lens(sky, sky["pp"], 2500, nodes=7000))[0] < 1e-8


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize(("lmax", "lmax_unlensed"), [(2, 2), (3, 7), (40, 130), (140, 140)])
def test_a_matrix_has_each_entry_at_any_size(planck, monkeypatch, lmax, lmax_unlensed, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    pp = 30 * planck.unlensed["pp"][:151]
    kernel = LensingKernel(pp, lmax, lmax_unlensed=lmax_unlensed)
    units = np.identity(lmax_unlensed + 1)
    expected = np.stack([plain_change(np.tile(unit, (4, 1)), pp, lmax) for unit in units], axis=-1)
    for channel, matrix in zip(CHANNELS, expected, strict=True):
        limit = 1e-7 * np.abs(matrix).max()
        np.testing.assert_allclose(kernel.matrix(channel), matrix, rtol=0, atol=limit)


def test_a_zero_potential_has_a_zero_kernel():
    assert not LensingKernel(np.zeros(801), 800).matrix("minus").any()


@pytest.mark.parametrize("smooth", [False, True])
def test_kept_transforms_serve_any_potential_in_any_order(planck, smooth):
    c, pp, cache = SpectrumSet.of(noisy(planck)), planck.unlensed["pp"][: len(ELL)], {}
    for factor in [*POTENTIALS.values(), 0.3, 0.31, 3, 30, 0, 1]:
        found = lensed_spectra(c, factor * pp, LMAX, smooth=smooth, cache=cache)
        afresh = lensed_spectra(c, factor * pp, LMAX, smooth=smooth, cache={})
        np.testing.assert_equal(found.rows, afresh.rows)
        exact = lensed_spectra(c, factor * pp, LMAX)
        assert worst(found, exact, planck.lensed)[0] < (3e-5 if smooth else 1e-6)
    assert len(cache) == 6


def test_kept_transforms_serve_spectra_that_end_at_different_multipoles(planck):
    pp, cache = 5 * planck.unlensed["pp"][: len(ELL)], {}
    for name, length in ("tt", 1701), ("te", 1650), ("ee", 1690):
        c = SpectrumSet.of({name: noisy(planck)[name][:length]})
        found, exact = lensed_spectra(c, pp, LMAX, cache=cache), lensed_spectra(c, pp, LMAX)
        assert error(found, exact, name, scale=planck.lensed) < 1e-6
