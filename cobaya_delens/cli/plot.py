"""Draw delensed data sets together, or the lensing potential's posterior from chains.

  cobaya-delens plot planck.npz act.npz spt.npz --label Planck --label ACT --label SPT
  cobaya-delens plot joint.npz -o joint.pdf
  cobaya-delens plot chains/free_potential --potential-bandpowers act_dr6_lensing -o potential.pdf

Data sets are compared with the unlensed model of the one that reaches furthest. A chain must be
one of PartialLensing with nodes.
"""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from ..bands.bandpowers import PotentialBandpowers
from ..errors import InputError, printable
from ..files.reading import options_named, read_potential_bandpowers
from ..files.results import is_combined, is_result, load_delensed
from ..joint.storage import load_combined
from .common import inputs, options
from .common.output import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("png", "pdf", "svg")
_SKIP = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="an .npz from delens or combine, or a chain's output prefix",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"a {', '.join(_KINDS)} file (default: intrinsic.png, or potential.png for chains)",
    )
    options.add_force(parser)
    parser.add_argument(
        "--label", action="append", help="once per FILE, in order (default: its name)"
    )
    chains = parser.add_argument_group("for chains")
    chains.add_argument(
        "--potential-bandpowers",
        metavar=("FILE", "COVARIANCE"),
        nargs="+",
        help="a measured potential to draw too, and its covariance if that is a file of its own",
    )
    inputs.add_potential_variant(chains)
    chains.add_argument(
        "--skip", type=float, metavar="FRACTION", help=f"the burn-in (default: {_SKIP})"
    )


def run(arguments: argparse.Namespace) -> None:
    from ..plots.common import figure_bytes

    if arguments.potential_variant and not arguments.potential_bandpowers:
        raise InputError("--potential-variant needs --potential-bandpowers.")
    are_results = [is_result(path) for path in arguments.files]
    prefixes = [] if all(are_results) else _chain_prefixes(arguments.files, are_results)
    path = Path(os.path.expanduser(arguments.output or ("potential" if prefixes else "intrinsic")))
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give -o the name of a file.")
    path = path if path.suffix else path.with_suffix(".png")
    if (kind := path.suffix[1:].lower()) not in _KINDS:
        raise InputError(f"-o must end in one of .{', .'.join(_KINDS)}; got {path}.")
    options.check_not_inputs([path], arguments.files)
    options.check_writable([path], arguments.force)
    figure = _chains_figure(arguments, prefixes) if prefixes else _results_figure(arguments)
    write_files([path], [figure_bytes(figure, kind)])


def _chain_prefixes(paths: list[str], are_results: list[bool]) -> list[str]:
    from ..runs.potential_chain import chain_prefix

    prefixes = []
    for path in (path for path, result in zip(paths, are_results, strict=True) if not result):
        if (prefix := chain_prefix(path)) is None:
            found = (
                "is no .npz and no chain"
                if os.path.exists(os.path.expanduser(path))
                else "does not exist"
            )
            raise InputError(
                f"{printable(path)} {found}. Give the .npz that `cobaya-delens delens` wrote, or "
                "a chain's output prefix."
            )
        prefixes.append(prefix)
    if any(are_results):
        raise InputError("Delensed .npz files and chains make different figures. Give one kind.")
    return prefixes


def _labels(given: list[str] | None, paths: list[str]) -> list[str]:
    names = [Path(path).name for path in paths]
    labels = given or (names if len(set(names)) == len(names) else paths)
    if len(labels) != len(paths):
        raise InputError(
            f"There are {len(paths)} files and {len(labels)} --label. Give it once per file."
        )
    if len(set(labels)) < len(labels):
        raise InputError(f"A {'label' if given else 'file'} is given twice. Give each once.")
    return [printable(label) for label in labels]


def _results_figure(arguments: argparse.Namespace) -> "Figure":
    from ..plots.bandpowers import plot_delensed
    from ..plots.combined import plot_combined

    if arguments.potential_bandpowers or arguments.skip is not None:
        raise InputError("--potential-bandpowers and --skip are for chains. Drop them.")
    labels = _labels(arguments.label, [path.removesuffix(".npz") for path in arguments.files])
    if len(labels) == 1 and is_combined(arguments.files[0]):
        return plot_combined(load_combined(arguments.files[0]))
    results = [
        load_combined(path) if is_combined(path) else load_delensed(path)
        for path in arguments.files
    ]
    return plot_delensed(dict(zip(labels, results, strict=True)))


def _chains_figure(arguments: argparse.Namespace, prefixes: list[str]) -> "Figure":
    from ..plots.potential import plot_potential
    from ..runs.potential_chain import read_potential_posterior

    labels = _labels(arguments.label, prefixes)
    measured = None
    if arguments.potential_bandpowers:
        measured = _measured(arguments.potential_variant, *arguments.potential_bandpowers)
    skip = _SKIP if arguments.skip is None else arguments.skip
    posteriors = [read_potential_posterior(prefix, skip) for prefix in prefixes]
    return plot_potential(dict(zip(labels, posteriors, strict=True)), measured)


def _measured(
    variant: str | None, path: str, covariance: str | None = None, *others: str
) -> PotentialBandpowers:
    if others:
        raise InputError("--potential-bandpowers takes one measurement, and then its covariance.")

    def name_of(option: str) -> str:
        if option == "covariance":
            return "a second file after --potential-bandpowers, the covariance"
        if option == "variant":
            return "--potential-variant"
        return f"{option} (of read_potential_bandpowers, in Python)"

    with options_named(name_of):
        return read_potential_bandpowers(path, covariance=covariance, variant=variant)
