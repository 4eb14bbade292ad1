"""Each conversion has the value that its convention defines, which a round trip cannot show."""

import numpy as np
import pytest

from cobaya_delens.base import units

#: At L=10, where L(L+1) is 110.
POTENTIAL_FACTORS = {
    "phi": 1,
    "phi_dl": 55 / np.pi,
    "kappa": 3025,
    "kappa_dl": 3025 * 55 / np.pi,
    "deflection": 110,
    "deflection_dl": 6050 / np.pi,
    "l4_t2": 1e4 * 2.7255e6**2,
}


def test_the_factors_of_ell():
    found = {name: units.potential_factor(10, name) for name in units.POTENTIAL_CONVENTIONS}
    assert found == pytest.approx(POTENTIAL_FACTORS)
    assert units.to_dl(np.ones(11))[10] == pytest.approx(55 / np.pi)


def test_cobayas_units():
    expected = {"1": 2.7255e6**-2, "muK2": 1.1, "K2": 1.1e-12, "FIRASmuK2": 1, "FIRASK2": 1e-12}
    found = {name: units.from_firas_muk2(name, 1.1) for name in expected}
    assert found == pytest.approx(expected, abs=0, rel=1e-12)
