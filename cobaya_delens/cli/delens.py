"""Delens measured spectra or bandpowers, with their covariance.

  cobaya-delens delens TT-full.txt TE-full.txt EE-full.txt -o planck
  cobaya-delens delens planck_2018_pliklite_native -o plik
  cobaya-delens delens bands.txt --covariance cov.txt --windows windows.txt -o mine

Separate files count as uncorrelated. What was assumed about each file is printed, and kept
in the results.
"""

import argparse
import logging
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..bands.bandpowers import Bandpowers, join_bandpowers, select_bands
from ..bands.delensed_bands import delens_bandpowers
from ..base.types import CMB_SPECTRA, Spectra
from ..base.units import POTENTIAL_CONVENTIONS, TO_MUK2
from ..errors import InputError
from ..files.reading import read_bandpowers, read_potential_bandpowers
from ..models.cosmology import camb_sky, resolve_parameters
from ..models.model_files import model_from_files
from . import options
from .output import write_result

log = logging.getLogger("cobaya_delens")

#: CAMB runs this far past the data, and at least far enough for Planck's lensing bins.
_MODEL_MARGIN, _LEAST_MODEL_LMAX = 500, 2500

_PER_FILE = ("covariance", "windows", "columns", "spectrum")
_SHAPE = (
    "Within a bin, the unlensed D_ℓ is the model's plus an offset that is linear between band "
    "centres. Where there are no data it is the model's."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="FILE", nargs="+", help="a table with errors, or plik_lite's folder"
    )
    options.add_output(parser, "PREFIX.txt, PREFIX.npz and PREFIX.png")
    options.add_sky(parser)
    parser.add_argument("--lmin", type=int, help="leave out the bands centred below this")
    parser.add_argument("--lmax", type=int, help="leave out the bands centred above this")

    each = parser.add_argument_group("about each FILE (repeat a flag once per file, in order)")
    each.add_argument(
        "--covariance",
        metavar="FILE",
        action="append",
        help="text or .npy, in the data's own units",
    )
    each.add_argument(
        "--windows", metavar="FILE", action="append", help="a row per ℓ: ℓ, then a weight per band"
    )
    each.add_argument(
        "--columns", metavar="NAMES", action="append", help="such as lmin,lmax,tt,error,skip"
    )
    each.add_argument("--spectrum", choices=CMB_SPECTRA, action="append", help="which one it holds")

    form = parser.add_argument_group("about all the files (default: recognised from each)")
    form.add_argument("--ell-factor", choices=("true", "false"), help="true for D_ℓ, false for C_ℓ")
    form.add_argument("--units", choices=TO_MUK2, help="1 is dimensionless")
    form.add_argument("--first-ell", type=int, metavar="L", help="for a table with no ℓ column")

    model = parser.add_argument_group(
        "potential and tail (default: CAMB at Planck 2018's best fit)"
    )
    options.add_cosmology(model, "planck2018")
    model.add_argument("--potential", metavar="FILE", help="a table with the potential at each L")
    model.add_argument("--tail", metavar="FILE", help="a table of unlensed spectra")
    model.add_argument(
        "--potential-bandpowers",
        metavar="FILE",
        help="a measured potential, whose errors join the covariance",
    )
    model.add_argument("--potential-covariance", metavar="FILE", help="their covariance")
    model.add_argument(
        "--potential-columns", metavar="NAMES", help="their columns, such as lmin,lmax,pp,error"
    )
    model.add_argument(
        "--potential-convention", choices=POTENTIAL_CONVENTIONS, help="if it is not recognised"
    )


def run(arguments: argparse.Namespace) -> None:
    from ..plots.bandpowers import bandpower_figure

    named = {
        key: getattr(arguments, key)
        for key in ("potential", "tail", "potential_bandpowers", "potential_covariance")
    }
    inputs = [
        *arguments.files,
        *named.values(),
        *(arguments.covariance or ()),
        *(arguments.windows or ()),
    ]
    paths = options.prefixed(arguments, options.RESULT_SUFFIXES, inputs)
    if (
        arguments.potential_covariance or arguments.potential_columns
    ) and not arguments.potential_bandpowers:
        raise InputError(
            "--potential-covariance and --potential-columns need --potential-bandpowers."
        )
    if arguments.potential and arguments.tail and (arguments.cosmology or arguments.param):
        raise InputError("--potential and --tail leave nothing for --cosmology or --param to set.")
    data = _read_data(arguments)
    measured = None
    if arguments.potential_bandpowers:
        measured = read_potential_bandpowers(
            arguments.potential_bandpowers,
            covariance=arguments.potential_covariance,
            columns=arguments.potential_columns,
            potential_convention=arguments.potential_convention,
        )
    settings: dict[str, Any] = {"data": [Path(path).name for path in arguments.files]}
    settings.update({key: Path(path).name for key, path in named.items() if path})
    lmax = max(data.lmax + _MODEL_MARGIN, _LEAST_MODEL_LMAX)

    @cache
    def fiducial() -> Spectra:
        chosen = options.cosmology(arguments, "planck2018")
        log.info("What no file gives of the potential and tail comes from %s", chosen["base"])
        settings["cosmology"] = resolve_parameters(chosen)
        return camb_sky(chosen, lmax).unlensed

    model = model_from_files(
        arguments.potential, arguments.potential_convention, arguments.tail, lmax, fiducial
    )
    notes = (_SHAPE, *(measured.assumptions if measured else ()))
    log.info("%s\nDelensing %d bands up to ℓ=%d", _SHAPE, len(data.values), data.lmax)
    data = replace(data, assumptions=data.assumptions + notes)
    result = delens_bandpowers(data, model["pp"], tail=model, measured=measured, sky=arguments.sky)
    result = replace(result, settings=settings)
    for name in data.windows:
        growth = (result.bands.errors / result.lensed_errors)[data.rows(name)]
        print(
            f"{name.upper()}: {len(growth)} bands; errors grow by a factor of "
            f"{np.median(growth):.2f} (median), {growth.max():.2f} (largest)"
        )
    log.info("Writing the results")
    write_result(paths, result, bandpower_figure(result))


def _read_data(arguments: argparse.Namespace) -> Bandpowers:
    count = len(arguments.files)
    per_file = {}
    for key in _PER_FILE:
        values = getattr(arguments, key) or [None] * count
        if len(values) != count:
            raise InputError(
                f"There are {count} files and {len(values)} --{key}. Give it once per file."
            )
        per_file[key] = values
    parts = [
        read_bandpowers(
            path,
            ell_factor=arguments.ell_factor and arguments.ell_factor == "true",
            units=arguments.units,
            first_ell=arguments.first_ell,
            **{key: values[index] for key, values in per_file.items()},
        )
        for index, path in enumerate(arguments.files)
    ]
    data = select_bands(join_bandpowers(parts), None, arguments.lmin, arguments.lmax)
    if count > 1:
        note = "The files are taken as uncorrelated with each other."
        log.info(note)
        data = replace(data, assumptions=(*data.assumptions, note))
    return data
