"""Splitting work among the cores, with threads that exist only while there is work.

A permanent pool (numba's, OpenMP's or BLAS's) keeps the cores busy for a while after each job,
which slows the CAMB step that follows. It also does not survive a fork.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: The jobs take milliseconds, so more threads would cost more to start than they save.
_MAX_THREADS = 8

#: Marks our worker threads, so that they start no further threads.
_this_thread = threading.local()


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
    if threads <= 1 or getattr(_this_thread, "is_busy", False):
        return [function(item) for item in items]

    def as_worker(item: Item) -> Result:
        _this_thread.is_busy = True
        try:
            return function(item)
        finally:
            _this_thread.is_busy = False

    own = len(items) // threads
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(as_worker, items[own:])
        return [as_worker(item) for item in items[:own]] + list(others)


def split_among_threads(
    function: Callable[[int, int], Result], count: int, is_large: bool = True
) -> list[Result]:
    """``function(first, last)`` for each thread's share first ≤ i < last of ``range(count)``.

    Work that is not large stays on this thread.
    """
    parts = max(min(thread_count(), count), 1) if is_large else 1
    edges = [count * part // parts for part in range(parts + 1)]
    return threaded_map(lambda share: function(*share), list(pairwise(edges)))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS has one setting for the whole process, and the blocks of two threads may overlap.

    So the first block to start changes it, and the last one to end restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_blocks = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._open_blocks == 0:
                self._limit = _blas().limit(limits=1)
            self._open_blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._open_blocks -= 1
            if self._open_blocks == 0:
                self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """Limit BLAS to one thread inside a ``with`` block; its setting is restored afterwards."""
    return _SERIAL_BLAS
