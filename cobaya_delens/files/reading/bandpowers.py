"""Reading measured CMB spectra with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...bands.bandpowers import Bandpowers, in_range, join_bandpowers, no_band_between, select_bands
from ...base.limits import LARGEST_ELL, check_memory
from ...base.types import Array
from ...errors import InputError
from .columns.blocks import BLOCKS_HELP, Blocks
from .columns.layout import ColumnNames, Layout, check_spectrum, recognise_layout
from .columns.multipoles import Placement
from .columns.scale import cmb_scale
from .plain import bandpowers as plain
from .plain.windows import with_aberration
from .published import DataSetFormat, data_set_format
from .raw.matrices import read_covariance
from .raw.table import PathLike, Table, checked_range, reading, report
from .raw.windows import WindowFiles, read_windows
from .sources import read_tables

_ASK_BINS = "Set $windows or $edges, which say where its bands lie."


@dataclass(frozen=True, eq=False)
class DataFile:
    """A file, with the options of `read_bandpowers` that may differ from one file to the next."""

    path: PathLike
    windows: WindowFiles | None = None
    spectrum: str | None = None
    columns: ColumnNames | None = None
    edges: Any = None
    blocks: Blocks | None = None
    first_ell: int | None = None
    ell_factor: bool | None = None
    units: str | None = None
    covariance: PathLike | None = None


def read_bandpowers(
    path: PathLike | Sequence[PathLike],
    *,
    covariance: PathLike | None = None,
    windows: WindowFiles | None = None,
    columns: ColumnNames | None = None,
    spectrum: str | Sequence[str] | None = None,
    ell_factor: bool | None = None,
    units: str | None = None,
    first_ell: int | None = None,
    edges: Any = None,
    blocks: Blocks | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    aberration: bool | float | None = None,
) -> Bandpowers:
    """Read binned or unbinned data, on the D_ℓ scale in μK².

    Raises `MissingErrors` if there are neither error bars nor a covariance.

    :param path: A table or a published data set, or a list. Tables may share one covariance.
    :param covariance: A text or .npy matrix in the tables' own units and ℓ factor, with the
        spectra in the order of the files, blocks and columns.
    :param windows: A text or .npy table with one row per ℓ: ℓ, then each band's weight on the
        quantity that the data tabulate. Or a file per band: a list, a folder or a pattern.
    :param spectrum: As for `read_spectra`. For a list of paths, it and ``windows`` may be lists.
    :param columns: What each column holds, as for `read_spectra`.
    :param ell_factor: True if the file has ℓ(ℓ+1)C_ℓ/2π, and False if it has C_ℓ.
    :param units: The file's own: "muK2", "mK2", "K2" or "1".
    :param first_ell: The first row's ℓ, for a table with no ℓ column.
    :param blocks: The spectra of a table that lists them one after another, as in "tt,te".
    :param edges: Multipoles, or a file of them. Band i is edges[i] ≤ ℓ < edges[i+1].
    :param lmin: The lowest band centre to keep.
    :param lmax: The highest.
    :param aberration: False leaves out a data set's own, and a number is the coefficient to apply.
    """
    paths = path if isinstance(path, list | tuple) else [path]
    if not paths:
        raise InputError("Give read_bandpowers at least one file.")
    each: dict[str, Any] = {"windows": windows, "spectrum": spectrum}
    for name, value in each.items():
        is_listed = paths is path and isinstance(value, list | tuple)
        each[name] = value if is_listed else [value] * len(paths)
        if len(each[name]) != len(paths):
            raise InputError(f"There are {len(paths)} files. List {name} once for each.")
    shared = columns, edges, blocks, first_ell, ell_factor, units
    files = [DataFile(p, w, s, *shared) for p, w, s in zip(paths, *each.values(), strict=True)]
    return read_files(files, covariance, (lmin, lmax), aberration)


def read_files(
    files: Sequence[DataFile],
    covariance: PathLike | None,
    wanted: plain.Range,
    aberration: bool | float | None,
) -> Bandpowers:
    """The bands of files that share ``covariance``, or that are uncorrelated without one."""
    wanted = checked_range(*wanted)
    if covariance is not None:
        files = [replace(file, covariance=covariance) for file in files]
    formats = {}
    for file in files:
        with reading(file.path) as path:
            formats[file] = data_set_format(path)
    tables = [file for file in files if not formats[file]]
    parts, centres = [], []
    for file in files:
        if published := formats[file]:
            data = _of_data_set(published, file, tables, aberration)
            centres.append(data.ell)
            if in_range(data.ell, *wanted).any():
                parts.append(select_bands(data, None, *wanted))
        elif covariance is None or file is tables[0]:
            group = [file] if covariance is None else tables
            layouts = [(each, *found) for each in group for found in _layouts(each)]
            centres += [layout.ell for _, layout, is_wanted in layouts if is_wanted]
            parts += _of_tables(layouts, wanted, aberration)
    if not parts:
        raise no_band_between(*wanted, np.concatenate(centres))
    return join_bandpowers(parts)


def _of_data_set(
    published: DataSetFormat, file: DataFile, tables: list[DataFile], aberration: Any
) -> Bandpowers:
    # What is given once for all the files is meant for the tables among them.
    shared = [n for t in tables for n, value in vars(t).items() if value is getattr(file, n)]
    with reading(file.path) as path:
        spectrum = check_spectrum(file.spectrum)
        given = {**vars(file), "path": None, "spectrum": spectrum, "aberration": aberration}
        data = published.read("bandpowers", path, given, ["spectrum", "aberration", *shared])
        if "aberration" not in published.options("bandpowers"):
            data = with_aberration(data, aberration)
        data = select_bands(data, [spectrum] if spectrum else None, None, None)
        return replace(data, assumptions=report(path, data.assumptions))


def _layouts(file: DataFile) -> list[tuple[Layout, bool]]:
    """Each of the file's tables, and whether its spectrum is wanted."""
    layouts = []
    with reading(file.path) as path:
        spectrum = check_spectrum(file.spectrum)
        tables = read_tables(path, spectrum, file.blocks)
        windows = _weights([table for table, _ in tables], file.windows)
        for (table, name), weights in zip(tables, windows, strict=True):
            placement = Placement(_ASK_BINS, BLOCKS_HELP, file.first_ell, file.edges, weights)
            layout = recognise_layout(table, file.columns, name, placement)
            layouts.append((layout, spectrum in (None, name)))
    return layouts


