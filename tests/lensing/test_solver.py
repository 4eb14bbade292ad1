"""The solver: what it converges to, and how it gives up."""

import numpy as np
import pytest
from plain_sum import plain_lens
from support import CAMB_ORDER, error

from cobaya_delens import InputError, LensingKernel, delens, extend_spectra, lens
from cobaya_delens.kernels.operator import Kernel
from cobaya_delens.lensing import solver

pytestmark = pytest.mark.filterwarnings("ignore:.*(multiplies noise|carries power down)")

LMAX, ELL = 1100, np.arange(1701)
RANDOM = np.random.default_rng(0)
SCATTER = {name: RANDOM.normal(1, 0.3, len(ELL)) for name in CAMB_ORDER}
POTENTIALS = {
    "smooth": 1,
    "stepped": RANDOM.uniform(0, 3, 18)[ELL // 100],
    "noisy": RANDOM.uniform(0, 2, len(ELL)),
    "cut": ELL < 600,
    "one L": 200.0 * (ELL == 40),
    "strong": 8,
    "weak": 1e-7,
}


@pytest.fixture
def noisy(planck):
    sizes = {**planck.unlensed, "bb": planck.unlensed["ee"] / 300}
    return {name: sizes[name][: len(ELL)] * SCATTER[name] for name in CAMB_ORDER}


@pytest.fixture
def products(monkeypatch):
    """A list that grows with each product with a kernel. No matrix may be built."""
    calls, apply = [], Kernel.apply
    monkeypatch.setattr(Kernel, "apply", lambda *a: (calls.append(1), apply(*a))[1])
    monkeypatch.setattr(Kernel, "matrix", None)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "sky"),
    [*((p, "full") for p in POTENTIALS), ("smooth", "flat"), ("noisy", "flat")],
)
def test_it_undoes_the_plain_sum(planck, noisy, products, potential, sky):
    pp = planck.unlensed["pp"][: len(ELL)] * POTENTIALS[potential]
    lensed = (
        plain_lens(noisy, pp, LMAX, 4000) if sky == "full" else lens(noisy, pp, lmax=LMAX, sky=sky)
    )
    found = delens(lensed, pp, tail=noisy, sky=sky)
    growth = LensingKernel(pp, LMAX).noise_amplification()
    scale = {name: growth * planck.lensed[name][: LMAX + 1] for name in noisy}
    assert max(error(found, noisy, name, scale=scale) for name in noisy) < 1e-6
    assert len(products) < 16


@pytest.mark.parametrize("names", [CAMB_ORDER, ("ee",), ("te",)])
@pytest.mark.parametrize("residual", [1e-3, 1e-6, solver.RESIDUAL])
def test_it_converges_to_the_dense_solution(planck, noisy, monkeypatch, names, residual):
    monkeypatch.setattr(solver, "RESIDUAL", residual)
    pp, lensed = 5 * planck.unlensed["pp"][: len(ELL)], {n: noisy[n][:801] for n in names}
    blocks = LensingKernel(pp, 800).unlensed_derivative(names)
    zero = np.zeros((801, 801))
    matrix = np.block([[blocks.get((a, x), zero) for x in names] for a in names])
    exact = np.linalg.solve(matrix, np.concatenate(list(lensed.values())))
    expected = dict(zip(names, np.split(exact, len(names)), strict=True))
    found = delens(lensed, pp, tail=None)
    worst = max(error(found, expected, name, scale=planck.lensed) for name in set(names) - {"bb"})
    assert worst < max(3 * residual, 3e-8)


def test_equal_calls_do_equal_work(planck, noisy, products):
    kernel, counts, results = LensingKernel(planck.unlensed["pp"], LMAX), [], []
    for _ in range(3):
        products.clear()
        results.append(kernel.delens(noisy, tail=noisy))
        counts.append(len(products))
    assert len(set(counts)) == 1
    np.testing.assert_equal(results[0], results[2])


@pytest.mark.parametrize("smooth", [False, True])
def test_a_zero_potential_takes_no_sum(small, products, monkeypatch, smooth):
    monkeypatch.setattr(Kernel, "_make_sum", None)
    for found in (
        lens(small, np.zeros(601), smooth=smooth),
        delens(small, np.zeros(601), tail=small, lmax=500, smooth=smooth),
    ):
        np.testing.assert_array_equal(found["ee"][:501], small["ee"][:501])


@pytest.mark.parametrize(("amplitude", "lmax"), [(40, 3000), (1, 12000)])
def test_a_hopeless_solve_is_refused_at_once(planck, products, amplitude, lmax):
    sky = extend_spectra(planck.unlensed, 14000)
    with pytest.raises(InputError, match=f"does not converge up to ℓ={lmax}.*Lower lmax"):
        delens(sky, amplitude * sky["pp"], tail=sky, lmax=lmax)
    assert not products


def test_a_solve_that_stalls_gives_up_early(planck, noisy, products):
    # All of this potential is at large angles, where the first guess knows nothing of it.
    pp = np.where(ELL == 3, 1.5e-5 * 4 * np.pi / 84, 0)
    with pytest.raises(InputError, match="does not converge"):
        delens(noisy, pp, tail=None)
    assert len(products) < 35


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [1, 3])
def test_noise_at_high_multipoles_is_solved_as_far_as_it_can_be(planck, products, amplitude):
    sky = extend_spectra(planck.unlensed, 6000)
    pp, scatter = amplitude * sky["pp"], np.random.default_rng(1).normal(1, 0.1, 6001)
    unlensed = {name: sky[name] * scatter for name in CAMB_ORDER}
    lensed = lens(unlensed, pp, lmax=4000)
    found = delens(lensed, pp, tail=unlensed)
    growth = LensingKernel(pp, 4000).noise_amplification()
    scale = {name: growth * lensed[name] for name in CAMB_ORDER}
    assert max(error(found, unlensed, name, scale=scale) for name in CAMB_ORDER) < 1e-7
    assert len(products) < 30


def test_the_series_for_ee_alone_takes_unlensed_bb_as_zero(small):
    pp, ee = 30 * small["pp"], small["ee"]
    change = LensingKernel(pp, 600).unlensed_derivative("ee")["ee", "ee"] - np.identity(601)
    expected = ee - change @ (ee - change @ ee)
    found = delens({"ee": ee}, pp, tail=None, order=2)["ee"]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
