"""Delensed bandpowers on disk: a versioned .npz, and a text table. See docs/reading.md."""

import io
import json
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..bands.bandpowers import Bandpowers
from ..bands.delensed_bands import DelensedBandpowers
from ..base.types import CMB_SPECTRA
from ..errors import InputError, printable
from ..version import __version__
from .atomic import write_together
from .reading.columns.header import RESULT_TITLE
from .reading.raw.table import ZIP_MARK, file_start

FORMAT = "cobaya_delens.delensed"
COMBINED_FORMAT = "cobaya_delens.combined"
_READERS = {
    FORMAT: "is a result of `delens`. Use the likelihood Intrinsic, or load_delensed.",
    COMBINED_FORMAT: "is a result of `combine`. Use the likelihood Unlensed, or load_combined.",
}
#: Version 2 adds patches of sky. A result without them is written as version 1.
FORMAT_VERSION = 2

_ARRAYS = ("lensed_values", "lensed_errors", "tail_shift", "potential_errors", "pp")
_SPARSE_PARTS = ("data", "indices", "indptr")


class Result(Protocol):
    """What `delens_bandpowers` and `combine` return."""

    @property
    def bands(self) -> Bandpowers: ...
    @property
    def settings(self) -> dict[str, Any]: ...
    def cautions(self) -> list[str]: ...


class TableBlock(NamedTuple):
    """The ``values`` [band, column] of one spectrum in a text table."""

    title: str
    values: np.ndarray


def shared_entries(kind: str, version: int, bands: Bandpowers) -> dict[str, Any]:
    """What the .npz of every ``kind`` of result starts with."""
    return {
        "format": kind,
        "format_version": version,
        "written_by": __version__,
        "spectrum": [name for name, w in bands.windows.items() for _ in range(w.shape[0])],
        **{name: getattr(bands, name) for name in ("ell", "values", "covariance")},
    }


def npz_bytes(contents: dict[str, Any], save: Callable[..., None]) -> bytes:
    """The file that ``save``, which is one of numpy's savez functions, makes of the entries."""
    file = io.BytesIO()
    save(file, **contents)
    return file.getvalue()


def text_bytes(
    form: str, header: list[str], result: Result, columns: str, blocks: list[TableBlock]
) -> bytes:
    """A result's text table: a title that names its ``form``, comments, and the blocks."""
    lines = [f"{RESULT_TITLE} {__version__}, {form}", *header]
    lines += [f"assumed: {line}" for line in result.bands.assumptions]
    lines += [f"caution: {line}" for line in result.cautions()]
    text = io.StringIO()
    text.writelines(f"# {printable(line)}\n" for line in lines)
    digits = ["%9.6g" if name in ("ell", "lmin", "lmax") else "%16.8e" for name in columns.split()]
    for title, values in blocks:
        np.savetxt(text, values, fmt=digits, header=f"spectrum: {printable(title)}\n{columns}")
    return text.getvalue().encode()


def format_version(bands: Bandpowers) -> int:
    """The lowest version of our formats that can hold these bands."""
    return 1 if bands.patches is None else FORMAT_VERSION


def save_delensed(path: str | os.PathLike[str], result: DelensedBandpowers) -> None:
    """Write an .npz that `load_delensed` and the `Intrinsic` likelihood read.

    :param path: The file to write, or to replace.
    :param result: What `delens_bandpowers` returned.
    """
    write_together({path: archive_bytes(result)})


def archive_bytes(result: DelensedBandpowers) -> bytes:
    bands = result.bands
    settings = {**result.settings, "sky": result.sky, "order": result.order}
    if bands.polarisation_convention:
        settings["polarisation_convention"] = bands.polarisation_convention
    contents: dict[str, Any] = {
        **shared_entries(FORMAT, format_version(bands), bands),
        "settings": json.dumps(settings),
        "assumptions": json.dumps(bands.assumptions),
        **{name: getattr(result, name) for name in _ARRAYS},
        **{f"tail_{name}": values for name, values in result.tail.items()},
    }
    if bands.patches is not None:
        contents["patches"] = bands.patches
    for name, window in bands.windows.items():
        contents[f"windows_{name}_shape"] = window.shape
        contents.update({f"windows_{name}_{p}": getattr(window, p) for p in _SPARSE_PARTS})
    return npz_bytes(contents, np.savez_compressed)


