"""The points and error bars of the figures are the numbers of the results."""

from dataclasses import replace

import numpy as np
import pytest
from support import STORED

from cobaya_delens import (
    Bandpowers,
    DelensedBandpowers,
    PotentialBandpowers,
    load_combined,
    plot_combined,
    plot_delensed,
    tophat_windows,
)
from cobaya_delens.plots.potential import plot_potential


def points(axes):
    return axes.containers[0].lines[0].get_ydata().astype(float)


def errors(axes):
    return np.ptp(np.array(axes.containers[0].lines[2][-1].get_segments())[:, :, 1], axis=1) / 2


def test_many_bands_are_averaged_with_their_covariance():
    """140 multipoles make 70 groups. Most are a pair with a correlation of a half."""
    ell = np.arange(100, 240)
    covariance = np.kron(np.identity(70), [[4, 2], [2, 4]])
    bands = Bandpowers({"tt": tophat_windows(ell, ell)}, ell, 10.0 * ell, covariance)
    zeros = np.zeros(140)
    result = DelensedBandpowers(bands, 11.0 * ell, bands.errors, zeros, zeros, zeros, {})
    top = plot_delensed(result).axes[0]
    centres = top.containers[0].lines[0].get_xdata().astype(float)
    assert len(centres) == 70
    assert points(top) == pytest.approx(10 * centres)
    assert np.median(errors(top)) == pytest.approx(np.sqrt(3))
    (lensed,) = [line for line in top.lines if line.get_label() == "lensed"]
    assert lensed.get_ydata() == pytest.approx(11 * centres)


def test_a_combined_result_is_drawn_over_its_residuals_from_the_fiducial():
    stored = load_combined(STORED / "combined_1.npz")
    bands = stored.bands
    higher = replace(bands, values=bands.bin(stored.fiducial) + 4 * bands.errors)
    table = np.array([[100], [50], [150], [1.2e-7], [2e-8]])
    result = replace(stored, bands=higher, measurements={"a": table}, are_bands_means=True)
    top, bottom, *_, potential, _ = plot_combined(result).axes
    rows = bands.rows(next(iter(bands.windows)))
    assert points(top) == pytest.approx(higher.values[rows])
    assert errors(top) == pytest.approx(bands.errors[rows])
    assert points(bottom) == pytest.approx(4)
    assert points(potential) == pytest.approx([1.2])
    assert errors(potential) == pytest.approx([0.2])


def test_a_measured_potential_is_drawn_without_its_foreground():
    measured = PotentialBandpowers([8], [40], None, [1.5e-7], [[1e-16]], foreground=np.r_[2e-8])
    (axes,) = plot_potential({}, measured).axes
    assert points(axes) == pytest.approx([1.3])
    assert errors(axes) == pytest.approx([0.1])
