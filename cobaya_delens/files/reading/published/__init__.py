"""The published formats, one module each. May import `plain` and `raw`.

A module here is found by itself. It has ``recognises(path)``, and then either
``tables(path, spectrum)``, whose named columns are read as plain tables are, or, for a data set
that describes itself, ``NAME`` and ``bandpowers(path)``, ``potential(path)`` or both. The keyword
arguments of those two are the options that the format takes.
"""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

_FORMATS = [import_module(f".{module.name}", __name__) for module in iter_modules(__path__)]


def format_of(path: Path) -> ModuleType | None:
    """The module that reads this file or folder; None for a plain table."""
    return next((module for module in _FORMATS if module.recognises(path)), None)
