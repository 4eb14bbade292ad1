"""Delensed bandpowers as a SACC file, and the names that reading one shares with that."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np

from ..bands.delensed_bands import DelensedBandpowers
from ..base.checks import import_extra
from ..base.types import LMIN
from ..base.units import dl_factor, remove_factor
from ..version import __version__
from .atomic import write_together

#: As ACT and the Simons Observatory name them.
DATA_TYPES = {"tt": "cl_00", "te": "cl_0e", "ee": "cl_ee", "bb": "cl_bb"}
QUANTITIES = {"cmb_s0": "cmb_temperature", "cmb_s2": "cmb_polarization"}

#: The entry of the metadata that marks a file as ours, and holds the version of its layout.
DELENSED_KEY, FORMAT_VERSION = "delensed", 1


def save_sacc(path: str | os.PathLike[str], result: DelensedBandpowers) -> None:
    """Write the delensed D_ℓ in μK², their covariance and windows that act on D_ℓ, as FITS."""
    write_together({Path(path): sacc_bytes(result)})


def sacc_bytes(result: DelensedBandpowers) -> bytes:
    sacc = import_extra("sacc", "sacc", "Writing SACC")
    content, bands = sacc.Sacc(), result.bands
    every_ell = np.arange(bands.lmax + 1)
    for (tracer, quantity), spin in zip(QUANTITIES.items(), (0, 2), strict=True):
        beam = np.ones(len(every_ell))
        content.add_tracer("Map", tracer, quantity=quantity, spin=spin, ell=every_ell, beam=beam)
    for name, window in bands.windows.items():
        ell, rows = every_ell[: window.shape[1]], bands.rows(name)
        weights = remove_factor(window.toarray(), dl_factor(ell))
        tracers = ["cmb_s0" if letter == "t" else "cmb_s2" for letter in name]
        content.add_ell_cl(
            DATA_TYPES[name],
            *tracers,
            bands.ell[rows],
            bands.values[rows],
            window=sacc.BandpowerWindow(ell[LMIN:], weights[:, LMIN:].T),
        )
    content.add_covariance(bands.covariance)
    # FITS holds only ASCII, which JSON makes of any text.
    content.metadata.update(
        {
            DELENSED_KEY: FORMAT_VERSION,
            "writer": f"cobaya_delens {__version__}",
            "units": "D_ell in muK^2",
            "settings": json.dumps({**result.settings, "sky": result.sky, "order": result.order}),
            "assumed": json.dumps([*bands.assumptions, *result.cautions()]),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        content.save_fits(str(path := Path(folder, "delensed.fits")))
        return path.read_bytes()
