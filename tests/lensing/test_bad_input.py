"""The core names the cause of each mistake."""

import tracemalloc

import numpy as np
import pytest

from cobaya_delens import (
    AccuracyWarning,
    InputError,
    LensingKernel,
    delens,
    extend_spectra,
    lens,
)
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
        lens({"bb": small["ee"]}, small["pp"])
    with pytest.warns(AccuracyWarning, match="multiplies noise"):
        delens({"tt": small["tt"]}, 50 * planck.unlensed["pp"], tail=None)


def test_work_past_the_memory_limit_is_refused_before_allocating(planck, monkeypatch):
    long = extend_spectra(planck.unlensed, 45000)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"needs about 2\d.* GB.*limit is 8 GB"):
        delens({"tt": long["tt"]}, long["pp"], tail=long, lmax=40000)
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()
    monkeypatch.setenv("COBAYA_DELENS_MAX_MEMORY_GB", "0.01")
    with pytest.raises(InputError, match=r"limit is 0\.01 GB"):
        LensingKernel(long["pp"], 2000).matrix("tt")
    with pytest.raises(InputError, match=r"limit is 0\.01 GB"):
        delens(planck.lensed, long["pp"], tail=planck.unlensed, smooth=True)
