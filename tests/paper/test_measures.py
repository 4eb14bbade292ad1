"""What the table of `calibrate` measures, on spectra that are constants."""

import numpy as np
import pytest

from cobaya_delens import Sky
from cobaya_delens.paper.calibration import LMAX, Calibration


def constant(**values):
    return {name: np.full(LMAX + 1, float(value)) for name, value in values.items()}


LENSED = constant(tt=10, te=3, ee=5, bb=2)
UNLENSED = constant(tt=9, te=1, ee=4, bb=0)
RUN = Calibration("toy", Sky(LENSED, UNLENSED), {}, {}, {}, {"full": [LENSED, UNLENSED]})


@pytest.mark.parametrize(("name", "size"), [("tt", 1 / 9), ("te", 1 / 3), ("ee", 1 / 4), ("bb", 1)])
def test_differences_are_scaled_by_the_unlensed_spectra_and_by_lensed_bb(name, size):
    assert RUN.largest(LENSED, UNLENSED, name, 2, LMAX) == pytest.approx(size)


@pytest.mark.parametrize(("name", "term"), [("tt", -1), ("te", -2), ("plus", -3), ("minus", 1)])
def test_a_term_of_the_series_is_what_one_more_order_adds(name, term):
    assert RUN.term("full", 1, name) == pytest.approx(term)
