"""Bands that a user builds by hand."""

import numpy as np
import pytest

from cobaya_delens import Bandpowers, PotentialBandpowers, tophat_windows
from cobaya_delens.bands.bandpowers import join_bandpowers
from cobaya_delens.bands.measured_potential import MeasuredPotential


def test_edges_between_multipoles_keep_those_inside():
    assert list(tophat_windows([29.5], [59.5]).indices) == list(range(30, 60))
    measured = PotentialBandpowers([7.5], [40.5], None, [1e-7], [[1e-18]])
    assert (measured.lmin[0], measured.lmax[0]) == (8, 40)


def test_a_foreground_is_not_scaled_with_the_potential(small):
    bins = {"lmin": [10, 100], "lmax": [99, 400], "ell": None, "covariance": 1e-18 * np.identity(2)}
    model = PotentialBandpowers(values=[1, 1], **bins).bin(small["pp"])
    measured = PotentialBandpowers(values=0.7 * model, foreground=0.2 * model, **bins)
    found = MeasuredPotential(measured, small["pp"]).pp
    assert found[10:401] / small["pp"][10:401] == pytest.approx(0.5)


@pytest.mark.parametrize(("other", "joined"), [("spt", "spt"), (None, "spt"), ("act", None)])
def test_joined_files_keep_the_calibration_convention_that_they_agree_on(other, joined):
    parts = [
        Bandpowers({name: tophat_windows([30], [60])}, [45], [1], [[1]], (), convention)
        for name, convention in (("tt", "spt"), ("ee", other))
    ]
    assert join_bandpowers(parts).polarisation_convention == joined
