"""SACC files of CMB spectra or of the lensing convergence, read through the sacc library."""

import json
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ....bands.bandpowers import Bandpowers, PotentialBandpowers
from ....base.checks import import_extra
from ....base.limits import LARGEST_ELL
from ....base.mappings import one_line
from ....base.types import Array
from ....base.units import dl_factor, remove_factor
from ....errors import InputError
from ...sacc_format import DATA_TYPES, DELENSED_KEY, PATCHES_KEY, QUANTITIES
from ..columns.layout import Layout, recognise_layout
from ..columns.multipoles import Placement, weights_average
from ..columns.scale import cmb_scale
from ..plain.bandpowers import Bands, MissingErrors, joined_bands, table_bands
from ..plain.potential import table_potential
from ..raw.fits import has_keyword, opened_fits
from ..raw.table import BINARY_MB, Table, file_bytes, file_start, is_whole
from ..raw.windows import stacked, weights_from_zero
from .common import USE_POTENTIAL_READER, multi_frequency, windowed_bandpowers

HDF5_MARK = b"\x89HDF"

SPECTRA = {
    **{data_type: name for name, data_type in DATA_TYPES.items()},
    "cl_e0": "et",
    "cmb_temperature_cl": "tt",
    "cmb_temperaturePolarization_cl_e": "te",
    "cmb_polarization_cl_ee": "ee",
    "cmb_polarization_cl_bb": "bb",
}
CONVERGENCE = {"cl_00": "kk", "cmb_convergence_cl": "kk"}

#: Our name for a spectrum, and those of its two tracers.
_Key = tuple[str, ...]


def recognises(path: Path) -> bool:
    return file_start(path).startswith(HDF5_MARK) or has_keyword(path, "SACCTYPE")


def bandpowers(
    path: Path, *, ell_factor: bool | None = None, units: str | None = None
) -> Bandpowers:
    """The CMB bands. SACC states no ℓ factor and no unit, so both are found from the values."""
    content = _load(path)
    metadata = {str(key).lower(): value for key, value in content.metadata.items()}
    groups, notes = _points(content, SPECTRA, {*QUANTITIES.values(), "generic"})
    if not groups:
        raise InputError(f"holds no spectrum of the CMB. {' '.join(notes)} {USE_POTENTIAL_READER}")
    notes.insert(0, f"It is read as SACC: {', '.join(k[0] for k in groups)}, with its covariance.")
    if DELENSED_KEY in metadata:
        return _our_own(content, groups, metadata, notes)
    layouts, covariance = _bands(content, _by_spectrum(content, groups), path.name, notes)
    guide = next(layouts[name] for name in ("tt", "ee", "te", "bb") if name in layouts)
    scale = cmb_scale(replace(guide, notes=notes), ell_factor, units)
    bands: list[Bands] = []
    for layout in layouts.values():
        variances = np.diagonal(covariance)[sum(len(each.is_kept) for each in bands) :]
        bands += table_bands(layout, scale, variances[: len(layout.ell)], (None, None))
    return joined_bands(bands, covariance, assumptions=tuple(notes))


def potential(path: Path, *, potential_convention: str | None = None) -> PotentialBandpowers:
    """The auto-spectrum of the CMB lensing convergence."""
    content = _load(path)
    groups, notes = _points(content, CONVERGENCE, {"cmb_convergence"})
    if len(groups) != 1:
        raise InputError(
            f"holds {len(groups)} spectra of tracers whose quantity is cmb_convergence. Give a "
            "file with one. CMB spectra are read by read_bandpowers."
        )
    (indices,) = groups.values()
    notes.insert(0, "It is read as SACC: κκ, with its covariance.")
    layouts, covariance = _bands(content, {"kk": indices}, path.name, notes)
    return table_potential(layouts["kk"], covariance, potential_convention)


def _our_own(
    content: Any, groups: dict[_Key, list[int]], metadata: dict[str, Any], notes: list[str]
) -> Bandpowers:
    """What `save_sacc` wrote: D_ℓ in μK², with tracers that end in the number of their patch."""
    if metadata[DELENSED_KEY] not in (1, 2):
        raise InputError("is delensed, in a later format than this release reads. Upgrade it.")
    patches = json.loads(metadata.get(PATCHES_KEY, "[]"))
    parts = []
    for (name, tracer, _), indices in groups.items():
        patch = patches[int(tracer.split("_")[-1]) - 1] if patches else ""
        parts.append((name, patch, stacked([_weights(content.data[i], notes) for i in indices])))
    order = np.concatenate(list(groups.values()))
    notes.append("These bands are delensed already.")
    values, covariance = content.mean[order].astype(float), _covariance(content, order)
    data = windowed_bandpowers(parts, values, covariance, notes, _ell(content, order))
    return replace(data, is_delensed=True)


def _ell(content: Any, indices: Iterable[int]) -> Array:
    return np.array([content.data[index].tags["ell"] for index in indices], dtype=float)


def _covariance(content: Any, order: np.ndarray) -> Array:
    if content.covariance is None:
        raise MissingErrors("holds no covariance. Add one with the sacc library.")
    # sacc needs ascending indices, and with others it scrambles a covariance in blocks.
    ascending, place = np.unique(order, return_inverse=True)
    return np.array(content.covariance.get_block(ascending), dtype=float)[np.ix_(place, place)]


