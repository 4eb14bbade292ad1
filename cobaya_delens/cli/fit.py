"""Fit any Cobaya input in minutes, through a polynomial that is checked against its theory code.

  cobaya-delens fit my.yaml
  mpirun -n 2 cobaya-delens fit my.yaml

It writes an ordinary Cobaya chain to the input's output, and beside it PREFIX.fit.txt,
PREFIX.covmat, PREFIX_triangle.png, PREFIX.surrogate.npz and an input for that,
PREFIX.surrogate.yaml. If it is killed, run the same command again.
"""

import argparse
from pathlib import Path

from ..errors import printable
from .common import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="YAML", type=Path, help="a Cobaya input file")
    parser.add_argument("-o", "--output", metavar="PREFIX", help="in place of the input's output")
    options.add_force(parser)
    parser.add_argument(
        "-r", "--resume", action="store_true", help="go on from a fit that had --no-chain"
    )
    parser.add_argument(
        "--no-chain", action="store_true", help="stop at the best fit and its Gaussian errors"
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=0.2,
        metavar="RMS",
        help="how far chi-square may scatter about the real model's (default: 0.2)",
    )
    parser.add_argument("-p", "--packages-path", help="Cobaya's folder of external packages")


def run(arguments: argparse.Namespace) -> None:
    import matplotlib
    from cobaya import mpi

    from ..plots.fit import fit

    matplotlib.use("agg")  # getdist draws through pyplot, which would look for a display
    result = fit(
        arguments.input,
        output=arguments.output,
        chain=not arguments.no_chain,
        tolerance=arguments.tolerance,
        force=arguments.force,
        resume=arguments.resume,
        packages_path=arguments.packages_path,
    )
    if mpi.is_main_process():
        print(result.report(), end="")
        print("Wrote", printable(", ".join(map(str, result.files))))
