"""Contours of posteriors, by getdist."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from getdist.gaussian_mixtures import GaussianND
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser


class Gaussian(GaussianND):
    """With grids no finer than each ellipse needs: getdist's own take 3 GB for eight parameters."""

    def marginalizedMixture(self, *arguments: Any, **options: Any) -> Any:
        mixture = super().marginalizedMixture(*arguments, **options)
        if mixture.dim == 2:
            (first, cross), (_, second) = mixture.covs[0]
            width = np.sqrt(max(1 - cross**2 / (first * second), 1e-6))
            points = int(np.clip(50 / width, 160, 1024))
            mixture.density2D = partial(mixture.density2D, num_points=points)
        return mixture


def drawable(latex: str, name: str) -> str:
    """A parameter's latex if it has any that matplotlib can draw, or else its name."""
    try:
        if latex.strip() and (len(name) == 1 or latex not in (name, name.replace("_", r"\ "))):
            MathTextParser("path").parse(f"${latex}$")
            return latex
    except ValueError:
        pass
    return r"\mathrm{" + re.sub(r"[^A-Za-z0-9]", r"\\_", name) + "}"


def triangle(
    posteriors: Sequence[Any],
    names: list[str],
    colours: list[str],
    filled: list[bool],
    limits: Mapping[str, Any],
    legend: list[str] | None = None,
) -> Figure:
    """The 68% and 95% contours of getdist's samples or Gaussians, for each pair of ``names``."""
    from getdist import plots
    from matplotlib import pyplot

    plotter = plots.get_subplot_plotter(subplot_size=max(1.5, 5 / len(names)))
    plotter.settings.legend_fontsize = max(12, 2 * len(names))
    plotter.triangle_plot(
        list(posteriors),
        names,
        filled=filled,
        contour_colors=colours,
        line_args=[{"color": colour} for colour in colours],
        legend_labels=legend or [],
        param_limits=dict(limits),
    )
    figure: Figure = plotter.fig
    figure.draw_without_rendering()
    pyplot.close(figure)
    return figure
