"""The flags that name input files and describe them, and reading what they name."""

import argparse
from dataclasses import replace
from typing import Any

from ...bands.bandpowers import Bandpowers, PotentialBandpowers
from ...base.types import CMB_SPECTRA
from ...base.units import POTENTIAL_CONVENTIONS, TO_MUK2
from ...errors import InputError, log
from ...files.reading import options_named, options_of, read_potential_bandpowers, read_spectra
from ...files.reading.bandpowers import DataFile, read_files
from ...files.reading.published import format_names
from . import options

_EDGES = "each bin's first ℓ and the one after the last, as in 400,450,500; or a file of them"
_MEASURED = (
    "covariance",
    "columns",
    "windows",
    "edges",
    "lmin",
    "lmax",
    "window_first_ell",
    "variant",
)


def add_data(parser: argparse.ArgumentParser) -> None:
    """The flags for `read_data`."""
    parser.add_argument("--lmin", type=int, help="leave out the bands centred below this")
    parser.add_argument("--lmax", type=int, help="leave out the bands centred above this")
    each = parser.add_argument_group(
        "about each FILE",
        "Give a flag once per file, in order, with '' for a file that needs none. Given once, the "
        "first four serve for all the tables.",
    )
    for flag, metavar, text in (
        ("covariance", "FILE", "text or .npy, in the data's own units; one for all lists them all"),
        ("windows", "FILE", "a row per ℓ: ℓ, then a weight per band; or a folder, a file per band"),
        ("edges", "EDGES", _EDGES),
        (
            "columns",
            "NAMES",
            "such as lmin,lmax,tt,error,skip; value is a spectrum named elsewhere",
        ),
        ("blocks", "NAMES", "the spectra that it lists in turn, as in tt,te or tt:35,te:44"),
    ):
        each.add_argument(f"--{flag}", metavar=metavar, action="append", help=text)
    each.add_argument(
        "--spectrum",
        choices=(*CMB_SPECTRA, ""),
        metavar="XX",
        action="append",
        help="which of tt, te, ee and bb it holds",
    )

    form = parser.add_argument_group("about all the files (default: recognised from each)")
    form.add_argument("--ell-factor", choices=("true", "false"), help="true for D_ℓ, false for C_ℓ")
    form.add_argument("--units", choices=TO_MUK2, help="1 is dimensionless")
    form.add_argument(
        "--first-ell", type=int, metavar="L", help="for an unbinned table with no ℓ column"
    )
    form.add_argument(
        "--aberration",
        metavar="A",
        type=options.value_of,
        help="false leaves out the data set's own; a number is the coefficient to apply",
    )


def add_model_tables(parser: Any) -> None:
    """The flags for `model_tables`."""
    parser.add_argument("--potential", metavar="FILE", help="a table with the potential at each L")
    parser.add_argument("--tail", metavar="FILE", help="a table of unlensed spectra")
    for role in ("potential", "tail"):
        parser.add_argument(
            f"--{role}-option",
            metavar="NAME=VALUE",
            type=options.assignment,
            action="append",
            default=[],
            help=f"how to read --{role}: {', '.join(options_of(read_spectra))}; may be repeated",
        )
    parser.add_argument(
        "--potential-convention", choices=POTENTIAL_CONVENTIONS, help="if it is not recognised"
    )


def add_measured_potential(parser: argparse.ArgumentParser) -> None:
    """The flags for `read_measured_potential`."""
    group = parser.add_argument_group("a measured potential, whose errors join the covariance")
    group.add_argument(
        "--potential-bandpowers",
        metavar="FILE",
        help=f"a table, or {format_names('potential')}",
    )
    add_potential_variant(group)
    group.add_argument("--potential-covariance", metavar="FILE", help="their covariance")
    group.add_argument(
        "--potential-columns", metavar="NAMES", help="their columns, such as lmin,lmax,pp,error"
    )
    group.add_argument("--potential-windows", metavar="FILE", help="their windows")
    group.add_argument(
        "--potential-window-first-ell",
        type=int,
        metavar="L",
        help="the L of the first column, for windows with a row per band",
    )
    group.add_argument("--potential-edges", metavar="EDGES", help="their edges")
    for flag, side in (("lmin", "below"), ("lmax", "above")):
        group.add_argument(
            f"--potential-{flag}",
            type=int,
            metavar="L",
            help=f"leave out those centred {side} this",
        )


