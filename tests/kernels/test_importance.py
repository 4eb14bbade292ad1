"""Where ``smooth=True`` may be less careful, and where it may not."""

import numpy as np
import pytest

from cobaya_delens.kernels.importance import importance_of_multipoles

LMAX, ELL = 639, np.arange(1280)


def importance(tt):
    rows = np.zeros((4, len(ELL)))
    rows[0] = tt
    return importance_of_multipoles(rows, LMAX)


def test_above_lmax_it_falls_as_the_spectrum_does():
    found = importance(np.where(ELL < 960, 1, 1e-3))
    np.testing.assert_allclose(found, np.where(ELL < 960, 0.8, 0.8e-3))


@pytest.mark.parametrize(
    ("spectrum", "factor"),
    [
        (np.where(ELL < 320, 1000, 1), 100),
        (np.where(ELL < 960, 1, 1000), 100),
        (np.where(ELL < 320, 1, 1000), 1),
        (np.where(ELL < 320, 9, 1), 1),
        (1 + 0.25 * (-1) ** ELL, 1.5),
    ],
    ids=["drop below", "rise above", "rise below", "small drop", "ripple"],
)
def test_it_grows_with_ripples_and_where_power_moves_to_a_weak_part(spectrum, factor):
    assert importance(spectrum)[LMAX] == pytest.approx(0.8 * factor)
