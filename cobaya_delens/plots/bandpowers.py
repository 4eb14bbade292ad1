"""Lensed and delensed data against the unlensed model, for one experiment or several."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from ..bands.delensed_bands import DelensedBandpowers
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, LMIN, Array
from ..base.units import to_dl
from ..errors import InputError
from ..joint.result import CombinedSpectra
from .combined import as_delensed
from .common import BLUE, ELL, GREEN, GREY, ORANGE, dl_label, plain_text

_MOST_POINTS = 70
_COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
#: A point is drawn faint if another data set's error there is this many times smaller.
_FAINT_ERROR_RATIO = 4
_ELL_TICKS = (2, 10, 30, 100, 200, 500, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 10000, 15000)
#: In inches: the width of each spectrum's column, and the figure's height.
_COLUMN = 5.0
_HEIGHT = 5.4
#: The margins that hold the labels, in inches. They are set by hand because matplotlib's layout
#: engine would take longer than the delensing.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.75, 0.2, 0.55, 0.45


class _Binned:
    """One spectrum's bands, averaged in groups until few enough are left to be legible."""

    def __init__(self, result: DelensedBandpowers, name: str, most: int = _MOST_POINTS) -> None:
        self.rows = rows = result.bands.rows(name)
        ell = result.bands.ell[rows]
        runs = np.floor((ell - ell.min()) / (np.ptp(ell) + 1) * most).astype(int)
        runs = runs if len(ell) > 1.5 * most else np.argsort(np.argsort(ell))
        member = np.unique(runs)[:, None] == runs
        self.mean = member / member.sum(axis=1, keepdims=True)
        self.ell = self.mean @ ell
        self.lensed = self(result.lensed_values)
        self.delensed = self(result.bands.values)
        covariance = result.bands.covariance[rows, rows]
        self.errors = np.sqrt(np.sum(self.mean @ covariance * self.mean, axis=1))

    def __call__(self, values: Array) -> Array:
        return self.mean @ values[self.rows]


def plot_delensed(
    results: DelensedBandpowers | Mapping[str, DelensedBandpowers | CombinedSpectra],
) -> Figure:
    """The figure of a result of `delens_bandpowers` or `load_delensed`, as matplotlib's ``Figure``.

    :param results: One result, or a mapping of labels to several, which are drawn together.
        Combined ones may be among those.
    """
    if isinstance(results, DelensedBandpowers):
        return bandpower_figure(results)
    given = results if isinstance(results, Mapping) else {}
    shown = {
        str(k): as_delensed(r) if isinstance(r, CombinedSpectra) else r for k, r in given.items()
    }
    if not shown or not all(isinstance(each, DelensedBandpowers) for each in shown.values()):
        raise InputError(
            "plot_delensed takes a result of delens_bandpowers or load_delensed, or a mapping of "
            "labels to results."
        )
    return overlay_figure(shown)


def bandpower_figure(result: DelensedBandpowers) -> Figure:
    """A column per spectrum: the data before and after delensing, and below, their residuals."""
    return _figure({"delensed": result}, with_lensed=True)


def overlay_figure(results: Mapping[str, DelensedBandpowers]) -> Figure:
    """Delensed data sets by their labels, against the model of the one that reaches furthest."""
    return _figure(results, with_lensed=len(results) == 1)


def _figure(results: Mapping[str, DelensedBandpowers], with_lensed: bool) -> Figure:
    names = [n for n in CMB_SPECTRA if any(n in r.bands.windows for r in results.values())]
    width = _COLUMN * max(len(names), 1.6)
    figure = Figure(figsize=(width, _HEIGHT))
    panel = width / len(names) - _LEFT - _RIGHT
    grid = {
        "left": _LEFT / width,
        "right": 1 - _RIGHT / width,
        "bottom": _BOTTOM / _HEIGHT,
        "top": 1 - _TOP / _HEIGHT,
        "wspace": (_LEFT + _RIGHT) / panel,
        "hspace": 0.06,
        "height_ratios": (2.2, 1),
    }
    columns = figure.subplots(2, len(names), sharex="col", squeeze=False, gridspec_kw=grid).T
    legend: dict[str, Any] = {}
    for name, (top, bottom) in zip(names, columns, strict=True):
        _draw_spectrum(top, bottom, name, results, with_lensed)
        handles, labels = top.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(
        legend.values(), legend.keys(), loc="upper center", ncols=len(legend), frameon=False
    )
    return figure


