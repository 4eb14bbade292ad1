"""The figures of delensed bands."""

from dataclasses import replace

import numpy as np
import pytest

from cobaya_delens import plot_delensed
from cobaya_delens.bands.bandpowers import Bandpowers, tophat_windows
from cobaya_delens.bands.delensed_bands import delens_bandpowers
from cobaya_delens.base.units import to_dl
from cobaya_delens.plots.bandpowers import bandpower_figure, overlay_figure

FIRST = np.arange(100, 500, 50)


def means(spectra, name):
    return to_dl(spectra[name])[100:500].reshape(-1, 50).mean(axis=1)


@pytest.fixture
def results(planck):
    model = {name: values[:1201] for name, values in planck.unlensed.items()}

    def result(*names):
        windows = dict.fromkeys(names, tophat_windows(FIRST, FIRST + 49))
        values = np.concatenate([1.01 * means(planck.lensed, name) for name in names])
        data = Bandpowers(windows, np.tile(FIRST + 24.5, 2), values, np.diag((values / 50) ** 2))
        return delens_bandpowers(data, model["pp"], tail=model)

    return [result("tt", "ee"), result("te", "tt")]


def test_the_figures_show_each_band_less_the_model_in_sigma(results, planck):
    for figure, shown in (
        (bandpower_figure(results[0]), results[:1]),
        (overlay_figure({"_a": results[0], "b": results[1]}), results),
    ):
        columns = len(figure.axes) // 2
        assert columns == 1 + len(shown)
        top, bottom = figure.axes[0], figure.axes[columns]
        assert top.get_yscale() == "asinh"
        for result in shown:
            bands, rows = result.bands, result.bands.rows("tt")
            pulls = (bands.values[rows] - means(planck.unlensed, "tt")) / bands.errors[rows]
            drawn = [line.get_ydata() for line in bottom.lines if len(line.get_ydata()) == 8]
            assert any(np.allclose(values, pulls) for values in drawn)
    assert {"_a", "b"} <= {text.get_text().strip() for text in figure.legends[0].get_texts()}
    without = overlay_figure({"a": replace(results[0], order=2)})
    assert "lensed" in without.axes[2].get_ylabel()


def test_te_is_on_a_linear_axis(results):
    figure = plot_delensed(results[1])
    assert [axes.get_yscale() for axes in figure.axes[:2]] == ["asinh", "linear"]
