"""Rerun the paper's calibration against CAMB, and draw its figures.

  cobaya-delens calibrate
  cobaya-delens calibrate --cosmology planck2018 --param mnu=0.3 --r 0.05 -o mine

Each cosmology takes up to a minute.
"""

import argparse

from ..base.checks import checked_number
from ..errors import log
from ..models.cosmology import resolve_parameters
from ..paper.calibration import calibrate, report
from .common import options
from .common.output import write_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(
        parser, "PREFIX.txt and PREFIX_COSMOLOGY_FIGURE.png (default: calibration)", "calibration"
    )
    options.add_cosmology(parser, "wmap7 and wmap9 in turn")
    parser.add_argument("--r", type=float, help="add tensors with this tensor-to-scalar ratio")


def run(arguments: argparse.Namespace) -> None:
    from ..plots.calibration import FIGURES
    from ..plots.common import figure_bytes

    names = [arguments.cosmology] if arguments.cosmology else ["wmap7", "wmap9"]
    changes = dict(arguments.param)
    if arguments.r is not None:
        changes["r"] = checked_number(arguments.r, "--r")
    suffixes = [f"_{name}_{figure}.png" for name in names for figure in FIGURES]
    paths = options.prefixed(arguments, [".txt", *suffixes])

    reports = []
    figures = []
    for name in names:
        label = ", ".join([name, *(f"{key}={value}" for key, value in changes.items())])
        log.info("Calibrating on %s", label)
        other = "wmap9" if name == "planck2018" else "planck2018"
        result = calibrate(label, resolve_parameters(changes, base=name), other)
        reports.append(report(result))
        figures += [draw(result) for draw in FIGURES.values()]
    write_files(paths, ["\n".join(reports).encode(), *map(figure_bytes, figures)], reports)
