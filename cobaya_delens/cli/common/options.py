"""Flags and output handling that several commands share."""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from ...base.checks import SKIES
from ...errors import InputError
from ...models.cosmology import PARAMETER_SETS

RESULT_SUFFIXES = (".txt", ".npz", ".png")


def add_output(parser: argparse.ArgumentParser, written: str, default: str | None = None) -> None:
    """-o and --force."""
    parser.add_argument(
        "-o",
        "--output",
        metavar="PREFIX",
        required=not default,
        default=default,
        help=f"write {written}",
    )
    add_force(parser)


def add_force(parser: argparse.ArgumentParser) -> None:
    """--force."""
    parser.add_argument("-f", "--force", action="store_true", help="overwrite existing files")


def add_sky(parser: Any) -> None:
    """--sky."""
    parser.add_argument("--sky", choices=SKIES, default="full", help="the kernels (default: full)")


def add_cosmology(parser: Any, default: str) -> None:
    """--cosmology and --param."""
    parser.add_argument(
        "--cosmology", choices=PARAMETER_SETS, help=f"a best fit (default: {default})"
    )
    parser.add_argument(
        "--param",
        metavar="NAME=VALUE",
        type=assignment,
        action="append",
        default=[],
        help="change one of its CAMB parameters, as in --param ns=0.96; may be repeated",
    )


def assignment(text: str) -> tuple[str, Any]:
    """The type of a flag that takes NAME=VALUE."""
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value_of(value)


def value_of(text: str) -> Any:
    """A number, true or false, a list, or else the text."""
    # YAML alone would read 2e-9 as text.
    for parse in (int, float, yaml.safe_load):
        try:
            return parse(text)
        except (ValueError, yaml.YAMLError):
            continue
    return text


def cosmology(arguments: argparse.Namespace, default: str) -> dict[str, Any]:
    """The flags of `add_cosmology`, for `resolve_parameters`."""
    return {"base": arguments.cosmology or default, **dict(arguments.param)}


def prefixed(
    arguments: argparse.Namespace, suffixes: Iterable[str], inputs: Iterable[Any] = ()
) -> list[Path]:
    """The output files, once `check_writable` has passed them."""
    if not os.path.basename(arguments.output) or arguments.output == "~":
        example = os.path.join(arguments.output, "result")
        raise InputError(f"-o takes a prefix for file names, such as {example}.")
    paths = [Path(os.path.expanduser(f"{arguments.output}{suffix}")) for suffix in suffixes]
    check_not_inputs(paths, inputs)
    check_writable(paths, arguments.force)
    return paths


def check_not_inputs(paths: Iterable[Path], inputs: Iterable[Any]) -> None:
    """Refuse to overwrite an input, even with --force."""
    sources = [os.path.expanduser(source) for source in inputs if source]
    sources = [source for source in sources if os.path.exists(source)]
    for path in paths:
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is one of the inputs. Choose another name with -o.")


def check_writable(paths: Iterable[Path], force: bool) -> None:
    """Fail now, and not after the work, if a result would be lost or could not be saved."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another name.")
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or overwrite it with --force.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(
                f"{path} cannot be written: {folder} is no writable folder. Choose another."
            )
