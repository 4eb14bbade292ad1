"""``smooth=True`` on input that is not smooth, against the plain sum over all angles."""

import numpy as np
import pytest
from plain_sum import plain_lens
from support import CAMB_ORDER, error

from cobaya_delens import LensingKernel, delens, lens

pytestmark = pytest.mark.filterwarnings("ignore:.*(carries power down|multiplies noise)")

LMAX, ELL = 1000, np.arange(1801)
FEATURES = {
    **{f"ripple {p}": 1 + 0.05 * np.sin(2 * np.pi * ELL / p) for p in (2.1, 7, 15, 44, 70, 130)},
    "faint ripple": 1 + 5e-4 * np.sin(2 * np.pi * ELL / 30),
    "chirp": 1 + 0.1 * np.sin(100 * np.log(ELL + 1)),
    "spike": 1 + 30.0 * (ELL == 700),
    "low spike": 1 + 100.0 * (ELL == 9),
    "spike in the tail": 1 + 30.0 * (ELL == LMAX + 20),
    "tall spike in the tail": 1 + 1000.0 * (ELL == LMAX + 200),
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
@pytest.mark.parametrize("amplitude", [1, 12])
@pytest.mark.parametrize("names", [CAMB_ORDER, ("pp",)], ids=["spectra", "pp"])
@pytest.mark.parametrize("feature", FEATURES)
def test_any_input_comes_within_1e_4_of_all_angles(planck, feature, names, amplitude):
    """Twelve times the potential damps these inputs as twice the potential does at ℓ=4000."""
    unlensed = with_feature(planck, FEATURES[feature], names)
    pp = amplitude * unlensed["pp"]
    exact = plain_lens(unlensed, pp, LMAX)
    forward = lens(unlensed, pp, lmax=LMAX, smooth=True)
    back = delens(exact, pp, tail=unlensed, smooth=True)
    growth = LensingKernel(pp, LMAX).noise_amplification()
    scale = {name: growth * exact[name] for name in CAMB_ORDER}
    for name, limit in {"tt": 1e-4, "ee": 1e-4, "te": 1e-4, "bb": 3e-3}.items():
        assert error(forward, exact, name) < limit
        assert error(back, unlensed, name, scale=scale) < limit


@pytest.mark.parametrize(
    "factor",
    [np.random.default_rng(0).exponential(1, len(ELL)), 1 + 0.95 * (-1) ** ELL],
    ids=["one mode at each l", "every other l"],
)
def test_deep_ripples_come_within_1e_4_wherever_fewer_columns_would_do_for_smooth(planck, factor):
    unlensed = with_feature(planck, factor, CAMB_ORDER)
    for amplitude in np.linspace(4, 14, 21):
        pp = amplitude * unlensed["pp"]
        exact, found = (lens(unlensed, pp, lmax=LMAX, smooth=smooth) for smooth in (False, True))
        assert max(error(found, exact, name) for name in ("tt", "ee", "te")) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("is_inverse", [False, True])
def test_nothing_jumps_as_the_potential_needs_more_columns(planck, is_inverse):
    unlensed, errors = with_feature(planck, FEATURES["ripple 44"], CAMB_ORDER), []
    for amplitude in np.linspace(4, 20, 200):
        pp = amplitude * unlensed["pp"]
        exact = lens(unlensed, pp, lmax=LMAX)
        if is_inverse:
            found, exact = delens(exact, pp, tail=unlensed, smooth=True), unlensed
        else:
            found = lens(unlensed, pp, lmax=LMAX, smooth=True)
        growth = LensingKernel(pp, LMAX).noise_amplification()[2:] ** is_inverse
        errors.append((found["ee"][2:] / exact["ee"][2 : LMAX + 1] - 1) / growth)
    sizes, steps = np.abs(errors).max(axis=1), np.abs(np.diff(errors, axis=0)).max(axis=1)
    peaks = np.maximum.accumulate(sizes)
    assert (peaks / sizes).max() > 3, "the second group of columns should have come in"
    # A switch would make the whole change in one step.
    assert steps.max() < 0.35 * sizes.max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [CAMB_ORDER, ("te",), ("ee",)])
def test_noisy_data_that_start_late_and_cross_zero(small, names):
    scatter = np.random.default_rng(0).normal(1, 2, 501) * (np.arange(501) >= 30)
    data = {name: small[name][:501] * scatter for name in names}
    quick, exact = (delens(data, small["pp"], tail=small, smooth=s) for s in (True, False))
    assert max(error(quick, exact, name, scale=small) for name in set(names) - {"bb"}) < 1e-4
