"""The surveys, foregrounds and tracers that can be called by name, which are files in data/."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..base import checks
from ..base.mappings import checked_block
from ..base.types import Array
from ..errors import InputError


@cache
def catalogue(kind: str) -> dict[str, Any]:
    """The entries of data/KIND.yaml by name."""
    text = (Path(__file__).parent / "data" / f"{kind}.yaml").read_text(encoding="utf-8")
    return dict(yaml.safe_load(text))


def resolved(given: Any, kind: str, noun: str) -> dict[str, Any]:
    """An entry from its name, or from a mapping, which may name an entry to change as ``base``."""
    entries = catalogue(kind)
    if not isinstance(given, Mapping):
        given = {"base": given}
    changes = dict(given)
    if "base" not in changes:
        return changes
    base = entries[checks.checked_choice(changes.pop("base"), noun, entries)]
    return merged(resolved(base, kind, noun), changes)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``base`` with ``changes`` at any depth. A change to None removes the entry.

    If there is no such entry, the None stays, so that `checked_block` finds a misspelt key.
    """
    result = dict(base)
    for key, value in changes.items():
        is_nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if is_nested else value
    return {key: value for key, value in result.items() if value is not None or key not in base}


def listed(given: Any) -> list[Any]:
    """An option that is a list, a single entry or empty, as a list."""
    if isinstance(given, list | tuple):
        return list(given)
    return [given] if given else []


def is_removal(change: Any) -> bool:
    """Whether an entry is null or False, either of which removes a foreground."""
    return change is None or change is False


def check_count(count: int, limit: int, things: str, remedy: str) -> None:
    """Raise `InputError` if there are more than ``limit`` of the ``things``."""
    if count > limit:
        raise InputError(f"There are {count} {things}, past the limit of {limit}. {remedy}")


def checked_columns(block: Mapping[str, Any], name: str, *keys: str) -> list[Array]:
    """The finite numbers under ``keys``, as arrays of the first one's length.

    One number stands for a list of that value.
    """
    columns: list[Array] = []
    for key in keys:
        given = [block[key]] if np.isscalar(block[key]) else block[key]
        column = checks.as_array(given, f"{key} of {name}")
        if not len(column) or not np.isfinite(column).all():
            raise InputError(f"{key} of {name} must be one or more finite numbers.")
        if columns and np.isscalar(block[key]):
            column = np.full(len(columns[0]), column[0])
        if columns and len(column) != len(columns[0]):
            raise InputError(
                f"In {name}, {key} has {len(column)} values and {keys[0]} has {len(columns[0])}. "
                "Give lists of the same length."
            )
        columns.append(column)
    return columns


def checked_table(block: Any, name: str, x: str, y: str) -> tuple[Array, Array]:
    """A curve that is given as two lists, of which the first rises."""
    first, second = checked_columns(checked_block(block, name, (x, y), (x, y)), name, x, y)
    if len(first) < 2 or first[0] < 0 or np.any(np.diff(first) <= 0):
        raise InputError(f"{x} of {name} must be two or more rising numbers, none negative.")
    return first, second
