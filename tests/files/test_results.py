"""What is written of a result is what it holds."""

import io

import numpy as np
import pytest

from cobaya_delens import (
    Bandpowers,
    DelensedBandpowers,
    load_delensed,
    read_bandpowers,
    save_delensed,
    save_sacc,
    tophat_windows,
)
from cobaya_delens.files.results import table_bytes

#: The patches alternate, so a file that lists each in turn has them in this order.
BY_PATCH = [0, 2, 1, 3]


@pytest.fixture
def result():
    first = np.array([100, 110, 200, 210])
    bands = Bandpowers(
        {"tt": tophat_windows(first, first + 50)},
        first + 25,
        [3000, 3100, 5000, 5100],
        np.diag([4.0, 9, 16, 25]) + np.eye(4, k=1) + np.eye(4, k=-1),
        is_delensed=True,
        patches=["north", "south"] * 2,
    )
    zeros = np.zeros(4)
    lensed = bands.values + 7, bands.errors / 2
    return DelensedBandpowers(bands, *lensed, zeros, zeros, zeros, {"tt": np.ones(9)}, "flat", 2)


def test_the_table_has_the_columns_that_it_names(result):
    text = table_bytes(result).decode()
    assert "# spectrum: TT, patch: south\n# ell lensed lensed_error delensed delensed_error" in text
    bands = result.bands
    expected = [bands.ell, result.lensed_values, result.lensed_errors, bands.values, bands.errors]
    assert np.loadtxt(io.StringIO(text)) == pytest.approx(np.transpose(expected)[BY_PATCH])


def test_the_archive_keeps_the_geometry_and_the_order(result, tmp_path):
    save_delensed(tmp_path / "a.npz", result)
    loaded = load_delensed(tmp_path / "a.npz")
    assert (loaded.sky, loaded.order) == ("flat", 2)


def test_sacc_reorders_the_covariance_with_the_bands(result, tmp_path):
    pytest.importorskip("sacc")
    save_sacc(tmp_path / "a.fits", result)
    found = read_bandpowers(tmp_path / "a.fits")
    assert found.values == pytest.approx(result.bands.values[BY_PATCH])
    assert found.covariance == pytest.approx(result.bands.covariance[np.ix_(BY_PATCH, BY_PATCH)])