def _draw_spectrum(
    top: Any, bottom: Any, name: str, results: Mapping[str, DelensedBandpowers], with_lensed: bool
) -> None:
    """One spectrum of each result over the unlensed model, and below it their residuals in σ."""
    shown = {key: _Binned(r, name) for key, r in results.items() if name in r.bands.windows}
    model = _longest_model([results[label] for label in shown], name)
    hollow = {"marker": "s", "ms": 4, "ls": "none", "color": ORANGE, "mfc": "none", "mew": 0.7}
    pulls = []
    for (label, result), colour, marker in zip(results.items(), cycle(_COLOURS), cycle(_MARKERS)):
        binned = shown.get(label)
        if binned is None:
            continue
        style = {"marker": marker, "ms": 3, "ls": "none", "color": colour, "lw": 0.8}
        points = np.array([binned.ell, binned.delensed, binned.errors])
        faint = _has_far_larger_error(binned, shown.values())
        top.errorbar(*points[:, ~faint], label=plain_text(label), **style)
        if faint.any():
            top.errorbar(*points[:, faint], alpha=0.2, zorder=0.5, **style)
        if with_lensed:
            top.plot(binned.ell, binned.lensed, label="lensed", **hollow)
        expected = binned.lensed
        if model is not None:
            window = result.bands.windows[name]
            expected = binned.mean @ (window @ model[: window.shape[1]])
            if with_lensed:
                pulls.append((binned.lensed - expected) / binned.errors)
                bottom.plot(binned.ell, pulls[-1], **hollow)
        pulls.append((binned.delensed - expected) / binned.errors)
        bottom.plot(binned.ell, pulls[-1], **style)
    first, last = _set_multipoles(bottom, np.concatenate([b.ell for b in shown.values()]))
    if model is not None:
        ell = np.arange(max(int(first), LMIN), min(int(last) + 1, len(model)))
        top.plot(ell, to_dl(model)[ell], color="black", lw=0.6, label="unlensed model", zorder=1)
    _set_scale(top, name, list(shown.values()), with_lensed)
    top.set_ylabel(dl_label(name))
    limit = max(3.5, 1.1 * np.abs(np.concatenate(pulls)).max())
    bottom.axhspan(-1, 1, color=GREY, alpha=0.2, lw=0)
    bottom.axhline(0, color="black", lw=0.6, zorder=1)
    bottom.set_yticks(MaxNLocator(5, integer=True, symmetric=True).tick_values(-limit, limit))
    bottom.set(ylabel=f"data − {'lensed' if model is None else 'model'} [σ]", ylim=(-limit, limit))


def _has_far_larger_error(binned: _Binned, everyone: Iterable[_Binned]) -> np.ndarray:
    """The points whose error bars would hide another data set's far better ones."""
    best = [np.interp(binned.ell, b.ell, b.errors, left=np.inf, right=np.inf) for b in everyone]
    return binned.errors > _FAINT_ERROR_RATIO * np.min(best, axis=0)


def _set_multipoles(axes: Any, ell: Array) -> tuple[float, float]:
    """An axis in √ℓ, which leaves room for both the peaks and the tail. Returns its limits."""
    roots = np.sqrt([ell.min(), ell.max()])
    first, last = np.maximum(roots + np.array([-1, 1]) * (0.025 * np.ptp(roots) + 0.1), 0) ** 2
    axes.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    ticks: list[int] = []
    for tick in (t for t in _ELL_TICKS[::-1] if first <= t <= last):
        if not ticks or np.sqrt(ticks[-1]) - np.sqrt(tick) > 0.11 * np.ptp(roots):
            ticks.append(tick)
    even = [tick for tick in MaxNLocator(5).tick_values(first, last) if first <= tick <= last]
    axes.set_xticks(ticks if len(ticks) > 2 else even)
    axes.set(xlabel=ELL, xlim=(first, last))
    return first, last