def _load(path: Path) -> Any:
    sacc = import_extra("sacc", "sacc", "reading SACC")
    raw = file_bytes(path, BINARY_MB)
    kind = "hdf5" if raw.startswith(HDF5_MARK) else "fits"
    if kind == "hdf5":
        import_extra("h5py", "sacc", "reading SACC as HDF5")
    else:
        with opened_fits(path):
            pass  # sacc would read a truncated file without a word
    # sacc tells a file's format and its packing by its name, which is the user's to choose.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, f"data.{kind}")
        copy.write_bytes(raw)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of older layouts, which it reads all the same
                return getattr(sacc.Sacc, f"load_{kind}")(str(copy))
        except Exception as error:  # damage shows as many kinds of error
            raise InputError(
                f"is not a SACC file that sacc {sacc.__version__} reads ({one_line(error)[:200]}). "
                "Upgrade sacc, or download the file again."
            ) from None


def _points(
    content: Any, names: dict[str, str], quantities: set[str]
) -> tuple[dict[_Key, list[int]], list[str]]:
    """The indices of each wanted spectrum's points in order of ℓ, and a note of what is left out.

    ``names`` has the wanted data types, and ``quantities`` those that their tracers may have.
    """
    groups: dict[_Key, list[int]] = {}
    others: dict[str, None] = {}
    for index, point in enumerate(content.data):
        tracers = [content.tracers.get(name) for name in point.tracers]
        kinds = {getattr(tracer, "quantity", None) or "generic" for tracer in tracers}
        if point.data_type in names and kinds <= quantities and len(tracers) == 2:
            if "ell" not in point.tags:
                raise InputError("its points have no ell. Add them with sacc's add_ell_cl.")
            groups.setdefault((names[point.data_type], *point.tracers), []).append(index)
        else:
            others[f"{point.data_type} of {' × '.join(point.tracers)}"] = None
    for indices in groups.values():
        indices.sort(key=lambda index: content.data[index].tags["ell"])
    return groups, [f"{', '.join(list(others)[:8])} are left out."] if others else []


def _by_spectrum(content: Any, groups: dict[_Key, list[int]]) -> dict[str, list[int]]:
    """Each spectrum's points, unless several pairs of tracers measure it at the same ℓ."""
    spectra: dict[str, list[int]] = {}
    ranges: dict[str, list[tuple[float, float]]] = {}
    for (name, first, _), indices in groups.items():
        spectra.setdefault(name.replace("et", "te"), []).extend(indices)
        # ET may also be stored as a TE, whose T is that of the second of TT's two maps.
        if name == "te" and any(key[0] == "tt" and key[1] != key[2] == first for key in groups):
            name = "et"
        ranges.setdefault(name, []).append(tuple(_ell(content, indices)[[0, -1]]))
    if any(high >= low for own in ranges.values() for (_, high), (low, _) in pairwise(sorted(own))):
        raise multi_frequency("SACC file", [" × ".join(tracers) for _, *tracers in groups])
    return spectra


def _bands(
    content: Any, spectra: dict[str, list[int]], file_name: str, notes: list[str]
) -> tuple[dict[str, Layout], Array]:
    """Each spectrum as a table, and their covariance. Points at one ℓ, as of TE and ET, merge."""
    layouts, means = {}, []
    for name, indices in spectra.items():
        ell, band = np.unique(_ell(content, indices), return_inverse=True)
        variances = np.diagonal(_covariance(content, np.array(indices)))
        shares = 1 / np.where(variances > 0, variances, 1)
        shares /= np.bincount(band, shares)[band]
        means.append(sparse.csr_array((shares, (band, np.arange(len(band))))))
        if len(ell) < len(band):
            notes.append(f"Points of {name} at the same ℓ are averaged, by inverse variance.")
        weights = means[-1] @ stacked([_weights(content.data[i], notes) for i in indices])
        on_dl = remove_factor(weights, dl_factor(np.arange(weights.shape[1])))
        label = name
        if not weights_average(weights) and weights_average(on_dl):
            notes.append(f"The windows of {name} take C_ℓ to D_ℓ.")
            weights, label = on_dl, f"dl_{name}"
        rows = np.column_stack([ell, means[-1] @ content.mean[indices].astype(float)])
        table = Table.named(file_name, ("ell", label), rows)
        layout = recognise_layout(table, None, None, Placement("", weights=weights))
        layouts[name] = replace(layout, notes=notes)
    mean = sparse.block_diag(means, format="csr")
    covariance = _covariance(content, np.concatenate(list(spectra.values())))
    return layouts, mean @ (mean @ covariance.T).T


def _weights(point: Any, notes: list[str]) -> Array:
    """One point's window, as a matrix of one row from ℓ=0."""
    window = point.tags.get("window")
    if hasattr(window, "weight"):
        ell, weight = np.asarray(window.values, dtype=float), np.asarray(window.weight, dtype=float)
        if not (is_whole(ell) and ell[0] >= 0 and np.all(np.diff(ell) == 1)):
            raise InputError("its windows skip multipoles. Tabulate them at every ℓ.")
        weight = weight if weight.ndim == 1 else weight[:, int(point.tags["window_ind"])]
    elif hasattr(window, "max") and 0 <= window.min <= np.ceil(window.max) - 1 <= LARGEST_ELL:
        ell = np.arange(np.ceil(window.min), np.ceil(window.max))
        is_logarithmic = type(window).__name__ == "LogTopHatWindow"
        weight = 1 / np.maximum(ell, 1) if is_logarithmic else np.ones(len(ell))
        weight /= weight.sum()
        variable = "ln ℓ" if is_logarithmic else "ℓ"
        notes.append(f"Top hats are even in {variable}, for min ≤ ℓ < max.")
    else:
        raise InputError(
            f"its {point.data_type} at ℓ={point.tags['ell']:g} lacks bandpower windows that hold "
            "a multipole. Add them with the sacc library."
        )
    return weights_from_zero(ell, weight[None])
