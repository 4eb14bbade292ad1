"""`lens` and `delens` on the angles that the input needs. The input has been checked already."""

from collections.abc import Collection

import numpy as np

from ..base.threads import serial_blas
from ..base.types import Array, Spectra
from ..kernels.adaptive import EDGES, TOLERANCE, AdaptiveKernel, allowed_errors, choose, ramp
from ..kernels.channels import from_rows, joined, named_rows, to_rows
from ..kernels.large_angle import Ripples
from .iterative import refine

#: The rough inverse knows nothing of the cut at lmax, and is this far out over so many ℓ below it.
_EDGE_ERROR, _EDGE_WIDTH = 0.6, 100


def smooth_change(unlensed: Spectra, pp: Array, lmax: int, flat: bool) -> Spectra:
    """δK C up to ``lmax``."""
    rows = to_rows(unlensed)
    with serial_blas():
        kernel = AdaptiveKernel(pp, lmax, rows.shape[1] - 1, flat)
        return from_rows(kernel.correction(rows, unlensed, TOLERANCE), unlensed)


def smooth_delens(
    lensed: Spectra, above: Spectra, pp: Array, order: int | None, flat: bool
) -> Spectra | None:
    """The spectra under ``lensed``, given those ``above`` its lmax; None if the solve fails."""
    rows, tail = to_rows(lensed), to_rows(above)
    with serial_blas():
        kernel = AdaptiveKernel(pp, rows.shape[1] - 1, tail.shape[1] - 1, flat)
        if order is None:
            solved = _solve(kernel, rows, tail, lensed)
        else:
            solved = _series(kernel, rows, tail, lensed, order)
    return None if solved is None else from_rows(solved, lensed)


def _solve(
    kernel: AdaptiveKernel, lensed: Array, tail: Array, names: Collection[str]
) -> Array | None:
    quick, ripples = kernel.guess(lensed, tail, names)
    missed, allowed = ripples.change(EDGES[0]), allowed_errors(lensed, names, TOLERANCE)
    error = ripples.error(EDGES[0])
    error[:, -_EDGE_WIDTH:] += _EDGE_ERROR * np.abs(missed[:, -_EDGE_WIDTH:])
    if not (weight := ramp(np.max(error / allowed))):
        return quick
    ripples = Ripples(kernel.large, whole := joined(quick, tail))
    choice = choose(ripples, allowed)
    solved = refine(
        quick,
        lensed - quick - kernel.chosen(whole, choice, ripples),
        names,
        lambda step: kernel.chosen(step, choice),
        kernel,
    )
    return None if solved is None else quick + weight * (solved - quick)


def _series(
    kernel: AdaptiveKernel, lensed: Array, tail: Array, names: Collection[str], order: int
) -> Array:
    """Each term of the paper's series ends abruptly at lmax, so none is smooth: take them whole."""
    named, total = named_rows(names), np.zeros(lensed.shape)
    for _ in range(order + 1):
        total = named * (
            lensed - kernel.correction(joined(total, tail), names, TOLERANCE / (order + 1))
        )
    return total
