"""Error handling: a configuration error stops the run; an error at one sample rejects it."""

import logging
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from cobaya.log import LoggedError

from ...errors import InputError, warnings_to

Method = TypeVar("Method", bound=Callable[..., Any])

_FAULTS_OF_A_POINT = (InputError, ArithmeticError, np.linalg.LinAlgError)
#: A code's malformed result, such as None or an empty array, shows as any of the rest.
_FAULTS = (*_FAULTS_OF_A_POINT, ValueError, LookupError, TypeError, AttributeError)


class SetupError(InputError):
    """A configuration error that shows only when a point is computed.

    It stops the run, unless an earlier point has shown that the configuration works.
    """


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

    Until a point has succeeded, a `SetupError` or an unforeseen error stops the run. After that the
    fault can only be the point's. Each kind of `AccuracyWarning` is logged once.
    """
    rejection = False if method.__name__ == "calculate" else -np.inf

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        log = partial(log_once, self.log, vars(self).setdefault("_logged_topics", set()))
        # `add_requirements` makes a new provider, and the new set-up has yet to succeed.
        has_succeeded = vars(self).get("_succeeded_with") is self.provider
        try:
            with warnings_to(lambda warning: log(warning.topic, warning)):
                result = method(self, *args, **kwargs)
        except _FAULTS as error:
            if isinstance(error, SetupError) and not has_succeeded:
                raise LoggedError(self.log, "%s", error) from None
            if not isinstance(error, _FAULTS_OF_A_POINT) and not has_succeeded:
                raise
            point = {name: np.asarray(v).tolist() for name, v in self.provider.params.items()}
            cause = error if isinstance(error, InputError) else f"{error!r}."
            log(
                "rejected point",
                f"The point {point} cannot be computed and is rejected: {cause} In effect the "
                "prior excludes such points. Any more of them are listed only with debug: True.",
            )
            return rejection
        vars(self)["_succeeded_with"] = self.provider
        return result

    return cast(Method, wrapper)
