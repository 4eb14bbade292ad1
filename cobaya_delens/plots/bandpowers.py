"""Lensed and delensed data side by side."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..bands.delensed_bands import DelensedBandpowers
from ..base.types import Array
from .common import BLUE, ELL, GREY, ORANGE, dl_label

_MOST_POINTS = 70


class _Binned:
    """One spectrum's bands, averaged in runs until few enough are left to be read."""

    def __init__(self, result: DelensedBandpowers, name: str, most: int = _MOST_POINTS) -> None:
        self.rows = rows = result.bands.rows(name)
        ell = result.bands.ell[rows]
        runs = np.floor((ell - ell[0]) / (np.ptp(ell) + 1) * most).astype(int)
        self.is_binned = len(ell) > most
        runs = runs if self.is_binned else np.arange(len(ell))
        member = np.unique(runs)[:, None] == runs
        self._mean = member / member.sum(axis=1, keepdims=True)
        self.ell = self._mean @ ell
        self.lensed, self.delensed = self(result.lensed_values), self(result.bands.values)
        covariance = result.bands.covariance[rows, rows]
        self.errors = np.sqrt(np.sum(self._mean @ covariance * self._mean, axis=1))

    def __call__(self, values: Array) -> Array:
        return self._mean @ values[self.rows]


def _draw_spectra(axes: Any, result: DelensedBandpowers, name: str, binned: _Binned) -> None:
    bands, rows = result.bands, binned.rows
    if binned.is_binned:
        for values, colour in ((bands.values, BLUE), (result.lensed_values, ORANGE)):
            axes.plot(bands.ell[rows], values[rows], ".", ms=1.5, color=colour, alpha=0.35)
    if (model := bands.bin(result.tail)[rows]).any():
        axes.plot(bands.ell[rows], model, color="black", lw=0.8, label="unlensed model")
    suffix = ", binned" if binned.is_binned else ""
    axes.plot(
        binned.ell, binned.lensed, "s", ms=4, mfc="none", color=ORANGE, label=f"lensed{suffix}"
    )
    axes.errorbar(
        binned.ell,
        binned.delensed,
        binned.errors,
        fmt="o",
        ms=3,
        lw=1,
        color=BLUE,
        label=f"delensed{suffix}",
    )
    _fit_range(axes, binned.delensed, binned.errors)
    axes.set(xlabel=ELL, ylabel=dl_label(name))
    axes.legend(fontsize="small")


def _fit_range(axes: Any, values: Array, errors: Array) -> None:
    """Limits that the noisiest points do not set."""
    good = (errors <= np.quantile(errors, 0.85)) | (np.abs(values) > 5 * errors)
    low, high = min((values - errors)[good].min(), 0), max((values + errors)[good].max(), 0)
    axes.set_ylim(low - 0.15 * (high - low), high + 0.3 * (high - low))


def bandpower_figure(result: DelensedBandpowers) -> Figure:
    """A row per spectrum: the spectra, and what delensing removed beside the errors."""
    names = list(result.bands.windows)
    figure = Figure(figsize=(12, 3.4 * len(names)), layout="constrained")
    for name, (left, right) in zip(
        names, figure.subplots(len(names), 2, squeeze=False), strict=True
    ):
        binned = _Binned(result, name)
        _draw_spectra(left, result, name, binned)
        removed = binned.lensed - binned.delensed
        right.fill_between(
            binned.ell,
            -binned.errors,
            binned.errors,
            color=GREY,
            alpha=0.25,
            lw=0,
            label=r"$\pm1\sigma$ of the delensed points",
        )
        right.plot(binned.ell, removed, "o-", ms=3, lw=0.8, color=BLUE, label="lensed $-$ delensed")
        limit = max(2 * np.quantile(np.abs(removed), 0.9), 1.2 * np.median(binned.errors))
        right.set(xlabel=ELL, ylabel=r"$\Delta$" + dl_label(name), ylim=(-limit, limit))
        right.legend(fontsize="small")
    return figure


def wmap9_figure(result: DelensedBandpowers) -> Figure:
    """The paper's two panels: the spectra, and their fractional difference."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    figure.suptitle("WMAP9 TT")
    left, right = figure.subplots(1, 2)
    binned = _Binned(result, "tt", most=40)
    _draw_spectra(left, result, "tt", binned)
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
