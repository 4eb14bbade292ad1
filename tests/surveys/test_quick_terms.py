"""The one-pass sum of terms, against `lens` on all angles."""

from functools import partial

import numpy as np
import pytest
from support import CAMB_ORDER, error

from cobaya_delens import white_noise
from cobaya_delens.kernels.factors import deflection_power
from cobaya_delens.surveys.delensed_maps import lens_terms, model_filters
from cobaya_delens.surveys.quick_terms import AnchoredLensing

pytestmark = pytest.mark.slow

EXACT = partial(lens_terms, smooth=False)
ELL = np.maximum(np.arange(2501.0), 1)
NOISE = white_noise(2500, noise_t=20, beam=5)


def anchored(planck, noise):
    """Also gives the exact spectra of any potential, and the exact sums that were needed."""
    sky = {name: planck.unlensed[name][:2501] for name in CAMB_ORDER}
    pp, calls = planck.unlensed["pp"][:2501], []
    filters = model_filters(sky, pp, noise, pp[150] * (150 / ELL) ** 4)

    def compute(potential, lensing):
        terms = filters.terms(potential, list(sky))
        return lensing(sky, terms, 1800), deflection_power(terms[-1].pp).sum()

    def accurate(*arguments):
        calls.append(1)
        return EXACT(*arguments)

    return pp, AnchoredLensing(compute, accurate, pp), lambda p: compute(p, EXACT)[0], calls


def test_other_potentials_need_no_exact_sum_and_are_right(planck):
    pp, lensing, exact, calls = anchored(planck, NOISE)
    for other in (0.5 * pp, 1.5 * pp * (ELL / 100) ** 0.2):
        found, expected = lensing(other), exact(other)
        for name in CAMB_ORDER:
            assert error(found, expected, name) < (3e-3 if name == "bb" else 1e-4)
    assert len(calls) == 1


def test_a_gap_in_the_filters_is_noticed(planck):
    noise = {name: np.where(abs(ELL - 1200) < 50, np.inf, c) for name, c in NOISE.items()}
    pp, lensing, exact, _ = anchored(planck, noise)
    found, expected = lensing(1.5 * pp), exact(1.5 * pp)
    assert max(error(found, expected, name) for name in CAMB_ORDER) < 1e-12
