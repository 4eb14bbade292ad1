"""SACC files of CMB spectra or of the lensing convergence, read through the sacc library."""

import json
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ....bands.bandpowers import Bandpowers, PotentialBandpowers
from ....base.checks import import_extra
from ....base.types import Array
from ....base.units import dl_factor, remove_factor
from ....errors import InputError
from ...sacc_format import DATA_TYPES, DELENSED_KEY, PATCHES_KEY, QUANTITIES
from ..columns.layout import Layout, recognise_layout
from ..columns.multipoles import Placement, weights_average
from ..columns.scale import cmb_scale
from ..plain.bandpowers import MissingErrors, TableBands, joined_bands
from ..plain.potential import table_potential
from ..raw.fits import check_complete, header_values
from ..raw.table import BINARY_MB, Table, file_start, is_whole
from ..raw.windows import weights_from_zero
from .common import USE_POTENTIAL_READER, multi_frequency, windowed_bandpowers

HDF5_MARK = b"\x89HDF"

SPECTRA = {
    **{data_type: name for name, data_type in DATA_TYPES.items()},
    "cl_e0": "te",
    "cmb_temperature_cl": "tt",
    "cmb_temperaturePolarization_cl_e": "te",
    "cmb_polarization_cl_ee": "ee",
    "cmb_polarization_cl_bb": "bb",
}
CONVERGENCE = {"cl_00": "kk", "cmb_convergence_cl": "kk"}

#: Our name for a spectrum, and those of its two tracers.
_Key = tuple[str, ...]


def recognises(path: Path) -> bool:
    return file_start(path).startswith(HDF5_MARK) or bool(header_values(path, "SACCTYPE"))


def bandpowers(
    path: Path, *, ell_factor: bool | None = None, units: str | None = None
) -> Bandpowers:
    """SACC states neither the ℓ factor nor the unit, so both are found from the values."""
    content = _load(path)
    metadata = {str(key).lower(): value for key, value in content.metadata.items()}
    groups, notes = _points(content, SPECTRA, QUANTITIES.values())
    if not groups:
        raise InputError(f"holds no spectrum of the CMB. {' '.join(notes)} {USE_POTENTIAL_READER}")
    covariance = _covariance(content, groups)
    notes.insert(
        0, f"It is read as SACC: {', '.join(k[0] for k in groups)}, with their covariance."
    )
    points = {key: [content.data[index] for index in indices] for key, indices in groups.items()}
    if DELENSED_KEY in metadata:
        return _our_own(points, covariance, metadata, notes)
    if len({name for name, *_ in groups}) < len(groups):
        raise multi_frequency("SACC file", [" × ".join(tracers) for _, *tracers in groups])
    layouts = {name: _layout(path.name, name, own, notes) for (name, *_), own in points.items()}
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
    return replace(data, assumptions=(*notes, *data.assumptions))


def potential(path: Path, *, potential_convention: str | None = None) -> PotentialBandpowers:
    """The auto-spectrum of the CMB lensing convergence."""
    content = _load(path)
    groups, notes = _points(content, CONVERGENCE, ["cmb_convergence"], with_generic=False)
    if len(groups) != 1:
        raise InputError(
            f"holds {len(groups)} spectra of tracers whose quantity is cmb_convergence. Give a "
            "file with one. CMB spectra are read by read_bandpowers."
        )
    (indices,) = groups.values()
    layout = _layout(path.name, "kk", [content.data[index] for index in indices], notes)
    layout.notes[:] = ["It is read as SACC: κκ, with its covariance.", *notes]
    return table_potential(layout, _covariance(content, groups), potential_convention)


def _our_own(
    points: dict[_Key, list[Any]], covariance: Array, metadata: dict[str, Any], notes: list[str]
) -> Bandpowers:
    """What `save_sacc` wrote: D_ℓ in μK², with tracers that end in the number of their patch."""
    if metadata[DELENSED_KEY] not in (1, 2):
        raise InputError("is delensed, in a later format than this release reads. Upgrade it.")
    patches = json.loads(metadata.get(PATCHES_KEY, "[]"))
    parts = [
        (name, patches[int(tracer.split("_")[-1]) - 1] if patches else "", _weights(own))
        for (name, tracer, _), own in points.items()
    ]
    every = [point for own in points.values() for point in own]
    values = np.array([point.value for point in every], dtype=float)
    ell = np.array([point.tags["ell"] for point in every], dtype=float)
    notes.append("These bands are delensed already.")
    return replace(windowed_bandpowers(parts, values, covariance, notes, ell), is_delensed=True)


def _covariance(content: Any, groups: dict[_Key, list[int]]) -> Array:
    if content.covariance is None:
        raise MissingErrors("holds no covariance. Add one with the sacc library.")
    order = np.concatenate(list(groups.values()))
    return np.array(content.covariance.get_block(order), dtype=float)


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


def _points(
    content: Any, names: dict[str, str], quantities: Iterable[str], with_generic: bool = True
) -> tuple[dict[_Key, list[int]], list[str]]:
    """The indices of each wanted spectrum's points in order of ℓ, and a note of what is left out.

    ``names`` has the wanted data types, and ``quantities`` those that their tracers may have.
    """
    groups: dict[_Key, list[int]] = {}
    others: dict[str, None] = {}
    for index, point in enumerate(content.data):
        tracers = [content.tracers.get(name) for name in point.tracers]
        kinds = {getattr(tracer, "quantity", None) or "generic" for tracer in tracers}
        is_wanted = kinds <= {*quantities, *["generic"] * with_generic}
        if point.data_type in names and is_wanted and len(tracers) == 2:
            if "ell" not in point.tags:
                raise InputError("its points have no ell. Add them with sacc's add_ell_cl.")
            groups.setdefault((names[point.data_type], *point.tracers), []).append(index)
        else:
            others[f"{point.data_type} of {' × '.join(point.tracers)}"] = None
    for indices in groups.values():
        indices.sort(key=lambda index: content.data[index].tags["ell"])
    return groups, [f"{', '.join(list(others)[:8])} are left out."] if others else []


def _layout(file_name: str, name: str, points: list[Any], notes: list[str]) -> Layout:
    windows = [point.tags.get("window") for point in points]
    columns = {"ell": [point.tags["ell"] for point in points], name: [p.value for p in points]}
    weights = None
    if all(hasattr(window, "weight") for window in windows):
        weights = _weights(points)
        on_dl = remove_factor(weights, dl_factor(np.arange(weights.shape[1])))
        if not weights_average(weights) and weights_average(on_dl):
            notes.append(f"The windows of {name} take C_ℓ to D_ℓ.")
            weights, columns[f"dl_{name}"] = on_dl, columns.pop(name)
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
