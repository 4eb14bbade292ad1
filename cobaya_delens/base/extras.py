"""Importing the libraries that only an extra installs."""

from importlib import import_module
from typing import Any

from ..errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """The module, or an `InputError` of one line with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. "
            f'Install it with: pip install "cobaya_delens[{extra}]"'
        ) from None
