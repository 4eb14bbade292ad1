"""Combine experiments into one set of unlensed spectra.

  cobaya-delens combine job.yaml -o joint

The potential and the calibrations are marginalised. The job file lists the data sets:

  spectra:
    planck: {file: planck_2018_pliklite_native, lmax: 1000, calibration: 0.0025}
    act: {file: ACT_DR6_CMB_only.yaml, calibration: planck, polarisation: 0.1}
  potential:
    joint: {file: data/v1.2, variant: actplanckspt3g_baseline}

Fit a cosmology to PREFIX.npz with the likelihood cobaya_delens.Unlensed, or to the job itself
with cobaya_delens.Lensed.
"""

import argparse
from importlib.util import find_spec

from ..base.checks import import_extra
from ..errors import log
from ..files.sacc_format import sacc_bytes
from ..joint.combination import combine
from ..joint.job import input_files
from ..joint.storage import combined_archive_bytes, combined_table_bytes
from .common import options
from .common.output import write_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="a YAML file; paths in it start from its folder")
    options.add_output(
        parser, "PREFIX.txt, PREFIX.npz, PREFIX.png and, with the extra sacc, PREFIX.sacc.fits"
    )
    parser.add_argument("--sacc", action="store_true", help="stop if SACC cannot be written")


def run(arguments: argparse.Namespace) -> None:
    from ..plots.combined import plot_combined
    from ..plots.common import figure_bytes

    if arguments.sacc:
        import_extra("sacc", "sacc", "--sacc")
    with_sacc = find_spec("sacc") is not None
    suffixes = [*options.RESULT_SUFFIXES, *[".sacc.fits"] * with_sacc]
    paths = options.prefixed(arguments, suffixes, [arguments.job, *input_files(arguments.job)])
    result = combine(arguments.job)
    summary = [*result.summary(), *(f"Caution: {line}" for line in result.cautions())]
    log.info("Writing the results")
    contents = [combined_table_bytes(result), combined_archive_bytes(result)]
    contents.append(figure_bytes(plot_combined(result)))
    if with_sacc:
        contents.append(sacc_bytes(result))
    else:
        summary.append('No SACC file is written. For one, run: pip install "cobaya_delens[sacc]"')
    write_files(paths, contents, summary)
