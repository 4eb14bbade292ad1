"""Sharing work among the cores, with threads that exist only while there is work.

A standing pool (numba's, OpenMP's or BLAS's) spins after each job and slows the CAMB step that
follows, and does not survive a fork.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The jobs take milliseconds, so more threads would cost more to start than they save.
_MAX_THREADS = 8


def thread_count() -> int:
    """``OMP_NUM_THREADS`` if it is set, else the number of cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdigit() and int(setting) > 0:
        return min(int(setting), _MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


def threaded_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[function(item) for item in items]``, on up to `thread_count` threads, this one too."""
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    own = len(items) // threads
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(function, items[own:])
        return [function(item) for item in items[:own]] + list(others)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS's pool asleep inside a ``with`` block; its setting is restored afterwards."""
    return _libraries().limit(limits=1, user_api="blas")
