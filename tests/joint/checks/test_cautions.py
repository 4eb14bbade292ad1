"""What a combined result says about itself is true."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import STORED, run

import cobaya_delens as cd
from cobaya_delens.bands.bandpowers import select_bands
from cobaya_delens.forecast.mock import mock_bandpowers
from cobaya_delens.maps.survey import Survey


def b_modes(mocks, lmin, lmax, width, seed):
    survey = Survey.white(lmax, 3, 8, None).measuring({"bb": (lmin, lmax)}, 0.02)
    return mock_bandpowers(survey, mocks.lensed, width, seed)


def test_the_summary_says_what_its_errors_hold_fixed(combined):
    assert any("unlensed spectra are held fixed" in line for line in combined.summary())


def test_b_modes_are_compared_whatever_else_the_job_has(mocks):
    one, other = b_modes(mocks, 100, 1699, 200, 1), b_modes(mocks, 500, 1699, 400, 2)
    other = replace(other, values=other.values + 10 * other.errors)
    pair, found = {"one": {"file": one}, "other": {"file": other}}, []
    for more in ({}, {"ee": {"file": select_bands(mocks.bands(30, 1899, 50, 8, 3), ["ee"], 0, 0)}}):
        with pytest.warns(cd.AccuracyWarning, match="one and other disagree") as caught:
            cd.combine(mocks.job(spectra={**pair, **more}))
        found.append(re.search(r"χ² = (\S+) for (\d+) ", str(caught[0].message)).groups())
    assert found[0][1] == found[1][1] == "3"
    assert float(found[1][0]) == pytest.approx(float(found[0][0]), rel=0.02)


def test_a_comparison_with_no_freedom_is_not_called_passed(mocks):
    potentials = {name: {"file": mocks.potential(seed)} for seed, name in enumerate("ab")}
    job = {"spectra": {"one": {"file": mocks.bands(30, 629, 50, 30, 1)}}, "potential": potentials}
    (line,) = [line for line in cd.combine({**job, "nodes": []}).cautions() if "overlap" in line]
    assert "not tested" in line
    assert "probability" not in line


def test_negative_bands_are_traced_to_their_data_set(mocks):
    job, faint = mocks.job(), b_modes(mocks, 100, 1299, 200, None)
    # No band is 3 sigma low by itself.
    job["spectra"]["faint"] = {"file": replace(faint, values=faint.values - 2.2 * faint.errors)}
    result = cd.combine(job)
    assert (result.bands.values / result.bands.errors)[result.bands.rows("bb")].min() > -3
    (line,) = [line for line in result.cautions() if "negative" in line]
    assert line.startswith("The BB bands")
    assert "They come from faint," in line


def test_the_bands_of_release_1_2_ask_to_be_made_again(tmp_path):
    old = cd.load_combined(STORED / "combined_1.npz")
    conversions = [
        cd.plot_combined,
        lambda result: cd.plot_delensed({"old": result}),
        lambda result: cd.save_sacc(tmp_path / "old.fits", result),
        lambda result: cd.save_combined(tmp_path / "old.npz", result),
    ]
    for convert in conversions:
        with pytest.warns(cd.AccuracyWarning, match="Make them again"):
            convert(old)
    assert "Make them again" in cd.load_combined(tmp_path / "old.npz").cautions()[0]
    done = run("cobaya-delens", "plot", STORED / "combined_1.npz", "-qo", tmp_path / "old.png")
    assert "Make them again" in done.stderr


def test_new_bands_do_not(combined, tmp_path):
    cd.save_combined(tmp_path / "new.npz", combined)
    stored = cd.load_combined(tmp_path / "new.npz")
    assert stored.cautions() == combined.cautions()
    assert stored.fiducial_measurements["lensing"] == pytest.approx(
        combined.fiducial_measurements["lensing"], abs=0
    )


def test_results_have_a_short_repr(combined, mocks, planck):
    delensed = cd.load_delensed(STORED / "format_1.npz")
    for each in (combined, combined.bands, mocks.potential(None), delensed, planck):
        assert repr(each).startswith(f"<{type(each).__name__}: ")
        assert len(repr(each)) < 130


def test_the_figure_shows_the_bands_with_their_widths(combined, mocks):
    noisy = np.where(combined.bands.ell > 1700, 1e4, 1)
    bands = replace(combined.bands, covariance=combined.bands.covariance * np.outer(noisy, noisy))
    figure = cd.plot_combined(replace(combined, bands=bands))
    for axes, name in zip(figure.axes[::2], bands.windows, strict=False):
        rows = np.r_[bands.rows(name)][bands.ell[bands.rows(name)] < 1700]
        points, _, (widths, _) = axes.containers[0]
        assert np.array(points.get_ydata(), dtype=float) == pytest.approx(bands.values[rows])
        ends = np.array(widths.get_segments())[:, :, 0]
        assert ends == pytest.approx(combined.edges[rows] + [-0.5, 0.5])
        assert "not shown: 4 noisy bands" in axes.get_title("right")
    assert figure.axes[2].get_yscale() == "linear"
    measured = mocks.potential(None)
    ratios = np.array(figure.axes[7].containers[0][0].get_ydata(), dtype=float)
    assert ratios == pytest.approx(measured.values / measured.bin(combined.fiducial["pp"]))
    with pytest.raises(cd.InputError, match="result of combine"):
        cd.plot_combined("joint.npz")
