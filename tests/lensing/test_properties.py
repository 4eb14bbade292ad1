"""Seeded checks of what must hold for any input."""

import numpy as np
import pytest
from support import CAMB_ORDER

from cobaya_delens import LensingKernel, delens, lens
from cobaya_delens.base import units

pytestmark = pytest.mark.filterwarnings("ignore:.*carries power down")


@pytest.fixture(params=range(6))
def case(request, small):
    """A generator, noisy spectra, a ragged potential, lmax and a sky."""
    rng = np.random.default_rng(request.param)
    length = int(rng.integers(60, 601))
    pp = small["pp"][:length] * rng.uniform(0, 20, length)
    scale = {"tt": small["tt"], "te": small["tt"], "ee": small["ee"], "bb": small["ee"]}

    def noisy():
        return {name: scale[name][:length] * rng.normal(1, 0.5, length) for name in CAMB_ORDER}

    return rng, noisy, pp, int(rng.integers(20, length - 25)), ("full", "flat")[request.param % 2]


def assert_close(found, expected):
    for name in CAMB_ORDER:
        count = len(found[name])
        np.testing.assert_allclose(found[name], expected[name][:count], rtol=1e-8, atol=1e-13)


def test_lensing_is_linear(case):
    rng, noisy, pp, lmax, sky = case
    a, b, weight = noisy(), noisy(), rng.normal()
    mixed = lens({k: a[k] + weight * b[k] for k in a}, pp, lmax=lmax, sky=sky)
    a, b = (lens(spectra, pp, lmax=lmax, sky=sky) for spectra in (a, b))
    assert_close(mixed, {k: a[k] + weight * b[k] for k in a})


def test_delens_undoes_lens_on_noisy_input(case):
    _, noisy, pp, lmax, sky = case
    unlensed = noisy()
    lensed = lens(unlensed, pp, lmax=lmax, sky=sky)
    assert np.abs(lensed["bb"][2:] / unlensed["bb"][2 : lmax + 1] - 1).max() > 1e-3
    assert_close(delens(lensed, pp, tail=unlensed, sky=sky), unlensed)


def test_matrices_do_what_lens_does(case):
    _, noisy, pp, lmax, sky = case
    c = noisy()
    kernel = LensingKernel(pp, lmax, lmax_unlensed=len(pp) - 1, sky=sky)
    plus = kernel.matrix("plus") @ (c["ee"] + c["bb"])
    minus = kernel.matrix("minus") @ (c["ee"] - c["bb"])
    change = {name: kernel.matrix(name) @ c[name] for name in ("tt", "te")}
    change.update(ee=(plus + minus) / 2, bb=(plus - minus) / 2)
    assert_close({k: c[k][: lmax + 1] + change[k] for k in c}, lens(c, pp, lmax=lmax, sky=sky))


def test_inputs_and_kernels_are_never_changed(case):
    _, noisy, pp, lmax, _ = case
    spectra, kernel = noisy(), LensingKernel(pp, lmax)
    before, matrix = {name: values.copy() for name, values in spectra.items()}, kernel.matrix("tt")
    kernel.matrix("tt").fill(0)
    for values in delens(spectra, pp, tail=spectra, lmax=lmax, order=0).values():
        values.fill(0)
    assert_close(spectra, before)
    np.testing.assert_array_equal(kernel.matrix("tt"), matrix)


def test_unit_and_ell_factor_round_trips(case):
    _, noisy, pp, _, _ = case
    tt, ell = noisy()["tt"], np.arange(len(pp))
    np.testing.assert_allclose(units.to_cl(units.to_dl(tt)), tt)
    for convention in units.POTENTIAL_CONVENTIONS:
        factor = units.potential_factor(ell, convention)
        np.testing.assert_allclose(units.remove_factor(pp * factor, factor), pp)


def test_the_result_does_not_depend_on_the_number_of_threads(case, monkeypatch):
    _, noisy, pp, lmax, sky = case
    spectra, results = noisy(), []
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(delens(spectra, pp, tail=spectra, lmax=lmax, sky=sky))
    assert_close(*results)
