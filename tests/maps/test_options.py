"""Options of a survey or of a residual potential that are given only in part."""

import numpy as np
import pytest

from cobaya_delens import InputError, residual_potential
from cobaya_delens.maps.cases import noise_curve
from cobaya_delens.maps.survey import Survey


@pytest.mark.parametrize(("lmin", "of_t"), [({"t": 100}, 100), (None, 30)])
def test_a_field_without_an_lmin_keeps_the_default(lmin, of_t):
    ranges = Survey.from_options({"noise_t": 1, "beam": 1.4, "lmin": lmin}).tracer.ranges
    assert ranges == {"t": (of_t, 3000), "e": (30, 3000), "b": (30, 3000)}


def test_zeros_after_a_reconstruction_noise_are_not_perfect_delensing(toy):
    pp, is_given = toy[1], np.arange(701) <= 500
    with pytest.raises(InputError, match="padded with zeros from L=501"):
        noise_curve(list(1e-7 * is_given), None, "kappa")
    with pytest.raises(InputError, match="padded with zeros from L=501"):
        residual_potential(pp, noise=pp * is_given)
    cut = pp * is_given
    assert residual_potential(cut, noise=cut) == pytest.approx(cut / 2, rel=1e-12, abs=0)


def test_a_list_with_the_noise_of_kappa_cannot_pass_as_that_of_phi():
    with pytest.raises(InputError, match="ℓ factors"):
        noise_curve([1e-7] * 500, None, "phi")
