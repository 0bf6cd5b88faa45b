"""How many threads the kernels use, and keeping BLAS from starting its own.

BLAS rounds differently with each number of threads. So the kernels cut a product into panels
themselves, where its tiles would meet anyway, and give each panel to BLAS on one thread.
"""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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


class SerialBlas:
    """Holds BLAS to one thread while any caller is inside, and tells each how many it may use.

    A lower limit that the user has put on BLAS is taken to be meant for us as well.
    """

    def __init__(self) -> None:
        self._pools: list[Any] | None = None
        self._lowered: list[tuple[Any, int]] = []
        self._lock = threading.RLock()
        self._callers = 0
        self._allowed = 1
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_callers)

    def _forget_callers(self) -> None:
        self._lock = threading.RLock()
        self._callers = 0

    def __enter__(self) -> int:
        with self._lock:
            if self._pools is None:
                from threadpoolctl import ThreadpoolController

                self._pools = ThreadpoolController().select(user_api="blas").lib_controllers
            if self._callers == 0:
                counts = [(pool, pool.num_threads or 1) for pool in self._pools]
                # A BLAS that cannot be held to one thread is left to use its own.
                self._allowed = min(THREADS, min((count for _, count in counts), default=1))
                self._lowered = [(pool, count) for pool, count in counts if count > 1]
                for pool, _ in self._lowered:
                    pool.set_num_threads(1)
            self._callers += 1
            return min(self._allowed, most_threads.get())

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                for pool, count in self._lowered:
                    pool.set_num_threads(count)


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
