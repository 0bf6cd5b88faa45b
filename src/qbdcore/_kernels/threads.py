"""How many threads the kernels use, and keeping BLAS from starting its own.

BLAS rounds differently with each number of threads. So the kernels cut a product into panels
themselves, by its shape alone, and give each panel to BLAS on one thread.
"""

import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from typing import Any

from qbdcore._kernels.container import processor_quotas


def _thread_count() -> int:
    setting = os.environ.get("QBDCORE_THREADS", "").strip()
    if not setting:
        own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return math.ceil(min([len(own) or os.cpu_count() or 1, *processor_quotas()]))
    if not setting.isdecimal() or not 1 <= int(setting) <= 1024:
        raise ImportError(f"QBDCORE_THREADS is {setting!r}. Use a whole number from 1 to 1024.")
    return int(setting)


THREADS = _thread_count()
most_threads = ContextVar("most_threads", default=THREADS)


class _Caller(threading.local):
    """What one thread holds of `SerialBlas`."""

    depth = 0
    lowered: Sequence[tuple[Any, int]] = ()  # the libraries whose limit is this thread's own


class SerialBlas(ContextDecorator):
    """Holds BLAS to one thread while any caller is inside, and tells each how many it may use.

    A lower limit that the user has put on BLAS is taken to be meant for us as well. Most libraries
    have one limit for the process, which the last caller to leave restores. MKL, and OpenBLAS on
    OpenMP, may have one for each thread; the kernels' own threads then make no call to them.
    """

    def __init__(self) -> None:
        self._libraries: list[Any] | None = None
        self._limit_is_shared: dict[Any, bool] = {}
        self._lowered: list[tuple[Any, int]] = []
        self._lock, self._caller = threading.RLock(), _Caller()
        self._callers, self._allowed = 0, 1
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._forget_other_callers,
            )

    def __enter__(self) -> int:
        if not self._caller.depth:
            with self._lock:
                self._lower()
                self._callers += 1
        self._caller.depth += 1
        return min(self._allowed, most_threads.get())

    def __exit__(self, *exception: object) -> None:
        self._caller.depth -= 1
        if not self._caller.depth:
            with self._lock:
                self._callers -= 1
                for library, count in self._caller.lowered:
                    _set_limit(library, count)
                self._restore_if_unused()

    def _lower(self) -> None:
        if self._libraries is None:
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        counts = [(library, library.num_threads or 1) for library in self._libraries]
        if not self._callers:
            # A BLAS that cannot be held to one thread is left to use its own.
            self._allowed = min(THREADS, min((count for _, count in counts), default=1))
        own: list[tuple[Any, int]] = []
        for library, count in counts:
            if count > 1:
                _set_limit(library, 1)
                if library not in self._limit_is_shared:
                    self._limit_is_shared[library] = _limit_elsewhere(library) == 1
                (self._lowered if self._limit_is_shared[library] else own).append((library, count))
        self._caller.lowered = own
        if own:
            self._allowed = 1

    def _restore_if_unused(self) -> None:
        while self._lowered and not self._callers:
            _set_limit(*self._lowered.pop(0))

    def _forget_other_callers(self) -> None:
        self._lock, self._callers = threading.RLock(), min(self._caller.depth, 1)
        self._restore_if_unused()


def _set_limit(library: Any, count: int) -> None:
    """From threadpoolctl 3.8, only the thread that owns OpenBLAS's limit may set it."""
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=False)


def _limit_elsewhere(library: Any) -> int:
    """What a new thread sees."""
    seen = []
    observer = threading.Thread(target=lambda: seen.append(library.num_threads or 1))
    observer.start()
    observer.join()
    return int(seen[0])


serial_blas = SerialBlas()


@contextmanager
def one_thread() -> Iterator[None]:
    """For a caller that is one of many at work side by side."""
    token = most_threads.set(1)
    try:
        with serial_blas:
            yield
    finally:
        most_threads.reset(token)
