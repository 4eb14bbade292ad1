"""Checking the form of what users pass, so that a mistake gives an error and not a wrong number."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from .limits import LARGEST_ELL, check_memory
from .types import CMB_SPECTRA, LMIN, Array, Spectra, SpectraLike

SKIES = ("full", "flat")

#: The end of the sentence that refuses to delens our own output.
DELENSED_ALREADY = (
    "delensed already. Start from the lensed data, or give Intrinsic the .npz that was written "
    "with them."
)
#: A line such as "lmax:1500", which YAML reads as text because no space follows the colon.
MISSING_SPACE = re.compile(r"[A-Za-z_][\w.]*:[^\s/\\]")

#: Keys that ``get_Cl`` returns beside the CMB spectra.
_IGNORED_KEYS = {"ell", "et", "pp", "pt", "tp", "pe", "ep", "tb", "bt", "eb", "be"}


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """A module that only a pip extra installs, or an `InputError` with the command to do so."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'Install it with: pip install "cobaya_delens[{extra}]"'
        ) from None


def checked_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """``value``, if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        lacks_space = MISSING_SPACE.match(str(value))
        hint = "In YAML, a space must follow the colon. " if lacks_space else ""
        raise InputError(f"Unknown {name} {value!r}. {hint}Use one of {', '.join(choices)}.")
    return value


def is_flat(sky: Any) -> bool:
    """Whether ``sky`` names the flat sky."""
    return checked_choice(sky, "sky", SKIES) == "flat"


def checked_flag(value: Any, name: str) -> bool:
    """``value`` as a bool. Text is refused, since "False" would count as true."""
    if value is not None and not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def checked_integer(value: Any, name: str, least: int) -> int:
    """``value`` as an int, if it is a whole number no smaller than ``least``."""
    if not (_is_number(value) and float(value).is_integer() and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def checked_multipole(value: Any, name: str, least: int = LMIN) -> int:
    """`checked_integer` for a multipole, which sets the size of arrays and so has a limit."""
    value = checked_integer(value, name, least)
    if value > LARGEST_ELL:
        raise InputError(f"{name} is {value}, past the limit of ℓ={LARGEST_ELL}. Lower it.")
    return value


def checked_number(value: Any, name: str, least: float = 0.0) -> float:
    """``value`` as a float, if it is finite and no smaller than ``least``."""
    if not (_is_number(value) and np.isfinite(value) and value >= least):
        raise InputError(f"{name} must be a number of at least {least:g}; got {value!r}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def checked_order(order: Any) -> int | None:
    """The order of the paper's series, or None for the exact solution."""
    return None if order is None else checked_integer(order, "order (None solves exactly)", 0)


def checked_names(names: Any, choices: Collection[str] = CMB_SPECTRA) -> tuple[str, ...]:
    """Spectra named in a list, or in a string with spaces or commas, in lower case."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    names = [str(name).lower() for name in names] if isinstance(names, Iterable) else []
    if not names:
        raise InputError(f"Name at least one spectrum out of {', '.join(choices)}.")
    if len(set(names)) < len(names):
        raise InputError(f"A spectrum is named twice in {names}. Name each once.")
    return tuple(checked_choice(name, "spectrum", choices) for name in names)


def checked_fsky(fsky: Any) -> float:
    """``fsky``, if it can be a fraction of the sky."""
    if not 0 < checked_number(fsky, "fsky") <= 1:
        raise InputError(f"fsky must be above 0 and at most 1; got {fsky}.")
    return float(fsky)


def check_not_masked(values: Any, name: str) -> None:
    """Refuse masked entries. NumPy drops a mask as it converts an array, and keeps what it hid."""
    if _has_masked_entry(values):
        raise InputError(
            f"{name} has masked entries, which cannot be computed with. Give a value for each, "
            "as numpy.ma.filled does: for example 0 at ℓ=0 and 1, a model in a spectrum's gaps, "
            "or inf in a noise curve's."
        )


def _has_masked_entry(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(_has_masked_entry(each) for each in values if not isinstance(each, float | int))
    return bool(np.ma.is_masked(values))


def as_array(values: Any, name: str) -> Array:
    """``values`` as a one-dimensional array of floats."""
    check_not_masked(values, name)
    try:
        array = np.asarray(values)
        if array.dtype.kind != "c" and array.ndim == 1:
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a one-dimensional array of real numbers, indexed by ℓ.")


def per_multipole(values: Any, name: str) -> Array:
    """`as_array` for an efficiency or a noise, which must reach the first L that lenses."""
    array = as_array(values, name)
    if len(array) <= LMIN:
        raise InputError(
            f"{name} is a list indexed by L from 0, and ends before L={LMIN}. Give a value for "
            "each L; one efficiency for all L is a plain number."
        )
    return array


def check_all(valid: np.ndarray, rule: str) -> None:
    """Raise `InputError` with the ``rule``, and the first L at which ``valid`` is false."""
    if not valid.all():
        raise InputError(f"{rule}, which fails at L={np.argmin(valid)}.")


def check_not_padded(noise: Array, name: str, index: str) -> None:
    """Refuse a noise curve with zeros after its last positive value. ``index`` is "ℓ" or "L"."""
    measured = np.flatnonzero((noise > 0) & (noise < np.inf))
    if len(measured) == 0:
        return
    zeros = np.flatnonzero(noise == 0)
    padding = zeros[zeros > measured[-1]]
    if len(padding):
        raise InputError(
            f"{name} is too short, and padded with zeros from {index}={padding[0]}, which would "
            "stand for perfect data. Cut them off, or write inf."
        )


def as_windows(windows: Any, name: str) -> sparse.csr_array:
    """A dense or sparse matrix [band, ℓ from 0] as a sparse one."""
    check_not_masked(windows, f"The matrix of {name} windows")
    try:
        is_real_matrix = np.ndim(windows) == 2 and not np.iscomplexobj(windows)
        matrix = sparse.csr_array(windows, dtype=float) if is_real_matrix else None
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or not np.isfinite(matrix.data).all():
        raise InputError(
            f"The {name} windows must be a matrix of finite numbers, with a row per band and a "
            "column per ℓ from 0."
        )
    return matrix


def windows_by_name(windows: Any, names: Iterable[str], lmax: int) -> dict[str, sparse.csr_array]:
    """Each spectrum's windows, from a mapping or one matrix for all. None makes each ℓ a band."""
    if windows is None:
        windows = sparse.identity(lmax + 1)
    given = windows if isinstance(windows, Mapping) else dict.fromkeys(names, windows)
    checked = {}
    for name in names:
        if name not in given:
            raise InputError(f"windows has no {name!r}. Add it, or leave that spectrum out.")
        checked[name] = as_windows(given[name], name)
        _, multipoles = checked[name].nonzero()
        last = multipoles.max(initial=0)
        if last > lmax:
            raise InputError(
                f"The {name} windows reach ℓ={last}, beyond the kernel's lmax={lmax}. "
                "Make a kernel with a higher lmax."
            )
    return checked


