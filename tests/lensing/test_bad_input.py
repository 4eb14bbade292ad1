"""The core names the cause of each mistake."""

import tracemalloc
import warnings

import numpy as np
import pytest

from cobaya_delens import (
    AccuracyWarning,
    InputError,
    LensingKernel,
    delens,
    delens_maps,
    extend_spectra,
    iterated_reconstruction_noise,
    lens,
    lensing_covariance,
    white_noise,
)
from cobaya_delens.base import physics
from cobaya_delens.base.margins import b_mode_ranges
from cobaya_delens.base.units import POTENTIAL_CONVENTIONS, potential_factor, to_dl


def with_value(values, index, value):
    values = values.copy()
    values[index] = value
    return values


CALLS = {
    "lens": lambda s, pp, **k: lens(s, pp, lmax=400, **k),
    "delens": lambda s, pp, **k: delens(s, pp, tail=None, lmax=400, **k),
    "smooth": lambda s, pp, **k: delens(s, pp, tail=s, lmax=400, smooth=True, **k),
    "kernel": lambda s, pp, **k: LensingKernel(pp, 400, **k).delens(s, tail=None),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_bad_potentials_and_spectra(small, call):
    pp, tt = small["pp"], small["tt"]
    cases = [
        (small, with_value(pp, 17, np.nan), "pp is NaN at ℓ=17"),
        (small, with_value(pp, 17, -1e-12), "pp is negative at L=17"),
        (small, pp[:300], "pp is too short"),
        (small, np.ones((3, 601)), "one-dimensional"),
        ({"tt": with_value(tt, 9, np.nan)}, pp, "'tt'.* NaN at ℓ=9"),
        ({"tt": tt[:100]}, pp, "ends at ℓ=99"),
        ({"TT": tt}, pp, "Unknown spectrum.*'TT'"),
        ({"pp": pp}, pp, "holds none of"),
        ({"tt": tt[2:], "ell": np.arange(2, 601)}, pp, "must run 0, 1, 2"),
        (tt, pp, "must be a mapping"),
    ]
    cases += [
        (small, pp * potential_factor(np.arange(601), convention), "ℓ factors")
        for convention in POTENTIAL_CONVENTIONS[1:]
    ]
    for spectra, potential, message in cases:
        with pytest.raises(InputError, match=message):
            call(spectra, potential)
    with pytest.raises(InputError, match=r"Unknown sky 'curved'.*full, flat"):
        call(small, pp, sky="curved")


def test_bad_options(small):
    pp = small["pp"]
    cases = {
        "order": lambda: delens(small, pp, tail=None, order=1.5),
        "lmax must be": lambda: lens(small, pp, lmax=1),
        "tail has no .* above lmax=600": lambda: delens(small, pp, tail=small),
        "tail has no ee": lambda: delens(small, pp, tail={"tt": small["tt"]}, lmax=300),
        "Unknown kernel 'ee'": lambda: LensingKernel(pp, 50).matrix("ee"),
        "lmax_unlensed": lambda: LensingKernel(pp, 50, lmax_unlensed=40),
        r"shape \(51, 51\)": lambda: LensingKernel(pp, 50).delensed_covariance(np.ones(49)),
        "padding": lambda: extend_spectra({"pp": np.append(pp, 0)}, 1000),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(TypeError, match="tail"):
        delens(small, pp)


def test_doubtful_input_is_flagged(small, planck):
    with pytest.warns(AccuracyWarning, match="same units"):
        delens({"tt": small["tt"]}, small["pp"], tail={"tt": to_dl(small["tt"])}, lmax=500)
    with pytest.warns(AccuracyWarning, match="bb came without ee"):
        lens({"bb": small["ee"]}, small["pp"], lmax=400)
    with pytest.warns(AccuracyWarning, match="multiplies noise"):
        delens({"tt": small["tt"]}, 50 * planck.unlensed["pp"], tail=None)


@pytest.mark.parametrize("name", ["tt", "te", "ee"])
def test_dl_is_not_taken_for_cl(small, name):
    given, pp = {name: to_dl(small[name])}, small["pp"]
    for call in (
        lambda: lens(given, pp, lmax=400),
        lambda: delens(given, pp, tail=given, lmax=400),
        lambda: LensingKernel(pp, 400).delens(given, tail=None),
        lambda: LensingKernel(pp, 400).potential_derivative(given, windows=np.ones((1, 9))),
    ):
        with pytest.warns(AccuracyWarning, match=f"'{name}'. seems still to carry the ℓ factor"):
            call()


@pytest.mark.parametrize("gap", [0, 30, 100, 250, 800])
def test_spectra_that_end_too_soon_are_reported_if_that_matters(planck, gap):
    pp, lmax = planck.unlensed["pp"], 2500
    short = {name: planck.unlensed[name][: lmax + gap + 1] for name in ("tt", "ee")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lens(short, pp, lmax=lmax if gap else None)
    lost = 1 - found["tt"][lmax] / planck.lensed["tt"][lmax]
    assert bool(caught) == (lost > 0.01)
    assert not caught or f"ends at ℓ={lmax + gap}" in str(caught[0].message)


def test_every_function_reports_spectra_that_end_too_soon(planck):
    short = {name: values[:1501] for name, values in planck.unlensed.items()}
    pp = short["pp"]
    for call in (
        lambda: delens(planck.lensed, pp, tail=short, lmax=1490),
        lambda: delens_maps(short, pp, None, reconstruction=pp),
        lambda: lensing_covariance(short, pp, [1400, 1500], spectra="tt"),
    ):
        with pytest.warns(AccuracyWarning, match="ends at ℓ=1500") as caught:
            call()
        assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize("value", ["False", "no", 2, [True]])
def test_smooth_is_true_or_false(small, value):
    pp, noise = small["pp"], white_noise(600, noise_t=10, beam=10)
    for call in (
        lambda: lens(small, pp, lmax=300, smooth=value),
        lambda: delens(small, pp, tail=None, smooth=value),
        lambda: delens_maps(small, pp, None, reconstruction=pp, smooth=value),
        lambda: iterated_reconstruction_noise(small, pp, noise, smooth=value),
    ):
        with pytest.raises(InputError, match="smooth must be True or False"):
            call()
    for flag in (0, 1, np.True_, None):
        assert len(lens(small, pp, lmax=300, smooth=flag)["tt"]) == 301


def test_a_covariance_that_cannot_be_one_is_refused(small):
    kernel, unit = LensingKernel(small["pp"], 50), np.identity(102)
    cases = {
        "variance of ee is negative at ℓ=20": with_value(np.ones(102), 71, -1),
        "not symmetric": with_value(unit, (5, 6), 0.5),
        "correlation above 1": with_value(unit, ([5, 6], [6, 5]), 1.5),
    }
    for message, covariance in cases.items():
        with pytest.raises(InputError, match=message):
            kernel.delensed_covariance(covariance, "tt ee")


def test_work_past_the_memory_limit_is_refused_before_allocating(planck, monkeypatch):
    long = extend_spectra(planck.unlensed, 45000)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"needs about 2\d.* GB.*limit is 8 GB"):
        LensingKernel(long["pp"], 40000).matrix("tt")
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()
    monkeypatch.setenv("COBAYA_DELENS_MAX_MEMORY_GB", "0.01")
    with pytest.raises(InputError, match=r"limit is 0\.01 GB"):
        LensingKernel(long["pp"], 2000).matrix("tt")
    with pytest.raises(InputError, match=r"limit is 0\.01 GB"):
        delens(planck.lensed, long["pp"], tail=long, smooth=True)


@pytest.mark.parametrize("name", ["pp", "ee"])
@pytest.mark.parametrize("lmax", [100, 1000, 2000])
def test_b_modes_that_lack_power_are_reported(planck, caplog, name, lmax):
    physics._log_low_b_modes.cache_clear()
    whole = extend_spectra({n: planck.unlensed[n] for n in ("ee", "bb", "pp")}, 5000)
    expected = lens(whole, whole["pp"], lmax=lmax)["bb"][-1]
    for shortfall, least, most in (0, 0, 0.03), (100, 0.01, 0.05):
        cut = {**whole, name: whole[name][: b_mode_ranges(lmax)[name] + 1 - shortfall]}
        assert least < 1 - lens(cut, cut["pp"], lmax=lmax)["bb"][-1] / expected < most
        assert ("B modes" in caplog.text) == bool(shortfall)
    assert f"{name} ends at {len(cut[name]) - 1}." in caplog.text


def test_a_tail_must_be_finite_only_where_it_is_used(small):
    lensed, pp = {"tt": small["tt"][:401]}, small["pp"]
    found = delens(lensed, pp, tail={"tt": with_value(small["tt"], 400, np.nan)})
    np.testing.assert_equal(found, delens(lensed, pp, tail=small))
    with pytest.raises(InputError, match=r"tail\['tt'\] is NaN at ℓ=401"):
        delens(lensed, pp, tail={"tt": with_value(small["tt"], 401, np.nan)})


def test_a_covariance_is_flagged_where_noise_is_amplified(planck):
    with pytest.warns(AccuracyWarning, match="multiplies noise"):
        LensingKernel(50 * planck.unlensed["pp"], 600).delensed_covariance(np.ones(601))


def test_a_kernel_keeps_its_potential_when_the_users_array_changes(small):
    pp = small["pp"].copy()
    kernel = LensingKernel(pp, 50)
    pp *= 2
    np.testing.assert_array_equal(kernel.pp, small["pp"])
