"""The package's error, its warning, its log, and how warnings reach the user."""

import inspect
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("cobaya_delens")


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    ``remedy`` is given apart from ``cause`` where it names an option of a file reader. It writes
    that as in "Set $units", because the option is spelt differently in Python, in YAML and on the
    command line.
    """

    def __init__(self, cause: object = "", remedy: str = "") -> None:
        self.cause, self.remedy = str(cause), remedy
        super().__init__(self.message("the option {}".format))

    def message(self, option_name: Callable[[str], str]) -> str:
        """The cause and the remedy, with each option spelt as ``option_name`` spells it."""
        remedy = re.sub(r"\$(\w+)", lambda field: option_name(field[1]), self.remedy)
        return f"{self.cause} {remedy}" if remedy else self.cause


class AccuracyWarning(UserWarning):
    """A result was returned, but part of it may be far less accurate than documented."""

    #: The same for all warnings of one kind, whatever their numbers. A chain logs only the first.
    topic = ""


Listener = Callable[[AccuracyWarning], None]

# warnings.catch_warnings would do the same, but makes other libraries repeat their own warnings.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(topic: str, message: str) -> None:
    """Issue an `AccuracyWarning` from the user's own line, or pass it to `warnings_to`."""
    warning = AccuracyWarning(message)
    warning.topic = topic
    if listener := _listener.get():
        return listener(warning)
    frame, depth = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == __package__:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=depth)


@contextmanager
def warnings_to(listener: Listener) -> Iterator[None]:
    """Inside the block, the package's warnings go to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def printable(text: str) -> str:
    """A user's text for one line of a message, with line breaks and control codes escaped."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
