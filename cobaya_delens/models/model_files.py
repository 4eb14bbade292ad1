"""A fixed potential and tail, each from a file or from a fiducial cosmology."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..base.margins import lensing_range
from ..base.physics import checked_potential
from ..base.types import CMB_SPECTRA, LMIN, Spectra
from ..errors import InputError, log
from ..files.reading import checked_options, options_named, read_spectra
from ..files.results import is_result, load_delensed
from .extension import extend_spectra

#: The path of a table, or a mapping of "file" and options of `read_spectra`.
TableSource = str | os.PathLike[str] | Mapping[str, Any] | None


def _in_cobaya(role: str, option: str) -> str:
    return f"{option} (as in {role}: {{file: …, {option}: …}})"


def model_from_files(
    potential: TableSource,
    convention: str | None,
    tail: TableSource,
    lmax: int,
    fiducial: Callable[[], Spectra],
    option_name: Callable[[str, str], str] = _in_cobaya,
) -> Spectra:
    """``pp`` and the unlensed spectra (raw, in μK², from ℓ=0) for delensing up to ``lmax``.

    A delensed .npz as ``potential`` supplies both, unchanged. Tables are continued to
    `lensing_range` if they stop short of it. ``fiducial`` is called for what no file gives.
    ``option_name`` says how the user sets a reader's option for the "potential" or the "tail".
    """

    def read(role: str, path: Any, options: dict[str, Any]) -> Spectra:
        with options_named(partial(option_name, role)):
            return read_spectra(path, **{"potential_convention": convention, **options})

    pp = unlensed = None
    if potential is not None:
        path, options = _path_and_options(potential, "potential")
        if not (isinstance(path, str | os.PathLike) and os.path.isfile(os.path.expanduser(path))):
            raise InputError(
                f"The potential {path!r} is no file. Give the path of a table with pp or of a "
                "delensed .npz; Cobaya's option also takes 'current' and 'fiducial'. A "
                "measurement in bands is for the command's --potential-bandpowers."
            )
        if is_result(path):
            if options:
                raise InputError(f"{path} is a result, not a table. Drop {', '.join(options)}.")
            result = load_delensed(path)
            pp = result.pp
            unlensed = result.tail
        else:
            table = read("potential", path, options)
            if "pp" not in table:
                raise InputError(f"{path} holds no lensing potential. Give a file with pp.")
            pp = _continued({"pp": checked_potential(table["pp"], LMIN)}, lmax, path)["pp"]
    if tail is not None:
        path, options = _path_and_options(tail, "tail")
        unlensed = _continued(_unlensed(read("tail", path, options), path), lmax, path)
    if pp is None or unlensed is None:
        default = fiducial()
        pp = default["pp"] if pp is None else pp
        unlensed = unlensed or default
    return {**unlensed, "pp": pp}


def _path_and_options(source: TableSource, role: str) -> tuple[Any, dict[str, Any]]:
    if not isinstance(source, Mapping):
        return source, {}
    options = dict(source)
    path = options.pop("file", None)
    if path is None:
        raise InputError(f"The {role} names no file. Write {role}: {{file: PATH, …}}.")
    return path, checked_options(options, read_spectra, f"the {role}'s options")


def _unlensed(table: Spectra, path: str) -> Spectra:
    # Tensors have died away by ℓ=1000, where lensing gives BB/EE = 0.002.
    ee, bb = (table.get(name, ())[1000:1001] for name in ("ee", "bb"))
    if len(ee) and len(bb) and bb[0] > 3e-4 * ee[0]:
        raise InputError(
            f"{path} holds lensing B modes, so its spectra are lensed. The tail must be "
            "unlensed: use CAMB's lenspotentialCls or CLASS's cl.dat."
        )
    return {name: table[name] for name in CMB_SPECTRA if name in table}


def _continued(spectra: Spectra, lmax: int, path: Any) -> Spectra:
    if not spectra:
        raise InputError(f"{path} holds no CMB spectrum. Give a file of unlensed spectra.")
    last = min(len(values) for values in spectra.values()) - 1
    reach = lensing_range(lmax)
    if last < reach:
        log.info("%s ends at ℓ=%d and is continued to %d with CAMB's template", path, last, reach)
    continued = extend_spectra(spectra, max(last, reach))
    return {name: continued[name] for name in spectra}
