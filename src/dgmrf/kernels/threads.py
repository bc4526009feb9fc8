"""One thread pool for the serial kernels.

numba's own `parallel=True` resets torch's thread count and does not survive a fork. Work is split at the
outermost level that has several pieces; whatever a piece calls then runs on that piece's thread.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from threading import Lock
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def _available() -> int:
    # Launchers such as joblib and Dask tell each worker its share through OMP_NUM_THREADS.
    share = os.environ.get("OMP_NUM_THREADS", "")
    if share.isdecimal() and int(share) > 0:
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    return _limit.get() or _available()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Limit the kernels called inside the block; None keeps the current limit."""
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="dgmrf")  # threads start on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on the allowed threads, the caller's among them. The first error stops the rest."""
    queue = list(enumerate(items))[::-1]
    workers = min(thread_count(), len(queue))
    if workers <= 1:
        return [function(item) for _, item in reversed(queue)]
    results: dict[int, Result] = {}
    share = thread_count() // workers

    def work() -> None:
        with using_threads(share):
            try:
                while (task := _take(queue)) is not None:
                    results[task[0]] = function(task[1])
            finally:
                queue.clear()

    others = [_pool().submit(copy_context().run, work) for _ in range(workers - 1)]
    try:
        work()
    finally:
        for other in others:
            other.result()
    return [results[index] for index in range(len(results))]


class Job(Generic[Result]):
    """Work that is done once. Whoever asks first does it, and others wait, so jobs may call each other."""

    def __init__(self, function: Callable[..., Result], *args: Any) -> None:
        self._work, self._lock = partial(function, *args), Lock()
        self._outcome: Future[Result] = Future()

    def __call__(self) -> Result:
        with self._lock:
            if not self._outcome.done():
                try:
                    self._outcome.set_result(self._work())
                except BaseException as error:  # Ctrl-C too: those who wait must not start it again
                    self._outcome.set_exception(error)
        return self._outcome.result()


def run_all(*jobs: Job) -> None:
    """Side by side, starting in this order. Put each well before those that need it, and long ones early."""
    thread_map(Job.__call__, jobs)


def _take(queue: list[Item]) -> Item | None:
    try:
        return queue.pop()
    except IndexError:
        return None


class _SerialBlas:
    """Keeps BLAS on one thread while anyone asks: its idle threads spin, and would take cores from ours."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._restore.enter_context(threadpool_limits(1, user_api="blas"))
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore.close()


serial_blas = _SerialBlas()
