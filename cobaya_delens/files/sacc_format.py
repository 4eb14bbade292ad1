"""Delensed bandpowers as a SACC file, and the names that reading one shares with that."""

import json
import os
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from ..bands.delensed_bands import DelensedBandpowers
from ..base.checks import import_extra
from ..base.types import LMIN
from ..base.units import dl_factor, remove_factor
from ..version import __version__
from .atomic import write_together
from .results import Result

#: As ACT and the Simons Observatory name them.
DATA_TYPES = {"tt": "cl_00", "te": "cl_0e", "ee": "cl_ee", "bb": "cl_bb"}
QUANTITIES = {"cmb_s0": "cmb_temperature", "cmb_s2": "cmb_polarization"}

#: The entry of the metadata that marks a file as ours, and holds the version of its layout.
DELENSED_KEY = "delensed"
#: The entry that lists the names of the patches, in version 2.
PATCHES_KEY = "patches"


def save_sacc(path: str | os.PathLike[str], result: Result) -> None:
    """Write the delensed D_ℓ in μK², their covariance and windows that act on D_ℓ, as FITS.

    :param path: The file to write, or to replace.
    :param result: What `delens_bandpowers` or `combine` returned.
    """
    write_together({Path(path): sacc_bytes(result)})


def sacc_bytes(result: Result) -> bytes:
    sacc = import_extra("sacc", "sacc", "Writing SACC")
    if warn_if_outdated := getattr(result, "warn_if_outdated", None):  # a combined result's
        warn_if_outdated()
    content = sacc.Sacc()
    bands = result.bands
    every_ell = np.arange(bands.lmax + 1)
    parts = list(bands.parts())
    patches = list(dict.fromkeys(patch for _, patch, _ in parts))
    # A patch's own name may not suit FITS, so its tracers end in its number.
    endings = {p: "" if bands.patches is None else f"_{i + 1}" for i, p in enumerate(patches)}
    for ending, (tracer, quantity) in product(endings.values(), QUANTITIES.items()):
        options = {"quantity": quantity, "ell": every_ell, "beam": np.ones(len(every_ell))}
        content.add_tracer("Map", tracer + ending, spin=int(tracer[-1]), **options)
    for name, patch, rows in parts:
        window = bands.windows[name][rows - bands.rows(name).start, :].toarray()
        ell = every_ell[: window.shape[1]]
        weights = remove_factor(window, dl_factor(ell))
        content.add_ell_cl(
            DATA_TYPES[name],
            *(f"cmb_s{0 if letter == 't' else 2}{endings[patch]}" for letter in name),
            bands.ell[rows],
            bands.values[rows],
            window=sacc.BandpowerWindow(ell[LMIN:], weights[:, LMIN:].T),
        )
    order = np.concatenate([rows for _, _, rows in parts])
    content.add_covariance(bands.covariance[np.ix_(order, order)])
    if bands.patches is not None:
        content.metadata[PATCHES_KEY] = json.dumps(patches)
    settings = dict(result.settings)
    if isinstance(result, DelensedBandpowers):
        settings.update(sky=result.sky, order=result.order)
    # FITS holds only ASCII, which JSON makes of any text.
    content.metadata.update(
        {
            DELENSED_KEY: 1 if bands.patches is None else 2,
            "writer": f"cobaya_delens {__version__}",
            "units": "D_ell in muK^2",
            "settings": json.dumps(settings),
            "assumed": json.dumps([*bands.assumptions, *result.cautions()]),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "delensed.fits")
        content.save_fits(str(path))
        return path.read_bytes()
