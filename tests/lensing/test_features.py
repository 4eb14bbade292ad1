"""``smooth=True`` on input that is not smooth, against all angles."""

import numpy as np
import pytest
from support import CAMB_ORDER, error

from cobaya_delens import LensingKernel, delens, lens
from cobaya_delens.kernels import adaptive
from cobaya_delens.lensing import iterative, smooth

LMAX, ELL = 1000, np.arange(1801)
FEATURES = {
    **{f"ripple {p}": 1 + 0.05 * np.sin(2 * np.pi * ELL / p) for p in (2.1, 7, 15, 44, 70, 130)},
    "faint ripple": 1 + 5e-4 * np.sin(2 * np.pi * ELL / 30),
    "chirp": 1 + 0.1 * np.sin(100 * np.log(ELL + 1)),
    "spike": 1 + 30.0 * (ELL == 700),
    "low spike": 1 + 100.0 * (ELL == 9),
    "spike in the tail": 1 + 30.0 * (ELL == LMAX + 20),
    "step": 1 + 0.3 * (ELL > 400),
    "step at lmax": 1 + 0.05 * (ELL > LMAX),
    "cut": 1.0 * (ELL < LMAX + 150),
    "noise": np.random.default_rng(0).uniform(0.7, 1.3, len(ELL)),
}


def with_feature(planck, factor, names):
    return {
        name: planck.unlensed[name][: len(ELL)] * (factor if name in names else 1)
        for name in (*CAMB_ORDER, "pp")
    }


@pytest.mark.slow
@pytest.mark.parametrize("sky", ["full", "flat"])
@pytest.mark.parametrize("names", [CAMB_ORDER, ("pp",)], ids=["spectra", "pp"])
@pytest.mark.parametrize("feature", FEATURES)
def test_any_input_comes_within_1e_4_of_all_angles(planck, feature, names, sky):
    unlensed = with_feature(planck, FEATURES[feature], names)
    pp, options = unlensed["pp"], {"lmax": LMAX, "sky": sky}
    exact = lens(unlensed, pp, **options)
    forward = lens(unlensed, pp, smooth=True, **options)
    back = delens(exact, pp, tail=unlensed, smooth=True, **options)
    growth = LensingKernel(pp, **options).noise_amplification()
    scale = {name: growth * exact[name] for name in CAMB_ORDER}
    for name in ("tt", "ee", "te"):
        assert error(forward, exact, name) < 1e-4
        assert error(back, unlensed, name, scale=scale) < 1e-4


@pytest.fixture
def choices(monkeypatch):
    """Every choice of angles that is made."""
    made, choose = [], adaptive.choose

    def recording(*arguments):
        made.append(choose(*arguments))
        return made[-1]

    monkeypatch.setattr(adaptive, "choose", recording)
    monkeypatch.setattr(smooth, "choose", recording)
    return made


def test_the_angle_grows_with_the_need(planck, choices):
    for size, period in (0, 1), (0.1, 60), (0.1, 25), (0.1, 10), (0.9, 2.5):
        unlensed = with_feature(planck, 1 + size * np.sin(2 * np.pi * ELL / period), CAMB_ORDER)
        lens(unlensed, unlensed["pp"], lmax=LMAX, smooth=True)
    rungs = [np.flatnonzero(choice)[-1] for choice in choices]
    assert rungs[0] == 0
    assert np.all(np.diff(rungs) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("is_inverse", [False, True])
def test_nothing_jumps_where_the_choice_changes(planck, choices, is_inverse):
    sizes, errors = np.linspace(0, 8e-3, 81), []
    base, ripple = (with_feature(planck, f, CAMB_ORDER) for f in (1, np.sin(ELL / 7)))
    pp = base["pp"]
    lensed, lensed_ripple = (lens(spectra, pp, lmax=LMAX) for spectra in (base, ripple))
    for size in sizes:
        unlensed = {name: base[name] + size * ripple[name] for name in CAMB_ORDER}
        exact = {name: lensed[name] + size * lensed_ripple[name] for name in CAMB_ORDER}
        if is_inverse:
            found, exact = delens(exact, pp, tail=unlensed, smooth=True), unlensed
        else:
            found = lens(unlensed, pp, lmax=LMAX, smooth=True)
        errors.append(found["ee"][2:] / exact["ee"][2 : LMAX + 1] - 1)
    assert any(0 < choice[0] < 1 for choice in choices)
    assert choices[-1][0] == 0
    # A switch would make the whole change in one step.
    steps = np.abs(np.diff(errors, axis=0)).max(axis=1)
    assert steps.max() < 0.35 * np.abs(errors[-1] - errors[0]).max()


def test_a_solve_that_fails_is_done_on_all_angles(planck, monkeypatch):
    unlensed = with_feature(planck, FEATURES["ripple 44"], CAMB_ORDER)
    lensed = lens(unlensed, unlensed["pp"], lmax=500)
    monkeypatch.setattr(iterative, "_MOST_STEPS", 0)
    found = delens(lensed, unlensed["pp"], tail=unlensed, smooth=True)
    assert error(found, unlensed, "tt") < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [CAMB_ORDER, ("te",), ("ee",)])
def test_noisy_data_that_start_late_and_cross_zero(small, names):
    scatter = np.random.default_rng(0).normal(1, 2, 501) * (np.arange(501) >= 30)
    data = {name: small[name][:501] * scatter for name in names}
    quick, exact = (delens(data, small["pp"], tail=small, smooth=s) for s in (True, False))
    assert max(error(quick, exact, name, scale=small) for name in set(names) - {"bb"}) < 1e-4
