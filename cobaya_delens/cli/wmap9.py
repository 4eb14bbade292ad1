"""Delens the WMAP 9-year unbinned TT spectrum.

  cobaya-delens wmap9 -o wmap9

The potential and the tail above ℓ=1200 come from CAMB at the WMAP9 best fit.
"""

import argparse

from ..errors import InputError
from ..wmap9 import delens_wmap9
from .common import options
from .common.output import write_result

_PAPER_ORDER = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        metavar="FILE",
        help="wmap_tt_spectrum_9yr_v5.txt (default: download it once from LAMBDA)",
    )
    options.add_output(parser, "PREFIX.txt, PREFIX.npz and PREFIX.png")
    options.add_cosmology(parser, "wmap9")
    options.add_sky(parser)
    parser.add_argument("--order", type=int, help="sum the series to this order (default: exact)")
    parser.add_argument("--no-tail", action="store_true", help="leave out the power above ℓ=1200")
    parser.add_argument(
        "--paper", action="store_true", help="the paper's settings: --order 2 --no-tail"
    )


def run(arguments: argparse.Namespace) -> None:
    from ..plots.bandpowers import wmap9_figure

    if arguments.paper and arguments.order not in (None, _PAPER_ORDER):
        raise InputError("--paper means order 2. For another order, use --order with --no-tail.")
    paths = options.prefixed(arguments, options.RESULT_SUFFIXES, [arguments.data])
    result = delens_wmap9(
        arguments.data,
        parameters=options.cosmology(arguments, "wmap9"),
        sky=arguments.sky,
        order=_PAPER_ORDER if arguments.paper else arguments.order,
        tail=not (arguments.paper or arguments.no_tail),
    )
    summary = (
        f"χ² for {len(result.lensed_values)} multipoles: {result.settings['chi2_lensed']:.1f} "
        f"before delensing, {result.settings['chi2_delensed']:.1f} after"
    )
    write_result(paths, result, wmap9_figure(result), [summary])
