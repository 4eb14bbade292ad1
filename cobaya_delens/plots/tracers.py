"""The figure of a forecast's tracers: how well each follows the potential, and what it delenses."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..forecast.patch import Patch
from ..instruments.tracers import TOGETHER
from ..maps.cases import SurveyDelensing
from .common import BLUE, ELL, GREEN, ORANGE, plain_text

_COLOURS = (ORANGE, GREEN, "#CC79A7", BLUE, "#E69F00", "#56B4E9")
_FIRST_L, _LAST_L = 10, 3000


def tracers_figure(patches: list[Patch]) -> Figure | None:
    """A row for each patch that has outside tracers; None if none has."""
    with_tracers = []
    for patch in patches:
        maps = patch.delensing.maps["delensed"]
        if isinstance(maps, SurveyDelensing) and maps.correlations:
            with_tracers.append((patch, maps))
    if not with_tracers:
        return None
    figure = Figure(figsize=(11, 3.8 * len(with_tracers)), layout="constrained")
    rows = figure.subplots(len(with_tracers), 2, squeeze=False)
    for (left, right), (patch, maps) in zip(rows, with_tracers, strict=True):
        _draw_patch(left, right, patch, maps)
        if len(patches) > 1:
            left.set_title(plain_text(patch.name))
    return figure


def _draw_patch(left: Axes, right: Axes, patch: Patch, maps: SurveyDelensing) -> None:
    outside = {name: rho for name, rho in maps.correlations.items() if name != TOGETHER}
    outside = outside or {"outside tracers": maps.correlations[TOGETHER]}
    alone = [(plain_text(name), maps.with_only(rho)) for name, rho in outside.items()]
    if maps.survey.tracer is not None:
        alone.insert(0, ("own reconstruction", maps.with_only(None)))
    curves = [(*each, colour) for each, colour in zip(alone, cycle(_COLOURS))]
    pp = patch.mock("lensed")["pp"]
    big_l = np.arange(_FIRST_L, min(_LAST_L + 1, len(pp)))
    first, last = patch.ranges.get("bb", (0, 0))
    for label, each, colour in [*curves, ("all together", maps, "black")]:
        # The Wiener filter leaves 1 − ρ² of the potential.
        remains = np.divide(each.residual(pp), pp, out=np.ones(len(pp)), where=pp > 0)
        rho = np.sqrt(np.where(remains < 1, 1 - remains, np.nan))
        left.plot(big_l, rho[big_l], color=colour, label=label)
        if last:
            right.plot(
                range(first, last + 1), patch.b_modes_left(each)[first : last + 1], color=colour
            )
    left.set(xscale="log", xlabel="$L$", xlim=(big_l[0], big_l[-1]), ylim=(0, 1))
    left.set_ylabel(r"correlation with the potential, $\rho_L$")
    # The curves may lie anywhere in either panel, so the legend goes beside them.
    (right if last else left).legend(
        *left.get_legend_handles_labels(), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    right.set(xlabel=ELL, ylabel="fraction of the lensing B modes left", ylim=(0, 1))
    right.set_visible(bool(last))
