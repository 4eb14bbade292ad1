"""A Cobaya model from a YAML file or a mapping, with any mistake in it reported in one line."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cobaya.log import LoggedError
from cobaya.model import Model, get_model
from cobaya.yaml import yaml_load_file

from ..base.checks import MISSING_SPACE
from ..base.mappings import loaded_yaml, one_line
from ..errors import InputError, log

#: The blocks that say what to do with a model.
_UNUSED = ("sampler", "output", "post", "resume", "force", "test", "minimize")
#: The options whose text may hold a colon with no space after it.
_FREE_TEXT = ("blocks", "latex")


@contextmanager
def cobaya_as_a_library() -> Iterator[None]:
    """Keep our progress out of Cobaya's log, and turn its errors into `InputError`."""
    propagates, log.propagate = log.propagate, False
    try:
        yield
    except LoggedError as error:
        raise InputError(f"Cobaya stopped: {one_line(error)}") from None
    finally:
        log.propagate = propagates


def loaded_input(given: Any) -> tuple[dict[str, Any], str]:
    """A Cobaya input from a file or a mapping, and what to call it in messages."""
    if isinstance(given, Mapping):
        info = dict(given)
        label = "the input"
    elif isinstance(given, str | os.PathLike):
        label = os.fspath(given)
        info = loaded_yaml(lambda: yaml_load_file(os.path.expanduser(given)), label)
    else:
        raise InputError(f"Give a Cobaya input as a YAML file or a mapping, not {type(given)}.")
    if not isinstance(info, dict) or not info.get("likelihood"):
        raise InputError(f"{label} has no likelihood. Give a Cobaya input that has one.")
    return info, label


def model_from(given: Any, packages_path: str | None) -> Model:
    """The model of a Cobaya input, without its sampler and output."""
    info, path = loaded_input(given)
    packages_path = packages_path and os.path.expanduser(packages_path)
    used = {key: value for key, value in info.items() if key not in _UNUSED}
    for place, text in _texts(used, "the top level"):
        if MISSING_SPACE.match(text) and not os.path.exists(text):
            key, _, value = text.split()[0].partition(":")
            raise InputError(
                f"{path}: in {place}, {key}:{value} lacks a space after the colon. "
                f"Write {key}: {value}"
            )
    try:
        return get_model(
            {**used, "debug": info.get("debug") or logging.WARNING}, packages_path=packages_path
        )
    except (AttributeError, LookupError, TypeError, ValueError, SyntaxError) as error:
        if info.get("debug") or isinstance(error, InputError):
            raise
        raise InputError(
            f"Cobaya cannot make a model of {path} ({type(error).__name__}: {one_line(error)}). "
            "Check that each block is indented and has lines of the form key: value. With "
            "debug: True, the traceback is shown."
        ) from None


def _texts(block: Any, place: str) -> Iterator[tuple[str, str]]:
    """Every key and every text in a block, each with the key under which it stands."""
    if isinstance(block, str):
        yield place, block
    for key, value in block.items() if isinstance(block, Mapping) else ():
        yield place, str(key)
        if key not in _FREE_TEXT:
            yield from _texts(value, str(key))
