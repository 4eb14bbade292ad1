"""The public derivatives, against CAMB's and against differences of the plain sum."""

import numpy as np
import pytest
from camb import correlations
from plain_sum import plain_lens
from support import CAMB_ORDER

from cobaya_delens import InputError, LensingKernel, lens, tophat_windows
from cobaya_delens.base.units import potential_factor, to_dl
from cobaya_delens.kernels.operator import Kernel

LMAX = 400
WINDOWS = tophat_windows([2, 30, 100, 399], [29, 30, 250, 400])


@pytest.fixture
def unlensed(small):
    return {**{name: small[name] for name in CAMB_ORDER}, "bb": small["ee"] / 100}


def test_the_derivative_by_the_potential_is_cambs(small, unlensed):
    factor, pp = potential_factor(np.arange(601), "deflection_dl"), small["pp"]
    table = np.column_stack([to_dl(unlensed[name]) for name in CAMB_ORDER])
    expected = correlations.lensed_cl_derivatives(table, pp * factor, 600, None, sampling_factor=2)
    found = LensingKernel(pp, LMAX).potential_derivative(unlensed)
    for name, theirs in zip(CAMB_ORDER, expected, strict=True):
        # CAMB's is that of D_ℓ by ln C_L, without the terms of second order in A₂.
        ours = to_dl(np.ones(LMAX + 1))[:, None] * found[name] * pp
        assert np.abs(ours - theirs[: LMAX + 1])[30:].max() < 3e-3 * np.abs(ours[30:]).max()


@pytest.mark.filterwarnings("ignore:.*carries power down")
@pytest.mark.parametrize("amplitude", [0, 1, 30])
@pytest.mark.parametrize("sky", ["full", "flat"])
def test_the_derivative_by_the_potential_is_a_finite_difference(small, unlensed, sky, amplitude):
    pp = amplitude * small["pp"]
    kernel = LensingKernel(pp, LMAX, sky=sky)
    found, binned = (kernel.potential_derivative(unlensed, windows=w) for w in (None, WINDOWS))

    def lensed(potential):
        if sky == "flat":
            return lens(unlensed, potential, lmax=LMAX, sky=sky)
        return plain_lens(unlensed, potential, LMAX)

    for big in 2, 45, 599:
        step = 1e-7 / big**3 * (np.arange(601) == big)
        none, one, two = (lensed(pp + count * step) for count in range(3))
        for name in CAMB_ORDER:
            expected = (4 * one[name] - 3 * none[name] - two[name]) / (2 * step[big])
            limit = 3e-4 * np.abs(to_dl(expected)).max()
            assert np.abs(to_dl(found[name][:, big] - expected)).max() < limit
            assert np.abs(binned[name][:, big] - WINDOWS @ expected).max() < limit


@pytest.mark.parametrize("sky", ["full", "flat"])
def test_the_derivative_by_the_unlensed_spectra_lenses_them(small, unlensed, sky):
    kernel = LensingKernel(small["pp"], LMAX, lmax_unlensed=600, sky=sky)
    lensed = lens(unlensed, small["pp"], lmax=LMAX, sky=sky)
    matrices = kernel.unlensed_derivative("bb te", windows={"bb": WINDOWS, "te": WINDOWS[1:, :]})
    assert list(matrices) == [("bb", "ee"), ("bb", "bb"), ("te", "te")]
    bb = matrices["bb", "ee"] @ unlensed["ee"] + matrices["bb", "bb"] @ unlensed["bb"]
    np.testing.assert_allclose(bb, WINDOWS @ lensed["bb"], rtol=1e-7)
    np.testing.assert_allclose(matrices["te", "te"] @ unlensed["te"], (WINDOWS @ lensed["te"])[1:])
    whole = kernel.unlensed_derivative()["tt", "tt"]
    np.testing.assert_allclose(whole, kernel.matrix("tt") + np.eye(LMAX + 1, 601), atol=1e-12)


def test_ee_and_bb_share_their_kernels_and_keep_their_own_windows(small, unlensed, monkeypatch):
    built, matrix = [], Kernel.matrix
    monkeypatch.setattr(Kernel, "matrix", lambda *a: (built.append(a[1]), matrix(*a))[1])
    windows = {"bb": WINDOWS, "ee": np.identity(LMAX + 1)[2:]}
    kernel = LensingKernel(small["pp"], LMAX, lmax_unlensed=600)
    matrices = kernel.unlensed_derivative("bb ee", windows=windows)
    assert built == ["plus", "minus"]
    lensed = plain_lens(unlensed, small["pp"], LMAX)
    for name, rows in windows.items():
        found = sum(matrices[name, source] @ unlensed[source] for source in windows)
        np.testing.assert_allclose(found, rows @ lensed[name], rtol=1e-6)


def test_bad_windows_are_named(small, unlensed):
    kernel = LensingKernel(small["pp"], 300)
    cases = {
        "reach ℓ=400, beyond the kernel's lmax=300": lambda: kernel.unlensed_derivative(
            windows=WINDOWS
        ),
        "windows has no 'ee'": lambda: kernel.unlensed_derivative("ee", windows={"tt": WINDOWS}),
        "must be a matrix": lambda: kernel.potential_derivative(unlensed, windows=np.ones(301)),
        "windows for te, but unlensed lacks it": lambda: kernel.potential_derivative(
            {"tt": small["tt"]}, windows={"te": WINDOWS[:2, :]}
        ),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_the_derivative_has_enough_nodes_where_all_three_multipoles_are_high():
    """The potential itself is all at low L, so lensing with it needs few nodes."""
    last = 1500
    white, pp = {"tt": np.ones(last + 1)}, 1e-15 * np.eye(1, last + 1, 10)[0]
    top = np.eye(1, last + 1, last)
    found = LensingKernel(pp, last).potential_derivative(white, windows=top)["tt"][0, last]
    step = 1e-21
    before, after = (lens(white, each)["tt"][last] for each in (pp, pp + step * top[0]))
    assert found == pytest.approx((after - before) / step, rel=1e-4)
