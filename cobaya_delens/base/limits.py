"""Limits on memory and on errors: refusing work that would not fit, and nearing a limit."""

import os

from ..errors import InputError

#: Beyond any CMB spectrum. A typing error or a wrong column must not allocate a huge array.
LARGEST_ELL = 100_000

LIMIT_VARIABLE = "COBAYA_DELENS_MAX_MEMORY_GB"
DEFAULT_LIMIT_GB = 8.0


def gigabytes_from_environment(variable: str, default: float) -> float:
    """A positive size in GB from an environment variable."""
    setting = os.environ.get(variable) or str(default)
    try:
        if float(setting) > 0:
            return float(setting)
    except ValueError:
        pass
    raise InputError(f"{variable} is {setting!r}. Set it to a positive number of GB.")


def check_memory(doubles: float, work: str) -> None:
    """Raise `InputError` if this many 8-byte numbers exceed the memory limit."""
    needed = 8 * doubles / 1e9
    limit = gigabytes_from_environment(LIMIT_VARIABLE, DEFAULT_LIMIT_GB)
    if needed > limit:
        raise InputError(
            f"{work} needs about {needed:.3g} GB of memory, and the limit is {limit:g} GB. "
            f"Lower lmax, or raise the limit with the environment variable {LIMIT_VARIABLE}."
        )


def fade_in(need: float) -> float:
    """The weight of a costlier calculation, given a cheaper one's error over what is allowed.

    It is 0 below 0.7, and rises smoothly to 1 at the limit, so that results do not jump. NaN is 1.
    """
    if not need < 1:
        return 1.0
    x = max((need - 0.7) / 0.3, 0.0)
    return x * x * (3 - 2 * x)
