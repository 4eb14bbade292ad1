"""A reader's options, given as a mapping in a YAML file or on the command line."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ...base.checks import checked_choice
from ...errors import InputError


def options_of(reader: Callable[..., Any]) -> list[str]:
    """The names of a reader's arguments after the path."""
    return list(inspect.signature(reader).parameters)[1:]


def checked_options(options: Any, reader: Callable[..., Any], name: str) -> dict[str, Any]:
    """``options``, which the user knows as ``name``, if the reader takes them all."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"{name} must be a mapping, such as {{spectrum: tt}}; got {options!r}.")
    for option in options or {}:
        checked_choice(option, f"entry in {name}:", options_of(reader))
    return dict(options or {})


@contextmanager
def options_named(name_of: Callable[[str], str]) -> Iterator[None]:
    """Have the readers' errors advise each option by the name under which this caller offers it."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"\bthe option ([a-z_]+)", lambda found: name_of(found[1]), str(error))
        raise type(error)(message) from None
