"""Reading measured CMB spectra with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...bands.bandpowers import Bandpowers, in_range, join_bandpowers, no_band_between, select_bands
from ...base.limits import LARGEST_ELL
from ...base.types import Array
from ...errors import InputError
from .columns.blocks import BLOCKS_HELP, Blocks
from .columns.layout import ColumnNames, Layout, check_spectrum, recognise_layout
from .columns.multipoles import Placement
from .columns.scale import cmb_scale
from .options import options_of
from .plain.aberration import with_aberration
from .plain.bandpowers import Range, TableBands, cmb_names, joined_bands, value_counts
from .published import DataSetFormat, data_set_format
from .raw.matrices import read_covariance
from .raw.table import PathLike, Table, checked_range, reading, report
from .raw.windows import WindowFiles, read_weights
from .sources import read_data_set, read_tables

_ASK_BINS = "Set $windows or $edges, which say where its bands lie."


@dataclass(frozen=True, eq=False)
class DataFile:
    """A file, with the options of `read_bandpowers` that may differ from one file to the next."""

    path: PathLike
    windows: WindowFiles | None = None
    columns: ColumnNames | None = None
    spectrum: str | None = None
    edges: Any = None
    blocks: Blocks | None = None
    first_ell: int | None = None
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

    ``path`` is a table, plik_lite, or a candl, CMBlikes or SACC data set. Several tables may share
    one covariance; ``windows`` and ``spectrum`` may then be lists, with an entry for each.

    - ``covariance``: a text or .npy matrix in the tables' own units and ℓ factor, with the
      spectra in the order of the files, blocks and columns.
    - ``windows``: a text or .npy table with one row per ℓ: ℓ, then each band's weight on the
      quantity that the data tabulate. Or a file per band: a list, a folder or a pattern.
    - ``edges``: band i is edges[i] ≤ ℓ < edges[i+1]. Numbers, or a file of them.
    - ``lmin``, ``lmax``: the range of band centres to keep.
    - ``aberration``: False leaves out a data set's own, and a number is the coefficient to apply.

    The other options are those of `read_spectra`. Raises `MissingErrors` if there are neither
    error bars nor a covariance.
    """
    shared = {"columns": columns, "edges": edges, "blocks": blocks, "first_ell": first_ell}
    options: dict[str, Any] = {"windows": windows, "spectrum": spectrum, **shared}
    if not isinstance(path, list | tuple):
        files = [DataFile(path, **options)]  # type: ignore[arg-type]
    elif not path:
        raise InputError("Give read_bandpowers at least one file.")
    else:
        each = [n for n in ("windows", "spectrum") if isinstance(options[n], list | tuple)]
        if uneven := [name for name in each if len(options[name]) != len(path)]:
            raise InputError(f"There are {len(path)} files. List {uneven[0]} once for each.")
        files = [
            DataFile(file, **{**options, **{name: options[name][index] for name in each}})
            for index, file in enumerate(path)
        ]
    return read_files(files, covariance, ell_factor, units, (lmin, lmax), aberration)


def read_files(
    files: Sequence[DataFile],
    covariance: PathLike | None,
    ell_factor: bool | None,
    units: str | None,
    wanted: Range,
    aberration: bool | float | None,
) -> Bandpowers:
    """The bands of files that share ``covariance``, or that are uncorrelated without one."""
    wanted = checked_range(*wanted)
    if covariance is not None:
        files = [replace(file, covariance=covariance) for file in files]
    tables = [file for file in files if not _is_data_set(file.path)]
    options = {"ell_factor": ell_factor, "units": units, "aberration": aberration}
    parts, centres = [], []
    for group in [files] if covariance is not None else [[file] for file in files]:
        layouts = []
        for file in group:
            with reading(file.path) as path:
                if published := data_set_format(path):
                    given = {**vars(file), **options}
                    data = _of_data_set(published, path, given, tables)
                    centres.append(data.ell)
                    if in_range(data.ell, *wanted).any():
                        parts.append(select_bands(data, None, *wanted))
                else:
                    layouts += [(file, *found) for found in _layouts(path, file)]
        if layouts:
            centres += [layout.ell for _, layout, is_wanted in layouts if is_wanted]
            parts += _of_tables(layouts, group[0].covariance, ell_factor, units, wanted, aberration)
    if not parts:
        raise no_band_between(*wanted, np.concatenate(centres))
    return join_bandpowers(parts)


