"""Delens measured spectra or bandpowers, with their covariance.

  cobaya-delens delens ACT_DR6_CMB_only.yaml -o act
  cobaya-delens delens planck_2018_pliklite_native -o plik
  cobaya-delens delens TT-full.txt TE-full.txt EE-full.txt -o planck
  cobaya-delens delens tt.txt te.txt ee.txt --covariance cov.txt --windows windows.txt -o mine

Several files are uncorrelated, unless they share one --covariance. What was assumed about each
file is printed, and kept in the results.
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..bands.delensed_bands import check_delensable, delens_bandpowers
from ..base.checks import import_extra
from ..base.margins import TAIL_MARGIN
from ..base.types import Spectra
from ..errors import InputError, log
from ..files.reading.published import format_names
from ..files.results import is_result
from ..models.cosmology import camb_sky, resolve_parameters
from ..models.model_files import model_from_files
from .common import inputs, options
from .common.output import write_result

#: CAMB runs at least far enough for Planck's lensing bins.
_LEAST_MODEL_LMAX = 2500

_SHAPE = (
    "Within a bin, the unlensed D_ℓ is the model's plus an offset that is linear between band "
    "centres. Where there are no data it is the model's."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help=f"a table with errors, or {format_names('bandpowers')}",
    )
    options.add_output(parser, "PREFIX.txt, PREFIX.npz and PREFIX.png")
    parser.add_argument("--sacc", action="store_true", help="also write PREFIX.sacc.fits")
    options.add_sky(parser)
    inputs.add_data(parser)
    model = parser.add_argument_group(
        "potential and tail (default: CAMB at Planck 2018's best fit)"
    )
    options.add_cosmology(model, "planck2018")
    inputs.add_model_tables(model)
    inputs.add_measured_potential(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..plots.bandpowers import bandpower_figure

    suffixes = [*options.RESULT_SUFFIXES]
    if arguments.sacc:
        import_extra("sacc", "sacc", "--sacc")
        suffixes.append(".sacc.fits")
    paths = options.prefixed(arguments, suffixes, inputs.all_paths(arguments))
    potential, tail = inputs.model_tables(arguments)
    has_tail = tail or is_result(arguments.potential)
    if potential and has_tail and (arguments.cosmology or arguments.param):
        raise InputError(
            "--potential and --tail leave nothing for --cosmology or --param to set, and neither "
            "does a delensed .npz, which holds both. Remove one or the other."
        )
    measured = inputs.read_measured_potential(arguments)
    data = inputs.read_data(arguments)
    check_delensable(data)
    settings: dict[str, Any] = {"data": [Path(path).absolute().name for path in arguments.files]}
    for key in ("potential", "tail", "potential_bandpowers", "potential_covariance"):
        if path := getattr(arguments, key):
            settings[key] = Path(path).absolute().name
    lmax = max(data.lmax + TAIL_MARGIN, _LEAST_MODEL_LMAX, measured.reach if measured else 0)

    @cache
    def fiducial() -> Spectra:
        chosen = options.cosmology(arguments, "planck2018")
        log.info("What no file gives of the potential and tail comes from %s", chosen["base"])
        settings["cosmology"] = resolve_parameters(chosen)
        return camb_sky(chosen, lmax).unlensed

    model = model_from_files(
        potential, arguments.potential_convention, tail, lmax, fiducial, inputs.table_flag
    )
    notes = (_SHAPE, *(measured.assumptions if measured else ()))
    log.info("%s\nDelensing %d bands up to ℓ=%d", _SHAPE, len(data.values), data.lmax)
    data = replace(data, assumptions=data.assumptions + notes)
    result = delens_bandpowers(data, model["pp"], tail=model, measured=measured, sky=arguments.sky)
    result = replace(result, settings=settings)
    summary = []
    for name in data.windows:
        growth = (result.bands.errors / result.lensed_errors)[data.rows(name)]
        summary.append(
            f"{name.upper()}: {len(growth)} bands; errors grow by a factor of "
            f"{np.median(growth):.2f} (median), {growth.max():.2f} (largest)"
        )
    log.info("Writing the results")
    write_result(paths, result, bandpower_figure(result), summary)
