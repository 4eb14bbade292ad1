"""A combined result on disk: a versioned .npz, and a text table. See docs/reading.md."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..bands.bandpowers import Bandpowers
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA
from ..files.atomic import write_together
from ..files.results import (
    COMBINED_FORMAT,
    TableBlock,
    load_archive,
    npz_bytes,
    shared_entries,
    text_bytes,
)
from .likelihood import UnlensedLikelihood
from .model import RowBlock
from .result import CombinedSpectra

#: In version 1, the bands are not the means between their edges.
FORMAT_VERSION = 2
#: The fields of the result and of its likelihood that are stored as arrays, and those as JSON.
_ARRAYS = ("edges", "nodes", "parameter_covariance")
_OF_LIKELIHOOD = ("residual", "covariance", "shift", "sensitivity")
_JSON = ("parameters", "fit", "settings", "notes")
_JSON_ARRAYS = ("measurements", "fiducial_measurements")


def save_combined(path: str | os.PathLike[str], result: CombinedSpectra) -> None:
    """Write an .npz that `load_combined` and the `Unlensed` likelihood read.

    :param path: The file to write, or to replace.
    :param result: What `combine` returned.
    """
    write_together({Path(path): combined_archive_bytes(result)})


def _version_of(result: CombinedSpectra) -> int:
    """A result that was read from version 1 stays in it, so that it is still known as such."""
    result.warn_if_outdated()
    return FORMAT_VERSION if result.are_bands_means else 1


def combined_archive_bytes(result: CombinedSpectra) -> bytes:
    bands = result.bands
    like = result.likelihood
    contents: dict[str, Any] = {
        **shared_entries(COMBINED_FORMAT, _version_of(result), bands),
        **{f"windows_{name}": window.toarray() for name, window in bands.windows.items()},
        "assumptions": json.dumps(bands.assumptions),
        **{name: getattr(result, name) for name in _ARRAYS},
        **{name: json.dumps(getattr(result, name), default=repr) for name in _JSON},
        **{f"fiducial_{name}": values for name, values in result.fiducial.items()},
        **{name: _json_of_arrays(getattr(result, name)) for name in _JSON_ARRAYS},
        **{f"data_{name}": getattr(like, name) for name in _OF_LIKELIHOOD},
        **{f"reference_{name}": values for name, values in like.reference.items()},
    }
    for name, (rows, matrix) in like.response.items():
        contents.update({f"rows_{name}": rows, f"response_{name}": matrix})
    return npz_bytes(contents, np.savez)


def _json_of_arrays(arrays: dict[str, np.ndarray]) -> str:
    return json.dumps({name: values.tolist() for name, values in arrays.items()})


def _arrays_of_json(text: Any) -> dict[str, np.ndarray]:
    return {name: np.array(values) for name, values in json.loads(str(text)).items()}


def load_combined(path: str | os.PathLike[str]) -> CombinedSpectra:
    """Read what `save_combined` or ``cobaya-delens combine`` wrote.

    :param path: The .npz file.
    """
    remedy = "Make it with `cobaya-delens combine JOB -o PREFIX`."
    return load_archive(path, COMBINED_FORMAT, FORMAT_VERSION, remedy, _from_arrays)


def _from_arrays(stored: dict[str, np.ndarray]) -> CombinedSpectra:
    def family(prefix: str, names: Iterable[str] = CMB_SPECTRA) -> dict[str, Any]:
        return {name: stored[prefix + name] for name in names if prefix + name in stored}

    parameters, fit, settings, notes = (json.loads(str(stored[name])) for name in _JSON)
    windows = {
        name: stored[f"windows_{name}"] for name in dict.fromkeys(stored["spectrum"].tolist())
    }
    assumptions = tuple(json.loads(str(stored["assumptions"])))
    arrays = stored["ell"], stored["values"], stored["covariance"]
    response = {
        name: RowBlock(rows, stored[f"response_{name}"]) for name, rows in family("rows_").items()
    }
    return CombinedSpectra(
        bands=Bandpowers(windows, *arrays, assumptions, is_delensed=True),
        likelihood=UnlensedLikelihood(
            response=response,
            reference=SpectrumSet.of(family("reference_")),
            **{name: stored[f"data_{name}"] for name in _OF_LIKELIHOOD},
        ),
        parameters={name: tuple(pair) for name, pair in parameters.items()},
        fit={name: tuple(pair) for name, pair in fit.items()},
        fiducial=family("fiducial_", (*CMB_SPECTRA, "pp")),
        measurements=_arrays_of_json(stored["measurements"]),
        fiducial_measurements=_arrays_of_json(stored.get("fiducial_measurements", "{}")),
        settings=settings,
        notes=tuple(notes),
        are_bands_means=int(stored["format_version"]) > 1,
        **{name: stored[name] for name in _ARRAYS},
    )


def combined_table_bytes(result: CombinedSpectra) -> bytes:
    """ℓ, the band's first and last ℓ, the unlensed D_ℓ and its error, in a block per spectrum."""
    bands = result.bands
    header = [
        "D_l = l(l+1) C_l / 2 pi, in muK^2. The errors are correlated between rows, and the",
        "windows are not top hats: fit with the .npz or the SACC file, not with this table.",
        *(f"{name}: {value}" for name, value in result.settings.items()),
        *result.summary(),
    ]
    values = np.column_stack([bands.ell, result.edges, bands.values, bands.errors])
    blocks = [TableBlock(name.upper(), values[bands.rows(name)]) for name in bands.windows]
    form = f"combined table format {_version_of(result)}"
    return text_bytes(form, header, result, "ell lmin lmax delensed delensed_error", blocks)
