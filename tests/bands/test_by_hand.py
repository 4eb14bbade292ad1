"""Small cases whose answers are written out, or found by changing the input and trying again."""

from dataclasses import replace

import numpy as np
import pytest

from cobaya_delens import (
    Bandpowers,
    InputError,
    PotentialBandpowers,
    delens_bandpowers,
    lens,
    tophat_windows,
)
from cobaya_delens.bands.bandpowers import LinearResponse, select_bands
from cobaya_delens.bands.calibration import divisors
from cobaya_delens.bands.covariance import Whitening
from cobaya_delens.bands.windows import aberrated

COVARIANCE = np.array([[4.0, 2, 1], [2, 5, -1], [1, -1, 3]])
FIRST = np.array([100, 200, 300])


def test_whitening_is_the_inverse_root_of_the_covariance():
    whiten = Whitening(COVARIANCE, "the bands")
    matrix = whiten(np.identity(3))
    assert matrix @ COVARIANCE @ matrix.T == pytest.approx(np.identity(3))
    assert whiten.transposed(np.identity(3)) == pytest.approx(matrix.T)
    assert whiten.solve(COVARIANCE) == pytest.approx(np.identity(3))
    assert whiten.log_determinant == pytest.approx(np.log(np.linalg.det(COVARIANCE)))


@pytest.mark.parametrize("entry", [9.0, np.nan, np.inf])
def test_a_covariance_without_a_root_is_refused(entry):
    covariance = COVARIANCE.copy()
    covariance[2, 0] = covariance[0, 2] = entry
    with pytest.raises(InputError, match="of the bands is not positive definite"):
        Whitening(covariance, "the bands")


def test_a_cut_takes_hartlaps_factor_for_the_bands_that_are_left():
    """With 11 simulations, it is 6/10 for three bands and 7/10 for two."""
    windows = {"tt": tophat_windows(FIRST, FIRST + 99)}
    bands = Bandpowers(windows, FIRST + 49.5, np.ones(3), COVARIANCE / 0.6, simulations=11)
    assert select_bands(bands, None, None, 260).covariance == pytest.approx(
        COVARIANCE[:2, :2] / 0.7
    )


def test_aberration_scales_a_power_law_by_its_index():
    windows = tophat_windows([100, 200], [199, 299])
    cl = np.maximum(np.arange(300.0), 1) ** -2
    ratio = (aberrated(windows, 1e-3) @ cl) / (windows @ cl)
    assert ratio - 1 == pytest.approx(2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("convention", "expected"), [("act", [4, 12, 36, 36]), ("spt", [4, 6, 9, 9])]
)
def test_each_convention_divides_by_its_own_powers(convention, expected):
    windows = dict.fromkeys(("tt", "te", "ee", "bb"), tophat_windows([30], [60]))
    bands = Bandpowers(windows, [45] * 4, np.ones(4), np.identity(4))
    assert divisors(bands, 2, 3, convention) == pytest.approx(expected)


def test_a_band_of_the_potential_is_its_mean_or_its_value_at_one_l():
    ell = np.maximum(np.arange(50.0), 1)
    pp = ell**2 * 2 * np.pi / (ell * (ell + 1)) ** 2  # its tabulated form is L²
    means = PotentialBandpowers([2, 10], [4, 11], None, [1, 1], np.identity(2))
    assert means.bin(pp) == pytest.approx([29 / 3, 110.5])
    assert replace(means, ell=[3, 10.25]).bin(pp) == pytest.approx([9, 105.25])
    response = LinearResponse({"tt": np.array([[0, 0, 2.0], [0, 0, 3]])}, np.array([1.0, 2]))
    found = replace(means, response=response).bin(pp, {"tt": np.full(3, 10.0)})
    assert found == pytest.approx([29 / 3 + 19, 110.5 + 28])


@pytest.fixture(scope="module")
def model(planck):
    return {name: planck.unlensed[name][:1501] for name in ("tt", "pp")}


@pytest.fixture(scope="module")
def data(model):
    windows = tophat_windows(FIRST, FIRST + 99)
    values = windows @ lens(model, model["pp"], lmax=399)["tt"]
    return Bandpowers({"tt": windows}, FIRST + 49.5, values, COVARIANCE)


def test_the_tail_shift_is_what_five_percent_more_power_outside_the_data_does(data, model):
    result = delens_bandpowers(data, model["pp"], tail=model)
    higher = 1.05 * model["tt"]
    higher[100:400] = model["tt"][100:400]
    moved = delens_bandpowers(data, model["pp"], tail={"tt": higher})
    assert result.tail_shift == pytest.approx(moved.bands.values - result.bands.values, rel=1e-3)


def test_the_error_of_one_band_of_the_potential_moves_all_bands_together(data, model):
    shape = PotentialBandpowers([8], [400], None, [1], [[1]])
    value = shape.bin(model["pp"])

    def delensed(factor, error):
        measured = replace(shape, values=factor * value, covariance=[(error * value) ** 2])
        return delens_bandpowers(data, model["pp"], tail=model, measured=measured).bands

    change = (delensed(1.05, 1e-6).values - delensed(0.95, 1e-6).values) / 2
    added = delensed(1, 0.05).covariance - delensed(1, 1e-6).covariance
    assert added == pytest.approx(np.outer(change, change), rel=0.02)
