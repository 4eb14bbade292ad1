"""`fit`, which ends in a figure, and that figure."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base.checks import checked_choice
from ..errors import InputError
from ..runs.fit.driver import fit_input
from ..runs.fit.result import FitResult
from .common import BLUE, figure_bytes
from .triangle import Gaussian, drawable, triangle

#: A triangle has this many parameters at most, unless they are named.
_MOST_PARAMETERS = 12


def fit(
    info: str | os.PathLike[str] | Mapping[str, Any],
    *,
    output: str | os.PathLike[str] | None = None,
    chain: bool = True,
    tolerance: float = 0.2,
    force: bool = False,
    resume: bool = False,
    packages_path: str | None = None,
) -> FitResult:
    """Fit a Cobaya input through a polynomial that stands in for its theory code, and check that.

    It writes the files of ``cobaya-delens fit``, and returns a `FitResult`. If the check cannot be
    passed, it raises an `InputError`. A fit that was killed goes on from where it was.

    :param info: A YAML file or a mapping.
    :param output: The prefix of the files, in place of the input's own.
    :param chain: False stops at the best fit and its Gaussian errors.
    :param tolerance: The largest rms scatter of the surrogate's χ² about the real model's.
    :param force: Discard any earlier output with this prefix.
    :param resume: Go on to the chain from a finished fit that had none.
    :param packages_path: Cobaya's folder of external packages.
    """

    def draw(result: FitResult) -> bytes:
        return figure_bytes(plot_fit(result))

    return fit_input(info, output, chain, tolerance, force, resume, packages_path, draw)


def plot_fit(result: FitResult, parameters: Sequence[str] | None = None) -> Figure:
    """The 68% and 95% contours of a result of `fit`, as matplotlib's ``Figure``.

    :param result: What `fit` returned.
    :param parameters: Their names; by default the first twelve that are sampled. A chain's derived
        ones may be named too.
    """
    from getdist import MCSamples

    if not isinstance(result, FitResult):
        raise InputError("plot_fit takes a result of fit.")
    known = result.names if result.samples is None else list(result.best)
    names = [
        checked_choice(n, "parameter", known) for n in parameters or result.names[:_MOST_PARAMETERS]
    ]
    plain = [f"p{index}" for index in range(len(names))]
    labels = [drawable(result.labels.get(name) or "", name) for name in names]
    bounds = dict(zip(result.names, result.bounds, strict=True))
    limits = {}
    for key, name in zip(plain, names, strict=True):
        reach = 3.8 * result.errors[name] * np.array([-1, 1])
        limits[key] = tuple(
            np.clip(result.means[name] + reach, *bounds.get(name, (-np.inf, np.inf)))
        )
    if result.samples is None:
        rows = [result.names.index(name) for name in names]
        centre = [result.best[name] for name in names]
        posterior = Gaussian(
            centre, result.covariance[np.ix_(rows, rows)], names=plain, labels=labels
        )
    else:
        table = result.samples.data
        ranges = {
            key: [end if np.isfinite(end) else None for end in bounds[name]]
            for key, name in zip(plain, names, strict=True)
            if name in bounds
        }
        values = table[names].to_numpy(float)
        weights = table["weight"].to_numpy(float)
        posterior = MCSamples(
            samples=values, weights=weights, names=plain, labels=labels, ranges=ranges
        )
    return triangle([posterior], plain, [BLUE], [True], limits)
