"""Threads over independent pieces of work."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from geograd.common.progress import displayed

Item = TypeVar("Item")
Result = TypeVar("Result")

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


def worker_count() -> int:
    """The number of threads to use: as set by `workers`, or else every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _workers.get() or cores or 1


@contextmanager
def workers(count: int | None) -> Iterator[None]:
    """Use `count` threads inside the block; `None` means every core."""
    token = _workers.set(count)
    try:
        yield
    finally:
        _workers.reset(token)


class _SerialBlas:
    """Holds BLAS to one thread while any caller needs it to.

    The matrices here are small, and NumPy's and SciPy's separate pools of spinning threads
    slow each other down. The limit is process-wide, so overlapping callers are counted.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController()
                _keep_freed_memory()
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._release()
                self._limit.restore_original_limits()
                self._release()

    @staticmethod
    def _release() -> None:
        """threadpoolctl heeds only the first thread to set a limit, until told otherwise."""
        from threadpoolctl import OpenBLASController

        if hasattr(OpenBLASController, "clear_controlling_thread"):
            OpenBLASController.clear_controlling_thread(force=True)


def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse (`man mallopt`).

    Until then each array of a few MB is mapped afresh, and its page faults stall every thread.
    """
    bytes(31 * 2**20)


serial_blas = _SerialBlas()


def imap(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on threads, in order, with few results in flight.

    Nested calls run serially, unless there is one item, which then has the threads to itself.
    """
    count = worker_count()
    if count == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(function, items)
        return

    def alone(item: Item) -> Result:
        with workers(1), displayed(None):
            return function(item)

    pool = ThreadPoolExecutor(count)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(alone, item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except Exception:
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def together(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """The results of two independent jobs, each on a thread."""
    jobs: list[Callable[[], Any]] = [first, second]
    one, other = imap(lambda job: job(), jobs)
    return one, other


@contextmanager
def behind() -> Iterator[Callable[[Callable[[], object]], None]]:
    """Runs jobs in order on one thread, while the caller prepares the next. None is left behind."""
    pending: list[Future[object]] = []

    def later(job: Callable[[], object]) -> None:
        while pending:
            pending.pop().result()
        with displayed(None):
            pending.append(pool.submit(copy_context().run, job))

    with ThreadPoolExecutor(1) as pool:
        yield later
        for future in pending:
            future.result()
