"""A reader's options, given as a mapping in a YAML file or on the command line."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ...base.checks import checked_choice
from ...errors import InputError


def options_of(reader: Callable[..., Any]) -> list[str]:
    """The names of a reader's arguments after the path."""
    return list(inspect.signature(reader).parameters)[1:]


def checked_options(options: Any, reader: Callable[..., Any], name: str) -> dict[str, Any]:
    """``options`` as a dict, if the reader takes them all. Errors call them ``name``."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"{name} must be a mapping, such as {{spectrum: tt}}; got {options!r}.")
    for option in options or {}:
        checked_choice(option, f"entry in {name}:", options_of(reader))
    return dict(options or {})


@contextmanager
def options_named(name_of: Callable[[str], str]) -> Iterator[None]:
    """In the block's errors, spell each option of a reader as ``name_of`` does."""
    try:
        yield
    except InputError as error:
        raise type(error)(error.message(name_of)) from None
