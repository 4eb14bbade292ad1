"""The figure of combined, unlensed spectra, and of the potential over its measurements."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..bands.delensed_bands import DelensedBandpowers
from ..base.types import LMIN, Array
from ..base.units import potential_factor, to_dl
from ..errors import InputError
from ..joint.result import CombinedSpectra
from .common import BLUE, ELL, GREEN, GREY, ORANGE, PP_LABEL, PP_UNIT, dl_label, plain_text

#: TE crosses zero, so its size at a band is its largest within half the spacing of the peaks.
_HALF_PEAK = 150
#: Unlensed BB may be zero. Its bands are left out if their errors are this many times the least.
_BB_ERROR_RATIO = 30
#: A band says something if the fiducial is this many times its error.
_LEAST_SIGNAL_TO_NOISE = 2
#: A band this many σ from the fiducial is always shown.
_NOTABLE = 3


def as_delensed(result: CombinedSpectra) -> DelensedBandpowers:
    """The common bands over the fiducial, in the form that the figures of one data set take."""
    result.warn_if_outdated()
    bands = result.bands
    fiducial = dict(result.fiducial)
    zeros = np.zeros(len(bands.values))
    pp = fiducial.pop("pp")
    return DelensedBandpowers(bands, bands.values, bands.errors, zeros, zeros, pp, fiducial)


def plot_combined(result: CombinedSpectra) -> Figure:
    """The figure of a result of `combine` or `load_combined`, as matplotlib's ``Figure``.

    It has a panel for each spectrum and one for the potential, each above its residuals. The last
    bands of a spectrum are left out if their errors are over half the signal, and it says so.

    :param result: The combined spectra.
    """
    if not isinstance(result, CombinedSpectra):
        raise InputError("plot_combined takes a result of combine or load_combined.")
    result.warn_if_outdated()
    count = len(result.bands.windows) + 1
    rows = (count + 1) // 2
    figure = Figure(figsize=(11, 4.3 * rows), layout="constrained")
    cells = figure.add_gridspec(2 * rows, 2, height_ratios=(2.6, 1) * rows)
    panels = []
    for row, column in (divmod(index, 2) for index in range(count)):
        top = figure.add_subplot(cells[2 * row, column])
        top.tick_params(labelbottom=False)
        panels.append((top, figure.add_subplot(cells[2 * row + 1, column], sharex=top)))
    for name, (top, bottom) in zip(result.bands.windows, panels, strict=False):
        _draw_spectrum(top, bottom, name, result)
    panels[0][0].legend(frameon=False, loc="upper right")
    _draw_potential(*panels[-1], result)
    if not result.are_bands_means:
        figure.suptitle("Bands of release 1.2, which should be made again", color=ORANGE)
    return figure


def _draw_spectrum(top: Any, bottom: Any, name: str, result: CombinedSpectra) -> None:
    bands = result.bands
    rows = result.bands.rows(name)
    model = to_dl(result.fiducial[name])
    pulls = ((bands.values - bands.bin(result.fiducial)) / bands.errors)[rows]
    count = _informative_count(name, result.edges[rows], bands.errors[rows], pulls, model)
    ell, values, errors, edges = (
        each[rows][:count] for each in (bands.ell, bands.values, bands.errors, result.edges)
    )
    half_widths = (edges[:, 1] - edges[:, 0] + 1) / 2
    style = {"fmt": "o", "color": BLUE, "markersize": 2.2, "elinewidth": 0.8}
    names = [key.rpartition(" ")[0] for key in result.fit if key.endswith(" spectra")]
    top.errorbar(ell, values, errors, half_widths, label=plain_text(" + ".join(names)), **style)
    bottom.errorbar(ell, pulls[:count], xerr=half_widths, **style)

    margin = 0.015 * (edges.max() - edges.min())
    first, last = max(edges.min() - margin, 0), edges.max() + margin
    every_ell = np.arange(max(int(first), LMIN), min(int(last) + 1, len(model)))
    line = {"color": "black", "linewidth": 0.6, "zorder": 1}
    top.plot(every_ell, model[every_ell], label="fiducial, unlensed", **line)
    top.set_ylabel(dl_label(name))
    _set_scale(top, name, values, errors, model[every_ell])
    if left_out := len(pulls) - count:
        text = f"not shown: {left_out} noisy band{'s' if left_out > 1 else ''} above "
        top.set_title(rf"{text}$\ell={edges.max()}$", loc="right", fontsize="small", color=GREY)

    limit = max(3.5, 1.1 * np.abs(pulls[:count]).max())
    bottom.axhspan(-1, 1, color=GREY, alpha=0.2, linewidth=0)
    bottom.axhline(0, **line)
    bottom.yaxis.set_major_locator(MaxNLocator(5, integer=True, symmetric=True))
    bottom.set(xlabel=ELL, xlim=(first, last), ylabel="residual [σ]", ylim=(-limit, limit))


def _informative_count(
    name: str, edges: np.ndarray, errors: Array, pulls: Array, model: Array
) -> int:
    """How many bands there are up to the last one that says something."""
    if name == "bb":
        sizes = np.full(len(errors), _LEAST_SIGNAL_TO_NOISE * _BB_ERROR_RATIO * errors.min())
    elif name == "te":
        around = (model[max(a - _HALF_PEAK, 0) : b + _HALF_PEAK] for a, b in edges)
        sizes = np.array([np.abs(each).max() for each in around])
    else:
        sizes = np.array([model[a : b + 1].mean() for a, b in edges])
    informative = np.flatnonzero(
        (_LEAST_SIGNAL_TO_NOISE * errors < sizes) | (np.abs(pulls) > _NOTABLE)
    )
    return int(informative[-1]) + 1 if len(informative) else len(errors)


def _set_scale(axes: Any, name: str, values: Array, errors: Array, model: Array) -> None:
    """TT is logarithmic if it is positive and spans decades. The others are linear."""
    if name == "tt" and values.min() > 0 and model.max() > 30 * model.min() > 0:
        axes.set(yscale="log", ylim=(min(model.min(), values.min()) / 2, 2 * values.max()))
        return
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    # The longest error bars do not set the limits.
    bars = np.minimum(errors, 3 * np.median(errors))
    spanned = np.concatenate([values - bars, values + bars, model, [0]])
    margin = 0.07 * np.ptp(spanned)
    axes.set_ylim(spanned.min() - margin, spanned.max() + margin)


def _measurements(result: CombinedSpectra, model: Array) -> Iterator[tuple[str, Array]]:
    """The label and the rows of each measurement; of each experiment, for a joint one.

    The last row is what the fiducial gives for each band. Release 1.2 did not store that, and
    ``model`` at the band's centre stands in.
    """
    for name, table in result.measurements.items():
        at_centres = np.interp(table[0], np.arange(len(model)), model) * PP_UNIT
        table = np.vstack([table, result.fiducial_measurements.get(name, at_centres)])
        counts = result.settings.get("experiments", {}).get(name, {name: table.shape[1]})
        ends = np.cumsum(list(counts.values()))
        yield from zip(counts, np.split(table, ends[:-1], axis=1), strict=True)


def _draw_potential(top: Any, bottom: Any, result: CombinedSpectra) -> None:
    pp, errors = result.potential()
    ends = [max(result.nodes, default=2000), *(m[2].max() for m in result.measurements.values())]
    ell = np.arange(LMIN, min(int(max(*ends, 1000)) + 1, len(pp)))
    factors = potential_factor(np.arange(len(pp)), "deflection_dl") / PP_UNIT
    model = result.fiducial["pp"] * factors
    ratio = pp[ell] / result.fiducial["pp"][ell]
    spread = np.exp(errors[ell])
    for axes, scale in (top, model[ell]), (bottom, np.ones(len(ell))):
        if len(result.nodes):
            band = scale * ratio / spread, scale * ratio * spread
            axes.fill_between(ell, *band, color=BLUE, alpha=0.2, linewidth=0)
            label = "fit ±1σ, at fixed unlensed spectra"
            axes.plot(ell, scale * ratio, color=BLUE, linewidth=1.2, label=label)
        axes.plot(ell, scale, color="black", linewidth=0.6, label="fiducial")
    styles = zip(cycle((ORANGE, GREEN, GREY, "#CC79A7")), cycle("s^Dv"))
    for (name, table), (colour, marker) in zip(_measurements(result, model), styles, strict=False):
        centres, first, last, values, bars, expected = table
        style = {"fmt": marker, "color": colour, "markersize": 3, "elinewidth": 0.8}
        widths = np.abs([centres - first, last - centres])
        label = plain_text(name)
        top.errorbar(centres, values / PP_UNIT, bars / PP_UNIT, widths, label=label, **style)
        bottom.errorbar(centres, values / expected, bars / expected, **style)
    top.set(ylabel=PP_LABEL, ylim=(0, 1.6 * model.max()))
    top.legend(frameon=False, loc="upper right", fontsize="small")
    bottom.set(xscale="log", xlabel="$L$", xlim=(min([10, *result.nodes]), ell[-1]))
    bottom.set(ylabel="ratio to fiducial", ylim=(0.3, 1.7))
