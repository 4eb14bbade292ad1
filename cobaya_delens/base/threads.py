"""Splitting work among the cores, with threads that exist only while there is work.

A permanent pool (numba's, OpenMP's or BLAS's) keeps the cores busy for a while after each job,
which slows the CAMB step that follows. It also does not survive a fork.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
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


def interleave(jobs: Sequence[Iterator[None]]) -> None:
    """Run generators to their ends. At each ``yield``, a thread switches to the next in line.

    A job may wait for another by yielding, so an error or an interrupt ends them all.
    """
    waiting, failed = deque(jobs), threading.Event()

    def step() -> bool:
        try:
            job = waiting.popleft()
        except IndexError:
            return False
        if next(job, job) is not job:
            waiting.append(job)
        return True

    def work(_: int) -> None:
        try:
            while not failed.is_set() and step():
                pass
        except BaseException:
            failed.set()
            raise

    threaded_map(work, range(min(thread_count(), len(jobs))))


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread inside a ``with`` block; its setting is restored afterwards."""
    return _blas().limit(limits=1)
