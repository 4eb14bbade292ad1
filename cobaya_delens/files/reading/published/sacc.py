"""SACC files of CMB spectra, read through the sacc library."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ....bands.bandpowers import Bandpowers
from ....base.checks import import_extra
from ....base.types import Array
from ....errors import InputError
from ...sacc_format import DATA_TYPES, DELENSED_KEY, QUANTITIES
from ..columns.layout import Layout, recognise_layout
from ..columns.multipoles import Placement
from ..columns.scale import cmb_scale
from ..plain.bandpowers import MissingErrors, TableBands, joined_bands
from ..raw.fits import check_complete, header_values
from ..raw.table import BINARY_MB, Table, file_start, is_whole
from ..raw.windows import weights_from_zero

HDF5_MARK = b"\x89HDF"

SPECTRA = {
    **{data_type: name for name, data_type in DATA_TYPES.items()},
    "cl_e0": "te",
    "cmb_temperature_cl": "tt",
    "cmb_temperaturePolarization_cl_e": "te",
    "cmb_polarization_cl_ee": "ee",
    "cmb_polarization_cl_bb": "bb",
}


def recognises(path: Path) -> bool:
    return file_start(path).startswith(HDF5_MARK) or bool(header_values(path, "SACCTYPE"))


def bandpowers(
    path: Path, *, ell_factor: bool | None = None, units: str | None = None
) -> Bandpowers:
    """SACC states neither the ℓ factor nor the unit, so both are found from the values."""
    content = _load(path)
    groups, notes = _cmb_points(content)
    if content.covariance is None:
        raise MissingErrors("holds no covariance. Add one with the sacc library.")
    order = np.concatenate(list(groups.values()))
    covariance = np.array(content.covariance.get_block(order), dtype=float)
    layouts = {
        name: _layout(path.name, name, [content.data[index] for index in indices])
        for name, indices in groups.items()
    }
    is_delensed = DELENSED_KEY in {str(key).lower() for key in content.metadata}
    if is_delensed:
        ell_factor, units = True, "muK2"
        notes.append("These bands are delensed already.")
    guide = next(layouts[name] for name in ("tt", "ee", "te", "bb") if name in layouts)
    guide.notes.clear()
    scale = cmb_scale(guide, ell_factor, units)
    notes += guide.notes
    variances = np.split(np.diagonal(covariance), np.cumsum([len(g) for g in groups.values()]))
    tables = []
    for layout, own in zip(layouts.values(), variances, strict=False):
        layout.notes.clear()
        tables.append(TableBands(layout, scale, own, (None, None)))
    data = joined_bands(tables, covariance)
    first = f"It is read as SACC: {', '.join(groups)}, with their full covariance."
    return replace(data, assumptions=(first, *notes, *data.assumptions), is_delensed=is_delensed)


def _load(path: Path) -> Any:
    sacc = import_extra("sacc", "sacc", "reading SACC")
    if os.path.getsize(path) > BINARY_MB * 2**20:
        raise InputError(f"is larger than {BINARY_MB} MB, the limit for such a file.")
    is_hdf5 = file_start(path).startswith(HDF5_MARK)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy only warns of a truncated file
            if not is_hdf5:
                with import_extra("astropy.io.fits", "sacc", "reading SACC").open(path) as units:
                    check_complete(units, os.path.getsize(path))
            return (sacc.Sacc.load_hdf5 if is_hdf5 else sacc.Sacc.load_fits)(str(path))
    except Exception as error:  # damage shows as many kinds of error
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"is not a SACC file that sacc {sacc.__version__} reads ({cause}). Upgrade sacc, or "
            "download the file again."
        ) from None


def _cmb_points(content: Any) -> tuple[dict[str, list[int]], list[str]]:
    """The indices of each CMB spectrum's points in order of ℓ, and what was left out."""
    groups: dict[str, list[int]] = {}
    sources: dict[str, dict[Any, None]] = {}
    others: dict[str, None] = {}
    for index, point in enumerate(content.data):
        tracers = [content.tracers.get(name) for name in point.tracers]
        kinds = {getattr(tracer, "quantity", None) or "generic" for tracer in tracers}
        if point.data_type in SPECTRA and kinds <= {*QUANTITIES.values(), "generic"}:
            name = SPECTRA[point.data_type]
            groups.setdefault(name, []).append(index)
            sources.setdefault(name, {})[(point.data_type, *point.tracers)] = None
        else:
            others[f"{point.data_type} of {' × '.join(point.tracers)}"] = None
    if not groups:
        held = ", ".join(list(others)[:4]) or "no data"
        raise InputError(f"holds {held}, and no spectrum of the CMB. Give a file that does.")
    for name, found in sources.items():
        if len(found) > 1:
            pairs = ", ".join(" × ".join(source[1:]) for source in list(found)[:3])
            raise InputError(
                f"holds {len(found)} {name} spectra ({pairs}), as multi-frequency data do, whose "
                "foregrounds are not lensed as the CMB is. Use the CMB-only (lite) file."
            )
    for indices in groups.values():
        if any("ell" not in content.data[index].tags for index in indices):
            raise InputError("its points have no ell. Add them with sacc's add_ell_cl.")
        indices.sort(key=lambda index: content.data[index].tags["ell"])
    return groups, [f"{', '.join(others)} are left out."] if others else []


def _layout(file_name: str, name: str, points: list[Any]) -> Layout:
    windows = [point.tags.get("window") for point in points]
    columns = {"ell": [point.tags["ell"] for point in points], name: [p.value for p in points]}
    weights = None
    if all(hasattr(window, "weight") for window in windows):
        weights = _weights(points)
    elif all(type(window).__name__ == "TopHatWindow" for window in windows):
        columns.update(lmin=[w.min for w in windows], lmax=[w.max for w in windows])
    else:
        raise InputError(f"its {name} lacks bandpower windows. Add them with the sacc library.")
    values = np.array(list(columns.values()), dtype=float).T
    table = Table(file_name, values, np.arange(len(values)) + 1, names=tuple(columns))
    return recognise_layout(table, None, None, Placement("", weights=weights))


def _weights(points: list[Any]) -> Array:
    rows = []
    for point in points:
        window = point.tags["window"]
        ell, weight = np.asarray(window.values, dtype=float), np.asarray(window.weight, dtype=float)
        if not (is_whole(ell) and ell[0] >= 0 and np.all(np.diff(ell) == 1)):
            raise InputError("its windows skip multipoles. Tabulate them at every ℓ.")
        own = weight if weight.ndim == 1 else weight[:, int(point.tags["window_ind"])]
        rows.append(weights_from_zero(ell, own[None])[0])
    length = max(map(len, rows))
    return np.array([np.pad(row, (0, length - len(row))) for row in rows])
