"""A reader's options, given as a mapping in a YAML file or on the command line."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...base.mappings import checked_block
from ...errors import InputError


def options_of(reader: Callable[..., Any]) -> list[str]:
    """The names of a reader's arguments after the path."""
    return list(inspect.signature(reader).parameters)[1:]


def checked_options(options: Any, reader: Callable[..., Any], name: str) -> dict[str, Any]:
    """``options`` as a dict, if the reader takes them all. Errors call them ``name``."""
    given = {} if options is None else options
    return checked_block(given, name, options_of(reader), keep_nulls=True)


@contextmanager
def options_named(name_of: Callable[[str], str]) -> Iterator[None]:
    """In the block's errors, spell each option of a reader as ``name_of`` does."""
    try:
        yield
    except InputError as error:
        raise type(error)(error.message(name_of)) from None
