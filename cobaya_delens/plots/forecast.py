"""The figures of a forecast: its contours, and its spectra beside their noise."""

import re
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from ..base.types import LMIN
from ..base.units import potential_factor, to_dl
from ..components.fisher import FisherForecast
from ..components.forecast import Forecast
from ..surveys.fisher import bounded_covariance, marginal_errors
from .common import BLUE, ELL, GREEN, GREY, ORANGE, dl_label

_COLOURS = {"lensed": ORANGE, "delensed": BLUE, "unlensed": GREEN}


def triangle_figure(result: FisherForecast, labels: Mapping[str, str]) -> Figure:
    """The 68% and 95% contours of each case, by getdist."""
    import matplotlib

    matplotlib.use("agg")  # getdist draws through pyplot, which would look for a display
    from getdist import plots
    from getdist.gaussian_mixtures import GaussianND
    from matplotlib import pyplot

    names = result.space.names
    # getdist gives meanings to characters of a name, so the names here are plain ones.
    plain = [f"p{index}" for index in range(len(names))]
    texts = [_drawable(labels.get(name) or "", name) for name in names]
    gaussians = [
        GaussianND(
            result.centre, bounded_covariance(matrix, result.space), names=plain, labels=texts
        )
        for matrix in result.matrices.values()
    ]
    plotter = plots.get_subplot_plotter(subplot_size=max(1.5, 5 / len(names)))
    plotter.settings.legend_fontsize = max(12, 2 * len(names))
    colours = [_COLOURS[case] for case in result.matrices]
    plotter.triangle_plot(
        gaussians,
        plain,
        filled=[case == "delensed" for case in result.matrices],
        contour_colors=colours,
        line_args=[{"color": colour} for colour in colours],
        legend_labels=list(result.matrices),
        param_limits=dict(zip(plain, _limits(result), strict=True)),
    )
    figure: Figure = plotter.fig
    figure.draw_without_rendering()
    pyplot.close(figure)
    return figure


def _limits(result: FisherForecast) -> list[tuple[float, float]]:
    """Room for each case that measures the parameter, within the prior."""
    errors = np.array([marginal_errors(matrix) for matrix in result.matrices.values()])
    widest = np.where(np.isfinite(errors), errors, 0).max(axis=0)
    reach = 3.5 * np.where(widest > 0, widest, np.sqrt(result.space.variances))
    low, high = np.clip([result.centre - reach, result.centre + reach], *result.space.bounds.T)
    return list(zip(low, high, strict=True))


def _drawable(latex: str, name: str) -> str:
    """A parameter's latex if it has any that matplotlib can draw, or else its name."""
    try:
        if latex.strip() and latex not in (name, name.replace("_", r"\ ")):
            MathTextParser("path").parse(f"${latex}$")
            return latex
    except ValueError:
        pass
    return r"\mathrm{" + re.sub(r"[^A-Za-z0-9]", r"\\_", name) + "}"


def spectra_figure(forecast: Forecast) -> Figure:
    """Each case's mock with the maps' noise, and the potential with the reconstruction's."""
    mocks = {case: forecast.mock(case) for case in _COLOURS}
    names = [name for name in ("tt", "ee", "bb") if name in forecast.limits]
    figure = Figure(figsize=(4.2 * (len(names) + 1), 4), layout="constrained")
    *panels, last = figure.subplots(1, len(names) + 1, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        first, top = forecast.limits[name]
        ell = np.arange(first, top + 1)
        for case, mock in mocks.items():
            if mock[name][ell].max() > 1e-9 * mocks["lensed"][name][ell].max():
                axes.semilogy(ell, to_dl(mock[name])[ell], color=_COLOURS[case], lw=1, label=case)
        noise = to_dl(np.nan_to_num(forecast.survey.noise[name], posinf=0))[ell]
        axes.semilogy(ell, noise, "--", color=GREY, label="noise")
        signal = to_dl(mocks["lensed"][name])[ell]
        axes.set(xlabel=ELL, ylabel=dl_label(name), xlim=(0, top))
        if signal.min() > 0:
            lowest = min(signal.min() / 30, noise.max() / 10 or np.inf)
            axes.set_ylim(lowest, 3 * max(signal.max(), noise.min()))
        axes.legend(frameon=False)

    pp, maps = mocks["lensed"]["pp"], forecast.theory.maps["delensed"]
    top = min(max(last for _, last in forecast.limits.values()), len(pp) - 1)
    ell = np.arange(LMIN, top + 1)
    factor = potential_factor(ell, "kappa")
    last.loglog(ell, pp[ell] * factor, color=ORANGE, label="potential")
    last.loglog(ell, maps.residual(pp)[ell] * factor, color=BLUE, label="left after delensing")
    if (curve := maps.reconstruction()) is not None:
        shown = curve[LMIN : top + 1] * factor[: len(curve) - LMIN]
        last.loglog(ell[: len(shown)], shown, "--", color=GREY, label="reconstruction noise")
    last.set(xlabel="$L$", ylabel=r"$C_L^{\kappa\kappa}$", xlim=(LMIN, top), ylim=(1e-9, 1e-5))
    last.legend(frameon=False, loc="upper left")
    return figure
