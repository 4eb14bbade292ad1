"""The figures of a forecast: its contours, and its spectra beside their noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base.checks import checked_choice
from ..base.spectra import resized
from ..base.types import LMIN, Array, Spectra
from ..base.units import potential_factor, to_dl
from ..errors import InputError
from ..forecast.fisher import bounded_covariance, marginal_errors
from ..forecast.patch import Patch
from ..runs.fisher import FisherMatrices
from ..runs.forecast import ForecastResult
from .common import BLUE, ELL, GREEN, GREY, ORANGE, dl_label, plain_text
from .tracers import tracers_figure
from .triangle import Gaussian, drawable, triangle

_COLOURS = {"lensed": ORANGE, "delensed": BLUE, "unlensed": GREEN}


def plot_forecast(result: ForecastResult, kind: str = "triangle") -> Figure:
    """A figure of a result of `fisher_forecast`, as matplotlib's ``Figure``.

    :param result: The forecast.
    :param kind: "triangle" for the contours, "spectra" for the mocks beside their noise, or
        "tracers" for what each outside tracer delenses.
    """
    if not isinstance(result, ForecastResult):
        raise InputError("plot_forecast takes a result of fisher_forecast.")
    if checked_choice(kind, "kind", ("triangle", "spectra", "tracers")) == "triangle":
        return triangle_figure(result.fisher, result.labels)
    draw = spectra_figure if kind == "spectra" else tracers_figure
    figure = draw(result.patches)
    if figure is None:
        raise InputError("This forecast has no outside tracers to draw.")
    return figure


def triangle_figure(result: FisherMatrices, labels: Mapping[str, str]) -> Figure:
    """The 68% and 95% contours of each case, by getdist."""
    names = result.space.names
    # getdist gives meanings to characters of a name, so the names here are plain ones.
    plain = [f"p{index}" for index in range(len(names))]
    texts = [drawable(labels.get(name) or "", name) for name in names]
    gaussians = [
        Gaussian(result.centre, bounded_covariance(matrix, result.space), names=plain, labels=texts)
        for matrix in result.matrices.values()
    ]
    colours = [_COLOURS[case] for case in result.matrices]
    filled = [case == "delensed" for case in result.matrices]
    limits = dict(zip(plain, _limits(result), strict=True))
    return triangle(gaussians, plain, colours, filled, limits, list(result.matrices))


def _limits(result: FisherMatrices) -> list[tuple[float, float]]:
    """Room for each case that measures the parameter, within the prior."""
    errors = np.array([marginal_errors(matrix) for matrix in result.matrices.values()])
    widest = np.where(np.isfinite(errors), errors, 0).max(axis=0)
    reach = 3.5 * np.where(widest > 0, widest, np.sqrt(result.space.variances))
    low, high = np.clip([result.centre - reach, result.centre + reach], *result.space.bounds.T)
    return list(zip(low, high, strict=True))


def spectra_figure(patches: list[Patch]) -> Figure:
    """The mocks and the potential beside their noise, and below them what delensing changes."""
    columns = 1 + max(len(each.ranges.keys() & {"tt", "ee", "bb"}) for each in patches)
    figure = Figure(figsize=(3.8 * columns, 5.4 * len(patches)), layout="constrained")
    rows = figure.subfigures(len(patches), squeeze=False)[:, 0]
    for row, patch in zip(rows, patches, strict=True):
        if len(patches) > 1:
            row.suptitle(plain_text(patch.name))
        _draw_patch(row, patch)
    return figure


def _draw_patch(figure: Any, patch: Patch) -> None:
    mocks = {case: patch.mock(case) for case in _COLOURS}
    names = [name for name in ("tt", "ee", "bb") if name in patch.ranges]
    grid = figure.subplots(2, len(names) + 1, sharex="col", squeeze=False, height_ratios=(2, 1))
    for (upper, lower), name in zip(grid.T, names, strict=False):
        first, top = patch.ranges[name]
        ell = np.arange(first, top + 1)
        spectra = {case: to_dl(mock[name])[ell] for case, mock in mocks.items()}
        noise = to_dl(np.nan_to_num(patch.observed.noise[name], posinf=0))[ell]
        _draw_spectra(upper, ell, spectra, noise)
        upper.set(ylabel=dl_label(name), xlim=(0, top))
        _draw_ratios(lower, ell, spectra, is_bb=name == "bb")
    _draw_potential(grid[0, -1], grid[1, -1], patch, mocks["lensed"]["pp"])


def _draw_spectra(axes: Axes, ell: np.ndarray, spectra: Spectra, noise: Array) -> None:
    signal = spectra["lensed"]
    for case, values in spectra.items():
        if values.max() > 1e-9 * signal.max():
            axes.semilogy(ell, values, color=_COLOURS[case], lw=1, label=case)
    axes.plot(ell, noise, "--", color=GREY, label="noise")
    if signal.min() > 0:
        lowest = min(signal.min() / 30, noise.max() / 10 or np.inf)
        axes.set_ylim(lowest, 3 * max(signal.max(), noise.min()))
    axes.legend(frameon=False)


def _draw_ratios(axes: Axes, ell: np.ndarray, spectra: Spectra, is_bb: bool) -> None:
    """Unlensed BB may be zero, so there the ratios are to the lensed spectrum."""
    base = "lensed" if is_bb else "unlensed"
    for case, values in spectra.items():
        ratio = values / np.where(spectra[base] > 0, spectra[base], np.nan)
        axes.plot(ell, ratio, color=_COLOURS[case], lw=1)
    axes.set(xlabel=ELL, ylabel=f"ratio to {base}")
    if not is_bb:
        # In the damping tail, lensing gives many times the unlensed power.
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, 0.75), min(high, 1.5))


def _draw_potential(upper: Axes, lower: Axes, patch: Patch, pp: Array) -> None:
    maps = patch.delensing.maps["delensed"]
    # B modes at any ℓ are made by the potential up to L=2000.
    top = min(max(2000, *(last for _, last in patch.ranges.values())), len(pp) - 1)
    ell = np.arange(LMIN, top + 1)
    factor = potential_factor(ell, "kappa")
    residual = maps.residual(pp)[ell]
    upper.plot(ell, pp[ell] * factor, color=ORANGE, label="potential")
    upper.plot(ell, residual * factor, color=BLUE, label="left after delensing")
    lowest = 1e-9
    curve = maps.reconstruction
    if curve is not None:
        noise = resized(curve, top, np.inf)[ell] * factor
        upper.plot(ell, noise, "--", color=GREY, label="reconstruction noise")
        lowest = float(np.clip(noise.min() / 3, 1e-12, lowest))
    upper.set(xscale="log", yscale="log", xlim=(LMIN, top), ylim=(lowest, 1e-5))
    upper.set_ylabel(r"$C_L^{\kappa\kappa}$")
    upper.legend(frameon=False, loc="upper left")
    lower.plot(ell, residual / np.where(pp[ell] > 0, pp[ell], np.nan), color=BLUE)
    lower.set(xlabel="$L$", ylabel="fraction left", ylim=(0, 1.05))
