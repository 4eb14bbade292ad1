"""The figures of the paper's section 4."""

import numpy as np
from matplotlib.figure import Figure

from ..base.types import LMIN
from ..base.units import to_dl
from ..paper.calibration import LMAX, OURS, PAPER, PLOTTED_LMAX, Calibration
from .common import BLUE, ELL, GREEN, GREY, ORANGE, dl_label

_SCALES = {"tt": "TT", "ee": "EE", "te": r"$\sqrt{\rm TT\,EE}$"}
_SHOWN = slice(LMIN, PLOTTED_LMAX + 1)
_ELL = np.arange(LMAX + 1)


def accuracy_figure(run: Calibration) -> Figure:
    """The paper's figures 1 and 2, with the error of each method underneath."""
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    figure.suptitle(f"{run.name}: delensed against CAMB's unlensed spectra")
    lensed = run.camb.lensed
    unlensed = run.camb.unlensed
    for name, (top, bottom) in zip(_SCALES, figure.subplots(2, 3, sharex=True).T, strict=True):
        expected = 100 * run.relative(lensed, unlensed, name)
        top.plot(expected, color=GREY, lw=4, alpha=0.5, label="CAMB: lensed $-$ unlensed")
        for label, colour in ((PAPER, ORANGE), (OURS, BLUE)):
            top.plot(
                100 * run.relative(lensed, run.delensed[label], name),
                color=colour,
                lw=1,
                label=label,
            )
        limit = 1.4 * np.abs(expected).max()
        top.set(
            title=name.upper(),
            ylabel=f"(lensed $-$ delensed) / {_SCALES[name]} [%]",
            ylim=(-limit, limit),
        )
        for (label, found), colour in zip(
            run.delensed.items(), (ORANGE, BLUE, GREEN, "black"), strict=True
        ):
            error = np.abs(run.relative(found, unlensed, name))
            bottom.semilogy(_ELL[LMIN:], error[LMIN:], color=colour, lw=0.8, label=label)
        bottom.set(
            xlabel=ELL, ylabel=f"|delensed $-$ unlensed| / {_SCALES[name]}", ylim=(1e-10, 10)
        )
    figure.axes[0].legend(fontsize="small", loc="upper left")
    figure.axes[3].legend(fontsize="small", loc="upper left")
    return figure


def sky_figure(run: Calibration) -> Figure:
    """The paper's figures 3 and 4."""
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    figure.suptitle(
        f"{run.name}: lensing contributions on the flat and the full sky (exact, with tail)"
    )
    panels = dict(zip(("tt", "ee", "bb", "te"), figure.subplots(2, 2).flat, strict=True))
    skies = {
        "full sky": (run.delensed[OURS], ORANGE, "-"),
        "flat sky": (run.flat_delensed, "black", "--"),
    }
    panels["bb"].plot(
        _ELL[_SHOWN], to_dl(run.camb.lensed["bb"])[_SHOWN], color=BLUE, label="lensed"
    )
    for name, axes in panels.items():
        for label, (found, colour, style) in skies.items():
            if name == "bb":
                values = np.abs(to_dl(found[name]))
                label = f"|delensed|, {label}"
            else:
                values = 100 * run.relative(run.camb.lensed, found, name)
            axes.plot(_ELL[_SHOWN], values[_SHOWN], style, color=colour, lw=1.2, label=label)
        if name == "bb":
            axes.set(ylabel=dl_label(name), yscale="log", ylim=(1e-10, 1))
        else:
            axes.set_ylabel(f"(lensed $-$ delensed) / {_SCALES[name]} [%]")
        axes.set(title=name.upper(), xlabel=ELL)
        axes.legend(fontsize="small")
    return figure


def series_figure(run: Calibration) -> Figure:
    """The paper's figures 6 and 7."""
    figure = Figure(figsize=(16, 7), layout="constrained")
    figure.suptitle(
        f"{run.name}: terms of the series, with no tail (solid: full sky; dashed: flat sky)"
    )
    columns = figure.subplots(2, 4, sharex=True).T
    for name, (top, bottom) in zip(("tt", "te", "plus", "minus"), columns, strict=True):
        for sky, style in (("full", "-"), ("flat", "--")):
            first, second, third = (to_dl(run.term(sky, n, name))[_SHOWN] for n in (1, 2, 3))
            curves = (
                (top, first + second, BLUE, "first + second order"),
                (top, third, ORANGE, "third order"),
                (bottom, second, GREEN, "second order"),
                (bottom, third, ORANGE, "third order"),
            )
            for axes, values, colour, label in curves:
                if sky == "full":
                    axes.plot(_ELL[_SHOWN], values, style, color=colour, lw=1.8, label=label)
                else:
                    axes.plot(_ELL[_SHOWN], values, style, color="black", lw=0.7)
        top.set(title=name.upper(), ylabel=r"$\Delta$" + dl_label(name))
        bottom.set(xlabel=ELL, ylabel=r"$\Delta$" + dl_label(name))
    for axes in columns[0]:
        axes.legend(fontsize="small")
    return figure


FIGURES = {"accuracy": accuracy_figure, "sky": sky_figure, "series": series_figure}
