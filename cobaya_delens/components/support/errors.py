"""Error handling: a configuration error stops the run; an error at one sample rejects it."""

import logging
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from cobaya.log import LoggedError

from ...errors import InputError, warnings_to

Method = TypeVar("Method", bound=Callable[..., Any])


class SetupError(InputError):
    """A configuration error that shows only when a point is computed. It stops the run."""


def stops_on_bad_input(method: Method) -> Method:
    """Turn `InputError` into `LoggedError`. Cobaya would turn a ValueError into a silent −inf."""

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(self, *args, **kwargs)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    return cast(Method, wrapper)


def log_once(log: logging.Logger, logged: set[str], topic: str, message: object) -> None:
    """Log a message as a warning the first time that its topic comes up, and then for debugging."""
    log.log(logging.DEBUG if topic in logged else logging.WARNING, "%s", message)
    logged.add(topic)


def rejects_bad_points(method: Method) -> Method:
    """For ``calculate`` or ``logp``: reject a point that cannot be computed, with one warning.

    `SetupError` still stops the run. Each kind of `AccuracyWarning` is logged once.
    """
    rejection = False if method.__name__ == "calculate" else -np.inf

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        log = partial(log_once, self.log, vars(self).setdefault("_logged_topics", set()))
        try:
            with warnings_to(lambda warning: log(warning.topic, warning)):
                return method(self, *args, **kwargs)
        except SetupError as error:
            raise LoggedError(self.log, "%s", error) from None
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            point = {name: np.asarray(v).tolist() for name, v in self.provider.params.items()}
            log(
                "rejected point",
                f"The point {point} cannot be computed and is rejected: {error} In effect the "
                "prior excludes such points. Any more of them are listed only with debug: True.",
            )
            return rejection

    return cast(Method, wrapper)