def add_potential_variant(parser: Any) -> None:
    parser.add_argument(
        "--potential-variant",
        metavar="NAME",
        help="which of ACT's, Planck's and SPT's lensing, such as actplanckspt3g_baseline",
    )


def all_paths(arguments: argparse.Namespace) -> list[Any]:
    """Whatever may be the path of an input."""
    lists = [getattr(arguments, key) or () for key in ("files", "covariance", "windows", "edges")]
    measured = (f"potential_{key}" for key in ("bandpowers", "covariance", "windows", "edges"))
    single = [getattr(arguments, key) for key in ("potential", "tail", *measured)]
    return [*(path for paths in lists for path in paths), *single]


def read_data(arguments: argparse.Namespace) -> Bandpowers:
    count = len(arguments.files)
    each = {
        key: _per_file(arguments, key)
        for key in ("windows", "edges", "columns", "blocks", "spectrum")
    }
    ell_factor = arguments.ell_factor and arguments.ell_factor == "true"
    shared = {"first_ell": arguments.first_ell, "ell_factor": ell_factor, "units": arguments.units}
    files = [
        DataFile(path, **shared, **{key: each[key][index] for key in each})
        for index, path in enumerate(arguments.files)
    ]
    covariances = _per_file(arguments, "covariance")
    common = (arguments.lmin, arguments.lmax), arguments.aberration
    is_shared = len(arguments.covariance or ()) == 1
    with options_named(lambda name: f"--{name.replace('_', '-')}"):
        if len(arguments.covariance or ()) <= 1:
            data = read_files(files, covariances[0], *common)
        else:
            own = zip(files, covariances, strict=True)
            data = read_files([replace(file, covariance=c) for file, c in own], None, *common)
    if count == 1 or is_shared:
        return data
    note = "The files are taken as uncorrelated with each other."
    log.info("%s One --covariance for all keeps cross terms.", note)
    return replace(data, assumptions=(*data.assumptions, note))


def _per_file(arguments: argparse.Namespace, key: str) -> list[Any]:
    count = len(arguments.files)
    values = [value or None for value in getattr(arguments, key) or [None]]
    may_share = key not in ("spectrum", "blocks")
    if len(values) == 1 and (may_share or values[0] is None):
        return values * count
    if key == "windows" and count == 1:
        return [values]
    if len(values) != count:
        raise InputError(
            f"There are {count} files and {len(values)} --{key}. Give it once per file"
            f"{', or once for all' if may_share else ''}. An empty value, '', skips a file."
        )
    return values


def model_tables(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The potential and the tail, as `model_from_files` takes them."""
    given = {role: dict(getattr(arguments, f"{role}_option")) for role in ("potential", "tail")}
    if arguments.potential and arguments.potential_columns and not arguments.potential_bandpowers:
        given["potential"]["columns"] = arguments.potential_columns
    tables = []
    for role, own in given.items():
        if own and not getattr(arguments, role):
            raise InputError(f"--{role}-option needs --{role}.")
        tables.append(
            {**own, "file": getattr(arguments, role)} if own else getattr(arguments, role)
        )
    return tables[0], tables[1]


def table_flag(role: str, option: str) -> str:
    """How the command sets a reader's option for the "potential" or the "tail"."""
    return f"--{role}-option {option}=…"


def _potential_flag(option: str) -> str:
    return f"--potential-{option.removeprefix('potential_').replace('_', '-')}"


def read_measured_potential(arguments: argparse.Namespace) -> PotentialBandpowers | None:
    given = {key: getattr(arguments, f"potential_{key}") for key in _MEASURED}
    if arguments.potential_bandpowers:
        with options_named(_potential_flag):
            return read_potential_bandpowers(
                arguments.potential_bandpowers,
                potential_convention=arguments.potential_convention,
                **given,
            )
    for key, value in given.items():
        if value is not None and not (key == "columns" and arguments.potential):
            raise InputError(f"{_potential_flag(key)} needs --potential-bandpowers.")
    return None