def _longest_model(results: list[DelensedBandpowers], name: str) -> Array | None:
    """Raw C_ℓ that covers all of their windows. A result of the series keeps no such model."""
    tails = [r.tail for r in results if r.order is None and any(map(np.any, r.tail.values()))]
    best = max(map(SpectrumSet.of, tails), key=lambda tail: tail.lmax, default=None)
    reach = max(result.bands.windows[name].shape[1] for result in results)
    return best[name] if best and len(best[name]) >= reach else None


def _set_scale(axes: Any, name: str, shown: list[_Binned], with_lensed: bool) -> None:
    """Logarithmic away from zero and linear near it, where noise takes over. TE is all linear."""
    values, errors, lensed = np.hstack([[b.delensed, b.errors, b.lensed] for b in shown])
    # The noisiest points do not set the limits.
    good = errors <= max(np.quantile(errors, 0.85), np.median(np.abs(values)) / 3)
    good |= np.abs(values) > 3 * errors
    spanned = np.array([values - errors, values + errors, lensed if with_lensed else values])
    low, high = spanned[:, good].min(), spanned[:, good].max()
    if name == "te":  # it keeps changing sign, and would look like a square wave
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        return
    size = max(abs(low), abs(high))
    linear = max(3 * np.quantile(errors, 0.1), size * 1e-4)
    axes.set_yscale("asinh", linear_width=linear)
    ends = np.arcsinh(np.array([low, high]) / linear)
    ends += np.array([-0.06, 0.06]) * np.ptp(ends)
    limits = linear * np.sinh(ends)
    decades = 10.0 ** np.arange(np.ceil(np.log10(linear)), np.log10(size) + 1)
    for steps in ((1,), (1, 3), (1, 2, 5)):
        ticks = np.outer(decades, steps).ravel()
        ticks = np.array([t for t in (*-ticks, 0, *ticks) if limits[0] <= t <= limits[1]])
        if len(ticks) >= 5:
            break
    axes.set_yticks(ticks if len(ticks) > 2 else MaxNLocator(5).tick_values(*limits))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}".replace("-", "−")))
    axes.set_ylim(*limits)


def _draw_each_multipole(axes: Any, result: DelensedBandpowers, binned: _Binned) -> None:
    """TT on a linear scale, with the single multipoles behind their means."""
    bands = result.bands
    for values, colour in ((bands.values, BLUE), (result.lensed_values, ORANGE)):
        axes.plot(bands.ell, values, ".", ms=1.5, color=colour, alpha=0.35)
    model = bands.bin(result.tail)
    if model.any():
        axes.plot(bands.ell, model, color="black", lw=0.8, label="unlensed model")
    axes.plot(
        binned.ell, binned.lensed, "s", ms=4, mfc="none", color=ORANGE, label="lensed, binned"
    )
    style = {"fmt": "o", "ms": 3, "lw": 1, "color": BLUE, "label": "delensed, binned"}
    axes.errorbar(binned.ell, binned.delensed, binned.errors, **style)
    high = (binned.delensed + binned.errors).max()
    axes.set(xlabel=ELL, ylabel=dl_label("tt"), ylim=(-0.15 * high, 1.3 * high))
    axes.legend(fontsize="small")


def wmap9_figure(result: DelensedBandpowers) -> Figure:
    """The paper's two panels: the spectra, and their fractional difference."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    figure.suptitle("WMAP9 TT")
    left, right = figure.subplots(1, 2)
    binned = _Binned(result, "tt", most=40)
    _draw_each_multipole(left, result, binned)
    each = 100 * (1 - result.bands.values / result.lensed_values)
    right.plot(result.bands.ell, each, ".", ms=2, color=GREY, alpha=0.6, label=r"each $\ell$")
    right.plot(
        binned.ell,
        100 * (1 - binned.delensed / binned.lensed),
        "o-",
        ms=4,
        lw=1,
        color=BLUE,
        label="binned",
    )
    right.axhline(0, color="black", lw=0.5)
    right.set(xlabel=ELL, ylabel="(lensed $-$ delensed) / lensed [%]", ylim=(-15, 15))
    right.legend(fontsize="small", loc="upper left")
    return figure
