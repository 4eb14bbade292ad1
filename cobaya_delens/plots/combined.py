"""The figure of combined, unlensed spectra, and of the potential over its measurements."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..bands.delensed_bands import DelensedBandpowers
from ..base.types import LMIN
from ..base.units import potential_factor
from ..joint.result import CombinedSpectra
from .bandpowers import draw_spectrum
from .common import BLUE, GREEN, GREY, ORANGE, PP_LABEL, PP_UNIT, plain_text


def as_delensed(result: CombinedSpectra) -> DelensedBandpowers:
    """The common bands over the fiducial, in the form that the figures of one data set take."""
    bands, fiducial = result.bands, dict(result.fiducial)
    zeros, pp = np.zeros(len(bands.values)), fiducial.pop("pp")
    return DelensedBandpowers(bands, bands.values, bands.errors, zeros, zeros, pp, fiducial)


def combined_figure(result: CombinedSpectra) -> Figure:
    """A panel for each spectrum and one for the potential, each above its residuals."""
    count = len(result.bands.windows) + 1
    rows = -(-count // 2)
    figure = Figure(figsize=(11, 4.3 * rows), layout="constrained")
    cells, panels = figure.add_gridspec(2 * rows, 2, height_ratios=(2.6, 1) * rows), []
    for row, column in (divmod(index, 2) for index in range(count)):
        top = figure.add_subplot(cells[2 * row, column])
        top.tick_params(labelbottom=False)
        panels.append((top, figure.add_subplot(cells[2 * row + 1, column], sharex=top)))
    names = [key.rpartition(" ")[0] for key in result.fit if key.endswith(" spectra")]
    shown = {" + ".join(names): as_delensed(result)}
    for name, (top, bottom) in zip(result.bands.windows, panels, strict=False):
        draw_spectrum(top, bottom, name, shown, with_lensed=False)
    panels[0][0].legend(frameon=False, loc="lower left")
    _draw_potential(*panels[-1], result)
    return figure


def _draw_potential(top: Any, bottom: Any, result: CombinedSpectra) -> None:
    pp, errors = result.potential()
    ends = [max(result.nodes, default=2000), *(m[2].max() for m in result.measurements.values())]
    ell = np.arange(LMIN, min(int(max(*ends, 1000)) + 1, len(pp)))
    model = (
        result.fiducial["pp"] * potential_factor(np.arange(len(pp)), "deflection_dl")
    ) / PP_UNIT
    ratio, spread = pp[ell] / result.fiducial["pp"][ell], np.exp(errors[ell])
    for axes, scale in (top, model[ell]), (bottom, np.ones(len(ell))):
        band = scale * ratio / spread, scale * ratio * spread
        axes.fill_between(ell, *band, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(ell, scale * ratio, color=BLUE, linewidth=1.2, label="fit, with its 1σ range")
        axes.plot(ell, scale, color="black", linewidth=0.6, label="fiducial")
    styles = zip(cycle((ORANGE, GREEN, GREY)), cycle("s^D"), result.measurements.items())
    for colour, marker, (name, (centres, _, _, values, bars)) in styles:
        style = {"fmt": marker, "color": colour, "markersize": 3, "linewidth": 0.8}
        at_centres = np.interp(centres, np.arange(len(model)), model) * PP_UNIT
        top.errorbar(centres, values / PP_UNIT, bars / PP_UNIT, label=plain_text(name), **style)
        bottom.errorbar(centres, values / at_centres, bars / at_centres, **style)
    top.set(ylabel=PP_LABEL, ylim=(0, 1.6 * model.max()))
    top.legend(frameon=False, loc="upper right")
    bottom.set(xscale="log", xlabel="$L$", xlim=(min([10, *result.nodes]), ell[-1]))
    bottom.set(ylabel="ratio to fiducial", ylim=(0.3, 1.7))