def _weights(tables: list[Table], windows: WindowFiles | None) -> Sequence[Array | None]:
    """Each table's windows: from its own file, its part of one file, or one set for all."""
    if windows is None:
        return [None] * len(tables)
    if isinstance(windows, list | tuple) and len(windows) == len(tables) > 1:
        return [read_windows(file)[0] for file in windows]
    weights = read_windows(windows)[0]
    counts = [len(table.values) for table in tables]
    if len(tables) > 1 and len(weights) == sum(counts):
        return np.split(weights, np.cumsum(counts)[:-1])
    return [weights] * len(tables)


def _of_tables(
    found: list[tuple[DataFile, Layout, bool]], wanted: plain.Range, aberration: bool | float | None
) -> list[Bandpowers]:
    """The tables as one data set, or as none if they have no band in the range."""
    matrix = _covariance(found)
    bands: list[plain.Bands] = []
    notes: list[str] = []
    for file, layout, is_wanted in found:
        with reading(file.path) as path:
            start = sum(len(each.is_kept) for each in bands)
            count = plain.error_bars(layout).size
            variances = None if matrix is None else np.diagonal(matrix)[start:][:count]
            scale = cmb_scale(layout, file.ell_factor, file.units)
            # A block that is not wanted still holds its place in the covariance.
            kept = wanted if is_wanted else (LARGEST_ELL + 1, None)
            is_stated = None not in (file.ell_factor, file.units)
            bands += plain.table_bands(layout, scale, variances, kept, is_stated)
            notes += report(path, layout.notes)
    if not any(len(each.ell) for each in bands):
        return []
    is_delensed = any(layout.is_delensed for _, layout, _ in found)
    with reading(found[0][0].path) as path:
        data = plain.joined_bands(bands, matrix, is_delensed=is_delensed)
        data = with_aberration(data, aberration)
        return [replace(data, assumptions=(*dict.fromkeys(notes), *report(path, data.assumptions)))]


def _covariance(found: list[tuple[DataFile, Layout, bool]]) -> Array | None:
    """The covariance of all the tables' rows. Its file may omit those that are no measurements."""
    if (path := found[0][0].covariance) is None:
        return None
    rows = []
    for file, layout, _ in found:
        with reading(file.path):
            is_measured = plain.measured_rows(replace(layout, notes=[]), plain.error_bars(layout))
            rows += list(is_measured.flat)
    matrix = read_covariance(path, {len(rows), sum(rows)})
    order = ", ".join(name for _, layout, _ in found for name in plain.cmb_names(layout))
    found[0][1].notes.append(f"The covariance is on the table's scale, in the order {order}.")
    if len(matrix) == len(rows):
        return matrix
    check_memory(2 * len(rows) ** 2, f"The covariance of {len(rows)} rows")
    whole = np.zeros((len(rows), len(rows)))
    whole[np.ix_(rows, rows)] = matrix
    return whole
