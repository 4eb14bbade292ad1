"""Checking the form of what users pass, so that a mistake becomes a message, never a number."""

import numbers
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, InputError
from .types import CMB_SPECTRA, LMIN, Array, Spectra

SKIES = ("full", "flat")

#: Keys that ``get_Cl`` returns beside the CMB spectra.
_PASSED_OVER = {"ell", "et", "pp", "pt", "tp", "pe", "ep", "tb", "bt", "eb", "be"}


#: Not warnings.catch_warnings, which makes every other library repeat its warnings at each step.
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    """Issue an `AccuracyWarning`, or pass its text to the listener of `warnings_to`."""
    if listener := _listener.get():
        listener(message)
    else:
        warnings.warn(message, AccuracyWarning, stacklevel=4)


@contextmanager
def warnings_to(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Inside the block, the package's warnings go to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def without_warnings(phrase: str) -> AbstractContextManager[None]:
    """Inside the block, the package's warnings that hold ``phrase`` are dropped."""
    outer = _listener.get()

    def listener(message: str) -> None:
        if phrase not in message:
            with warnings_to(outer):
                warn(message)

    return warnings_to(listener)


def checked_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """``value``, if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Use one of {', '.join(choices)}.")
    return value


def is_flat(sky: Any) -> bool:
    """Whether ``sky`` names the flat sky."""
    return checked_choice(sky, "sky", SKIES) == "flat"


def checked_integer(value: Any, name: str, least: int) -> int:
    """``value`` as an int, if it is a whole number no smaller than ``least``."""
    if not (_is_number(value) and float(value).is_integer() and value >= least):
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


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


def checked_names(names: Any) -> tuple[str, ...]:
    """CMB spectra named in a list, or in a string with spaces or commas, in lower case."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if not isinstance(names, Iterable) or not (names := [str(name).lower() for name in names]):
        raise InputError(f"Name at least one spectrum out of {', '.join(CMB_SPECTRA)}.")
    if len(set(names)) < len(names):
        raise InputError(f"A spectrum is named twice in {names}. Name each once.")
    return tuple(checked_choice(name, "spectrum", CMB_SPECTRA) for name in names)


def as_array(values: Any, name: str) -> Array:
    """``values`` as a one-dimensional array of floats."""
    try:
        if not np.iscomplexobj(values) and (array := np.asarray(values, dtype=float)).ndim == 1:
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a one-dimensional array of real numbers, indexed by ℓ.")


def check_finite(values: Array, name: str, first: int = 0) -> None:
    """Raise `InputError` at the first NaN or inf from the index ``first`` on."""
    if not (finite := np.isfinite(values[first:])).all():
        ell = first + int(np.argmin(finite))
        raise InputError(
            f"{name} is {str(values[ell]).replace('nan', 'NaN')} at ℓ={ell}. "
            "Give finite values at every ℓ, with zeros at ℓ=0 and 1."
        )


def cmb_spectra(spectra: Any, name: str, potential: bool = False) -> Spectra:
    """The CMB spectra of a mapping as arrays, and with ``potential`` its pp too."""
    wanted = (*CMB_SPECTRA, "pp") if potential else CMB_SPECTRA
    if not isinstance(spectra, Mapping):
        raise InputError(
            f"{name} must be a mapping such as {{'tt': array}}; got {type(spectra).__name__}."
        )
    for key in spectra.keys() - _PASSED_OVER:
        checked_choice(key, f"spectrum in {name}:", CMB_SPECTRA)
    if "ell" in spectra:
        ell = as_array(spectra["ell"], f"{name}['ell']")
        if not np.array_equal(ell, np.arange(len(ell))):
            raise InputError(
                f"{name}['ell'] must run 0, 1, 2, …, because arrays are indexed by ℓ. "
                "Put zeros in front of spectra that start at ℓ=2."
            )
    found = {k: as_array(v, f"{name}[{k!r}]") for k, v in spectra.items() if k in wanted}
    if not found:
        raise InputError(f"{name} holds none of {', '.join(wanted)}.")
    return found


def checked_lmax(lmax: Any, spectra: Spectra, name: str) -> int:
    """``lmax``, by default where the shortest spectrum ends, if every spectrum reaches it."""
    shortest = min(spectra, key=lambda key: len(spectra[key]))
    last = len(spectra[shortest]) - 1
    lmax = max(last, LMIN) if lmax is None else checked_integer(lmax, "lmax", LMIN)
    if last < lmax:
        raise InputError(
            f"{name}[{shortest!r}] ends at ℓ={last}, short of lmax={lmax}. "
            "Lower lmax or give a longer spectrum."
        )
    return lmax
