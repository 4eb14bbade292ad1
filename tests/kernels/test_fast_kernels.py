"""The recursion and the iterative solve, against the plain sum over angles and its LU factors."""

import logging

import numpy as np
import pytest
from support import CAMB_ORDER, error

from cobaya_delens import LensingKernel, delens, lens
from cobaya_delens.base.types import CHANNELS
from cobaya_delens.kernels.direct import direct_kernel
from cobaya_delens.kernels.factors import Factors
from cobaya_delens.kernels.marching import marched_kernel
from cobaya_delens.lensing import iterative
from cobaya_delens.tables.quadrature import all_angles

LMAX, ELL = 1100, np.arange(1701)
RANDOM = np.random.default_rng(0)
POTENTIALS = {
    "smooth": 1,
    "stepped": RANDOM.uniform(0, 3, 18)[ELL // 100],
    "noisy": RANDOM.uniform(0, 2, len(ELL)),
    "cut": ELL < 600,
    "one L": 200.0 * (ELL == 40),
    "strong": 8,
    "weak": 1e-7,
}
SCATTER = {name: RANDOM.normal(1, 0.3, len(ELL)) for name in CAMB_ORDER}


def noisy(planck):
    sizes = {**planck.unlensed, "bb": planck.unlensed["ee"] / 300}
    return {name: sizes[name][: len(ELL)] * SCATTER[name] for name in CAMB_ORDER}


@pytest.mark.slow
@pytest.mark.parametrize("potential", POTENTIALS)
def test_marched_kernels_do_what_lens_does(planck, potential):
    pp, c = planck.unlensed["pp"][: len(ELL)] * POTENTIALS[potential], noisy(planck)
    kernel, expected = LensingKernel(pp, LMAX, lmax_unlensed=ELL[-1]), lens(c, pp, lmax=LMAX)
    plus = kernel.matrix("plus") @ (c["ee"] + c["bb"])
    minus = kernel.matrix("minus") @ (c["ee"] - c["bb"])
    change = {name: kernel.matrix(name) @ c[name] for name in ("tt", "te")}
    change.update(ee=(plus + minus) / 2, bb=(plus - minus) / 2)
    found = {name: c[name][: LMAX + 1] + change[name] for name in c}
    assert max(error(found, expected, name, scale=planck.lensed) for name in c) < 1e-6


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize(("lmax", "lmax_unlensed"), [(2, 2), (3, 7), (40, 300), (200, 200)])
def test_marching_gives_each_entry_at_any_size(planck, monkeypatch, lmax, lmax_unlensed, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    pp = 30 * planck.unlensed["pp"][:301]
    factors = Factors.of(pp, all_angles(lmax + lmax_unlensed + len(pp), flat=False))
    for channel in CHANNELS:
        expected = direct_kernel(factors, channel, lmax, lmax_unlensed)
        found = marched_kernel(factors, channel, lmax, lmax_unlensed)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def test_a_zero_potential_has_a_zero_kernel():
    assert not LensingKernel(np.zeros(801), 800).matrix("minus").any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "sky"),
    [*((p, "full") for p in POTENTIALS), ("smooth", "flat"), ("noisy", "flat")],
)
def test_the_iterative_solve_converges_to_the_unlensed_spectra(planck, caplog, potential, sky):
    pp, c = planck.unlensed["pp"][: len(ELL)] * POTENTIALS[potential], noisy(planck)
    with caplog.at_level(logging.INFO, "cobaya_delens"):
        found = delens(lens(c, pp, lmax=LMAX, sky=sky), pp, tail=c, sky=sky)
    assert "did not converge" not in caplog.text
    growth = LensingKernel(pp, LMAX).noise_amplification()
    scale = {name: growth * planck.lensed[name][: LMAX + 1] for name in c}
    assert max(error(found, c, name, scale=scale) for name in c) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("names", [CAMB_ORDER, ("ee",), ("te",)])
def test_a_solve_that_does_not_converge_is_factorised(planck, monkeypatch, caplog, names):
    pp, lensed = planck.unlensed["pp"][: len(ELL)], {n: noisy(planck)[n][:801] for n in names}
    iterated = delens(lensed, pp, tail=None)
    monkeypatch.setattr(iterative, "_MOST_STEPS", 1)
    with caplog.at_level(logging.INFO, "cobaya_delens"):
        factorised = delens(lensed, pp, tail=None)
    assert "did not converge" in caplog.text
    assert max(error(iterated, factorised, name, scale=planck.lensed) for name in names) < 1e-6
