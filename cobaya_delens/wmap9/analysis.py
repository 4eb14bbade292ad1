"""The paper's application to WMAP9."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..bands.bandpowers import Bandpowers
from ..bands.delensed_bands import (
    DelensedBandpowers,
    delens_with_solver,
    warn_if_noise_grows,
)
from ..bands.model_check import warn_if_far_from_model
from ..base.checks import checked_flag
from ..errors import InputError
from ..files.reading import read_bandpowers
from ..models.cosmology import camb_sky, resolve_parameters
from .download import data_file, is_intact

LMAX = 1200
#: CAMB is run this far, which continues the potential and the tail to ℓ=4000.
_MODEL_LMAX = 2500
#: Enough for 1e-4 in TT below ℓ=1200.
_ACCURACY = {"lens_potential_accuracy": 1}


def read_wmap9(path: str | os.PathLike[str]) -> Bandpowers:
    """The unbinned TT spectrum with its diagonal errors."""
    data = read_bandpowers(path, spectrum="tt")
    if data.lmax != LMAX or len(data.values) != LMAX - 1:
        raise InputError(
            f"{path} has {len(data.values)} rows up to ℓ={data.lmax}, and WMAP9's unbinned TT "
            f"spectrum has every ℓ from 2 to {LMAX}. Fetch the whole file again, or use "
            "`cobaya-delens delens` for other data."
        )
    if is_intact(path):
        return data
    note = "The file's checksum is not that of WMAP9's published spectrum."
    return replace(data, assumptions=(*data.assumptions, note))


def delens_wmap9(
    data: str | os.PathLike[str] | None = None,
    *,
    parameters: str | Mapping[str, Any] | None = None,
    sky: str = "full",
    order: int | None = None,
    tail: bool = True,
) -> DelensedBandpowers:
    """Delens WMAP9's TT spectrum. The result's ``bands`` hold D_ℓ in μK² for ℓ = 2 … 1200.

    The result's ``settings`` hold χ² against the cosmology, before and after delensing. The paper's
    settings are ``order=2, tail=False``.

    :param data: The path of the spectrum, which by default is downloaded once.
    :param parameters: The cosmology from which CAMB gives the potential and the tail: the name of a
        set, or changes to the WMAP9 best fit.
    :param sky: The geometry, "full" or "flat".
    :param order: That of the paper's series, or None for the exact solution.
    :param tail: Whether the unlensed model stands in above the data. With False, zero does.
    """
    resolved = resolve_parameters(parameters, base="wmap9")
    tail = checked_flag(tail, "tail")
    path = data_file() if data is None else data
    lensed = read_wmap9(path)
    model = camb_sky(resolved, _MODEL_LMAX, _ACCURACY)
    unlensed = model.unlensed
    result, _ = delens_with_solver(
        lensed, unlensed["pp"], unlensed if tail else None, None, order, sky, LMAX
    )
    warn_if_noise_grows(result)
    if not is_intact(path):  # the published file needs no check, whatever the cosmology
        warn_if_far_from_model(lensed, unlensed, unlensed["pp"], sky)
    residual = (lensed.values - lensed.bin(model.lensed)) / lensed.errors
    settings = {
        "data": Path(path).name,
        "cosmology": resolved,
        "tail": f"CAMB, to l={unlensed['ell'][-1]}" if tail else "none",
        "chi2_lensed": round(float(residual @ residual), 3),
        "chi2_delensed": round(result.chi2({"tt": unlensed["tt"]}), 3),
    }
    return replace(result, settings=settings)
