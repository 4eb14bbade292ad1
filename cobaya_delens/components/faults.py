"""What a fault does to a run: one of the set-up stops it, and one of a point rejects that point."""

import logging
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from cobaya.log import LoggedError

from ..base.checks import warnings_to
from ..errors import InputError

Method = TypeVar("Method", bound=Callable[..., Any])


class SetupError(InputError):
    """A fault that shows only when a point is computed, but that no other point would mend."""


def stops_on_bad_input(method: Method) -> Method:
    """Turn `InputError` into `LoggedError`. Cobaya would turn a ValueError into a silent −inf."""

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(self, *args, **kwargs)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    return cast(Method, wrapper)


def warn_once(log: logging.Logger, message: str, said: set[str]) -> None:
    """Log a warning, unless one that differs only in its numbers is among those ``said``."""
    if (kind := re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", message)) not in said:
        said.add(kind)
        log.warning("%s", message)


def rejects_bad_points(method: Method) -> Method:
    """For ``calculate`` or ``logp``: reject a point that cannot be computed, and say so once.

    `SetupError` still stops the run. Each kind of `AccuracyWarning` is logged once.
    """
    rejection = False if method.__name__ == "calculate" else -np.inf

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        said = vars(self).setdefault("_said", set())
        try:
            with warnings_to(lambda text: warn_once(self.log, text, said)):
                return method(self, *args, **kwargs)
        except SetupError as error:
            raise LoggedError(self.log, "%s", error) from None
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            level = logging.DEBUG if "rejection" in said else logging.WARNING
            said.add("rejection")
            self.log.log(
                level,
                "The point %s cannot be computed and is rejected: %s Such points cut the prior. "
                "Any more of them are listed only with debug: True.",
                {name: np.asarray(value).tolist() for name, value in self.provider.params.items()},
                error,
            )
            return rejection

    return cast(Method, wrapper)