def is_result(path: Any) -> bool:
    """Whether the path is meant as an .npz, by its name or by its first bytes."""
    if not isinstance(path, str | os.PathLike):
        return False
    return str(path).endswith(".npz") or file_start(os.path.expanduser(path)).startswith(ZIP_MARK)


def load_delensed(path: str | os.PathLike[str]) -> DelensedBandpowers:
    """Read what `save_delensed`, ``cobaya-delens delens`` or ``cobaya-delens wmap9`` wrote.

    :param path: The .npz file.
    """
    remedy = "Make it with `cobaya-delens delens FILE -o PREFIX`."
    return load_archive(path, FORMAT, FORMAT_VERSION, remedy, _from_arrays)


def is_combined(path: str | os.PathLike[str]) -> bool:
    """Whether the file is a result of `combine`."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return str(np.load(file, allow_pickle=False)["format"]) == COMBINED_FORMAT
    except Exception:  # whoever loads the file reports what is wrong with it
        return False


def load_archive(
    path: str | os.PathLike[str], kind: str, newest: int, remedy: str, build: Callable[[Any], Any]
) -> Any:
    """What ``build`` makes of the arrays of an .npz in the format ``kind``, up to that version."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            stored = dict(np.load(file, allow_pickle=False).items())
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror or error}). {remedy}") from None
    except Exception:  # damage shows as many kinds of error
        raise InputError(f"{path} is damaged or is no .npz file. {remedy}") from None
    if (found := str(stored.get("format"))) != kind:
        other = _READERS.get(found, f"is not a result of cobaya_delens. {remedy}")
        raise InputError(f"{path} {other}")
    try:
        if (version := int(stored["format_version"])) > newest:
            raise InputError(
                f"{path} has format version {version}, and this release reads up to {newest}. "
                "Upgrade cobaya_delens."
            )
        return build(stored)
    except KeyError as error:
        raise InputError(f"{path} lacks the entry {error}. {remedy}") from None


def _from_arrays(stored: dict[str, np.ndarray]) -> DelensedBandpowers:
    windows = {
        name: sparse.csr_array(
            tuple(stored[f"windows_{name}_{part}"] for part in _SPARSE_PARTS),
            shape=tuple(stored[f"windows_{name}_shape"]),
        )
        for name in dict.fromkeys(stored["spectrum"].tolist())
    }
    assumptions = tuple(json.loads(str(stored["assumptions"])))
    settings = json.loads(str(stored["settings"]))
    return DelensedBandpowers(
        bands=Bandpowers(
            windows,
            stored["ell"],
            stored["values"],
            stored["covariance"],
            assumptions,
            settings.pop("polarisation_convention", None),
            is_delensed=True,
            patches=stored.get("patches"),
        ),
        tail={name: stored[f"tail_{name}"] for name in CMB_SPECTRA if f"tail_{name}" in stored},
        sky=settings.pop("sky"),
        order=settings.pop("order"),
        settings=settings,
        **{name: stored[name] for name in _ARRAYS},
    )


def table_bytes(result: DelensedBandpowers) -> bytes:
    """ℓ, lensed D_ℓ, its error, delensed D_ℓ and its error, in a block per spectrum."""
    bands = result.bands
    order = "exact" if result.order is None else result.order
    settings = {**result.settings, "sky": result.sky, "order": order}
    header = [
        "D_l = l(l+1) C_l / 2 pi, in muK^2. Delensed errors are correlated between rows:",
        "fit with the covariance in the .npz, not with these error bars.",
        *(f"{name}: {value}" for name, value in settings.items()),
    ]
    columns = bands.ell, result.lensed_values, result.lensed_errors, bands.values, bands.errors
    blocks = []
    for name, patch, rows in bands.parts():
        title = f"{name.upper()}, patch: {patch}" if patch else name.upper()
        blocks.append(TableBlock(title, np.column_stack(columns)[rows]))
    names = "ell lensed lensed_error delensed delensed_error"
    return text_bytes(f"table format {format_version(bands)}", header, result, names, blocks)