def _is_data_set(path: PathLike) -> bool:
    with reading(path) as file:
        return data_set_format(file) is not None


def _of_data_set(
    published: DataSetFormat, path: Path, options: dict[str, Any], tables: list[DataFile]
) -> Bandpowers:
    if (read := published.bandpowers) is None:
        raise InputError(
            f"{published.name} is read only for the potential, by read_potential_bandpowers or as "
            "--potential-bandpowers."
        )
    spectrum = check_spectrum(options["spectrum"])
    given = {**options, "path": None, "spectrum": spectrum}
    general = {"spectrum", "aberration"}
    for table in tables:
        # What is given once for all the files is meant for the tables among them.
        general |= {name for name, value in vars(table).items() if value is given[name]}
        general |= {"ell_factor", "units"}
    data = read_data_set(published.name, read, path, given, general)
    if "aberration" not in options_of(read):
        data = with_aberration(data, options["aberration"])
    data = select_bands(data, [spectrum] if spectrum else None, None, None)
    return replace(data, assumptions=report(path, data.assumptions))


def _layouts(path: Path, file: DataFile) -> list[tuple[Layout, bool]]:
    """Each of the file's tables, and whether its spectrum is wanted."""
    spectrum = check_spectrum(file.spectrum)
    tables = read_tables(path, spectrum, file.blocks)
    if spectrum not in (None, *(name for _, name in tables)):
        raise InputError(f"has no block of {spectrum}.", "Drop $spectrum.")
    weights = _weights([table for table, _ in tables], file.windows)
    placements = (Placement(_ASK_BINS, BLOCKS_HELP, file.first_ell, file.edges, w) for w in weights)
    return [
        (recognise_layout(table, file.columns, name, placement), spectrum in (None, name))
        for (table, name), placement in zip(tables, placements, strict=True)
    ]


def _weights(tables: list[Table], windows: WindowFiles | None) -> Sequence[Array | None]:
    """Each table's windows: from its own file, its part of one file, or one set for all."""
    if windows is None:
        return [None] * len(tables)
    if isinstance(windows, list | tuple) and len(windows) == len(tables) > 1:
        return [read_weights(file) for file in windows]
    weights, counts = read_weights(windows), [len(table.values) for table in tables]
    if len(tables) > 1 and len(weights) == sum(counts):
        return np.split(weights, np.cumsum(counts)[:-1])
    return [weights] * len(tables)


def _of_tables(
    found: list[tuple[DataFile, Layout, bool]],
    covariance: PathLike | None,
    ell_factor: bool | None,
    units: str | None,
    wanted: Range,
    aberration: bool | float | None,
) -> list[Bandpowers]:
    """The tables as one data set, or as none if they have no band in the range."""
    counts = []
    for file, layout, _ in found:
        with reading(file.path):
            counts.append(value_counts(layout))
    matrix = None
    variances: Sequence[Array | None] = [None] * len(found)
    if covariance is not None:
        listed, measured = np.transpose(counts)
        matrix = read_covariance(covariance, {listed.sum(), measured.sum()})
        sizes = listed if len(matrix) == listed.sum() else measured
        variances = np.split(np.diagonal(matrix), np.cumsum(sizes)[:-1])
        order = ", ".join(name for _, layout, _ in found for name in cmb_names(layout))
        found[0][1].notes.append(f"The covariance is on the table's scale, in the order {order}.")
    tables = []
    notes: list[str] = []
    for (file, layout, is_wanted), own in zip(found, variances, strict=True):
        with reading(file.path) as path:
            scale = cmb_scale(layout, ell_factor, units)
            # A block that is not wanted still holds its place in the covariance.
            kept = wanted if is_wanted else (LARGEST_ELL + 1, None)
            tables.append(TableBands(layout, scale, own, kept, None not in (ell_factor, units)))
            notes += report(path, layout.notes)
    if not any(table.windows for table in tables):
        return []
    with reading(found[0][0].path) as path:
        data = with_aberration(replace(joined_bands(tables, matrix), assumptions=()), aberration)
        return [replace(data, assumptions=(*dict.fromkeys(notes), *report(path, data.assumptions)))]