def checked_spectrum_covariance(covariance: Any, names: tuple[str, ...], lmax: int) -> Array:
    """A covariance over ℓ = 0 … ``lmax`` of each spectrum in turn, from it or from its diagonal."""
    size = len(names) * (lmax + 1)
    check_memory(5 * size**2, f"A {size} × {size} covariance")
    check_not_masked(covariance, "The covariance")
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape not in ((size,), (size, size)) or not np.isfinite(matrix).all():
        raise InputError(
            f"The covariance must be finite, with shape ({size}, {size}) or ({size},): "
            f"ℓ = 0 … {lmax} for each of {', '.join(names)}. Its shape is {matrix.shape}."
        )
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    negative = np.diagonal(matrix) < 0
    if negative.any():
        spectrum, ell = divmod(int(np.argmax(negative)), lmax + 1)
        raise InputError(
            f"The variance of {names[spectrum]} is negative at ℓ={ell}. Give the squares of the "
            "errors, and zero where there are no data."
        )
    errors = np.sqrt(np.diagonal(matrix))
    bound = np.outer(errors, errors)
    if np.any(np.abs(matrix - matrix.T) > 1e-4 * bound):
        raise InputError("The covariance is not symmetric. Give the full matrix.")
    if np.any(np.abs(matrix) > (1 + 1e-4) * bound):
        raise InputError(
            "The covariance implies a correlation above 1. Check that it is complete and in the "
            "order of the spectra."
        )
    return matrix


def check_finite(values: Array, name: str, first: int = 0) -> None:
    """Raise `InputError` at the first NaN or inf from the index ``first`` on."""
    finite = np.isfinite(values[first:])
    if not finite.all():
        ell = first + int(np.argmin(finite))
        raise InputError(
            f"{name} is {str(values[ell]).replace('nan', 'NaN')} at ℓ={ell}. "
            "Give finite values at every ℓ, with zeros at ℓ=0 and 1."
        )


def cmb_arrays(spectra: Any, name: str, potential: bool = False) -> Spectra:
    """The arrays tt, te, ee and bb of a mapping, and with ``potential`` its pp too."""
    wanted = (*CMB_SPECTRA, "pp") if potential else CMB_SPECTRA
    if not isinstance(spectra, Mapping):
        raise InputError(
            f"{name} must be a mapping such as {{'tt': array}}; got {type(spectra).__name__}."
        )
    for key in spectra.keys() - _IGNORED_KEYS:
        checked_choice(key, f"spectrum in {name}:", CMB_SPECTRA)
    if "ell" in spectra:
        ell = as_array(spectra["ell"], f"{name}['ell']")
        if (ell != np.arange(len(ell), dtype=float)).any():
            raise InputError(
                f"{name}['ell'] must run 0, 1, 2, …, because arrays are indexed by ℓ. "
                "Put zeros in front of spectra that start at ℓ=2."
            )
    found = {k: as_array(v, f"{name}[{k!r}]") for k, v in spectra.items() if k in wanted}
    if not found:
        raise InputError(f"{name} holds none of {', '.join(wanted)}.")
    return found


def checked_lmax(lmax: Any, spectra: SpectraLike, name: str) -> int:
    """``lmax``, by default where the shortest spectrum ends, if every spectrum reaches it."""
    if lmax is None:
        lmax = max(min(map(len, spectra.values())) - 1, LMIN)
    lmax = checked_integer(lmax, "lmax", LMIN)
    for key, values in spectra.items():
        if len(values) <= lmax:
            raise InputError(
                f"{name}[{key!r}] is too short: it ends at ℓ={len(values) - 1}, short of "
                f"lmax={lmax}. Lower lmax or give a longer one."
            )
    return lmax


def with_columns(windows: Any, count: int) -> sparse.csr_array:
    """The windows with zeros added, or cut off, to make ``count`` columns."""
    resized = sparse.csr_array(windows, copy=True)
    resized.resize(windows.shape[0], count)
    return resized
