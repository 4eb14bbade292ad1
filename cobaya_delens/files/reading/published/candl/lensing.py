"""The lensing bandpowers of a candl data set, with its foreground and its linear response."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from .....bands.bandpowers import LinearResponse, PotentialBandpowers
from .....bands.windows import trimmed
from .....errors import InputError
from ...raw.matrices import read_column, read_part
from ...raw.windows import read_windows
from ..common import TO_PP, tabulated_factor, windowed_potential
from .description import DataSet, not_applied

#: The modules of a data model that we apply, once each.
APPLIED = ("BinnedTemplateForeground", "ResponseFunctionM")
#: The column after L that holds each spectrum in a file of the response.
RESPONSE_COLUMNS = {"TT": 0, "TE": 1, "EE": 2, "BB": 3, "pp": 4, "kk": 4}


def potential(path: Path) -> PotentialBandpowers:
    data_set = DataSet(path)
    label, *others = data_set.counts
    if others or label not in TO_PP:
        raise InputError(
            f"holds {', '.join(data_set.counts)}, not one spectrum of the lensing potential. "
            "Give a data set of pp or kk."
        )
    data_set.check_settings()
    factor = TO_PP[label]
    notes = data_set.notes
    foreground = response = None
    modules = data_set.data_model()
    for module, entry in modules:
        if module not in APPLIED or [name for name, _ in modules].count(module) > 1:
            raise not_applied(module)
        if module == "BinnedTemplateForeground":
            template = read_part(data_set.path("template_file", entry), "template_file")
            if template.shape != (data_set.size, 2):
                raise InputError("its foreground template does not fit its bands.")
            foreground = factor * template[:, 1]
            notes.append(
                f"Its foreground template counts with {entry.get('amp_param')} = 1, whose "
                "uncertainty is not in the covariance."
            )
        else:
            response = _response(data_set, entry, factor)
            notes.append(f"Its linear response to {', '.join(response.matrices)} is applied.")
    values = data_set.values()
    covariance = data_set.covariance()
    data = windowed_potential(label, data_set.weights()[label], values, covariance, notes)
    return replace(data, foreground=foreground, response=response, simulations=data_set.simulations)


def _response(data_set: DataSet, entry: dict[str, Any], factor: float) -> LinearResponse:
    modes = {str(mode) for mode in entry.get("Mmodes") or ()}
    if entry.get("overwrite_ell_max"):
        raise not_applied("ResponseFunctionM with overwrite_ell_max")
    if not modes <= RESPONSE_COLUMNS.keys() or modes >= TO_PP.keys():
        raise InputError("its Mmodes may list TT, TE, EE, BB, and pp or kk. Correct them.")
    folder = data_set.path("M_matrices_folder", entry)
    size = data_set.size
    stack = read_windows([folder / f"window_{band}.txt" for band in range(size)])[0]
    if len(stack) != 5 * size:
        raise InputError(f"the files in {folder} must hold L, TT, TE, EE, BB and pp.")
    matrices = {}
    for mode in entry.get("Mmodes") or ():
        weights = stack[RESPONSE_COLUMNS[mode] * size :][:size]
        matrix = weights * tabulated_factor(mode, stack.shape[1])
        if matrix.any():
            matrices["pp" if mode in TO_PP else mode.lower()] = factor * trimmed(matrix)
    path = data_set.path("fiducial_correction_file", entry)
    return LinearResponse(matrices, factor * read_column(path, "fiducial_correction_file", size))
