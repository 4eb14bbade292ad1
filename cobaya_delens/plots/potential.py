"""The lensing potential's posterior, over measured bandpowers."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..bands.bandpowers import PotentialBandpowers
from ..runs.potential_chain import PotentialPosterior
from .common import BLUE, GREEN, GREY, ORANGE, PP_LABEL, PP_UNIT, plain_text


def plot_potential(
    posteriors: Mapping[str, PotentialPosterior], measured: PotentialBandpowers | None = None
) -> Figure:
    """Each chain's median with its central 68% and 95%, and dots at its nodes, by label."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    handles = []
    labels = list(map(plain_text, posteriors))
    for posterior, colour in zip(posteriors.values(), cycle((BLUE, ORANGE, GREEN, GREY))):
        lowest, low, median, high, highest = posterior.quantiles / PP_UNIT
        axes.fill_between(posterior.ell, lowest, highest, color=colour, alpha=0.15, linewidth=0)
        axes.fill_between(posterior.ell, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(posterior.ell, median, color=colour)
        axes.plot(posterior.nodes, posterior.at_nodes[2] / PP_UNIT, "o", color=colour, markersize=4)
        handles.append(Line2D([], [], color=colour, marker="o", markersize=4))
    if measured is not None:
        centres = measured.centres
        widths = np.abs([centres - measured.lmin, measured.lmax - centres])
        values = measured.debiased_values / PP_UNIT
        errors = measured.errors / PP_UNIT
        axes.errorbar(centres, values, errors, widths, "s", color="k", markersize=3, linewidth=0.8)
        handles.append(Line2D([], [], color="k", marker="s", markersize=3, linestyle=""))
        labels.append("measured")
    axes.set(
        xscale="log",
        xlabel="$L$",
        ylabel=PP_LABEL,
        ylim=(0, None),
    )
    axes.legend(handles, labels, title="median, 68% and 95%", loc="upper right")
    return figure
