"""A fixed potential and tail, each from a file or from a fiducial cosmology."""

import logging
import os
import re
from collections.abc import Callable

from ..base.types import CMB_SPECTRA, LMIN, Spectra
from ..errors import InputError
from ..files.reading import read_spectra
from ..files.results import load_delensed
from ..lensing.physics import checked_potential
from .extension import extend_spectra, lensing_range

log = logging.getLogger("cobaya_delens")


def model_from_files(
    potential: str | None,
    convention: str | None,
    tail: str | None,
    lmax: int,
    fiducial: Callable[[], Spectra],
) -> Spectra:
    """``pp`` and the unlensed spectra (raw, in μK², from ℓ=0) for delensing up to ``lmax``.

    A delensed .npz as ``potential`` supplies both, unchanged. Tables are continued to
    `lensing_range` if they stop short of it. ``fiducial`` is called for what no file gives.
    """
    if potential is not None and not (
        isinstance(potential, str | os.PathLike) and os.path.isfile(potential)
    ):
        raise InputError(
            f"The potential {potential!r} is no file. Give the path of a table with pp or of a "
            "delensed .npz; Cobaya's option also takes 'current' and 'fiducial'."
        )
    pp = unlensed = None
    if potential is not None and str(potential).endswith(".npz"):
        result = load_delensed(potential)
        pp, unlensed = result.pp, result.tail
    elif potential is not None:
        table = _read_table(potential, convention)
        if "pp" not in table:
            raise InputError(f"{potential} holds no lensing potential. Give a file with pp.")
        pp = _continued({"pp": checked_potential(table["pp"], LMIN)}, lmax, potential)["pp"]
    if tail is not None:
        unlensed = _continued(_read_unlensed(tail, convention), lmax, tail)
    if pp is None or unlensed is None:
        default = fiducial()
        pp, unlensed = default["pp"] if pp is None else pp, unlensed or default
    return {**unlensed, "pp": pp}


def _read_table(path: str, convention: str | None) -> Spectra:
    try:
        return read_spectra(path, potential_convention=convention)
    except InputError as error:
        cause, *advice = re.split(r" Set the option (?!potential_convention)", str(error))
        if not advice:
            raise
        raise InputError(
            f"{cause} As a potential or tail, give a theory table whose header names its columns, "
            "such as '# ell Dl_TT [uK^2] Dl_EE Dl_TE pp'."
        ) from None


def _read_unlensed(path: str, convention: str | None) -> Spectra:
    table = _read_table(path, convention)
    # Tensors have died away by ℓ=1000, where lensing gives BB/EE = 0.002.
    ee, bb = (table.get(name, ())[1000:1001] for name in ("ee", "bb"))
    if len(ee) and len(bb) and bb[0] > 3e-4 * ee[0]:
        raise InputError(
            f"{path} holds lensing B modes, so its spectra are lensed. The tail must be "
            "unlensed: use CAMB's lenspotentialCls or CLASS's cl.dat."
        )
    return {name: table[name] for name in CMB_SPECTRA if name in table}


def _continued(spectra: Spectra, lmax: int, path: str) -> Spectra:
    if not spectra:
        raise InputError(f"{path} holds no CMB spectrum. Give a file of unlensed spectra.")
    last = min(len(values) for values in spectra.values()) - 1
    reach = lensing_range(lmax)
    if last < reach:
        log.info("%s ends at ℓ=%d and is continued to %d with CAMB's template", path, last, reach)
    continued = extend_spectra(spectra, max(last, reach))
    return {name: continued[name] for name in spectra}
