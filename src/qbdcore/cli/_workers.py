"""`--jobs` and `--scheduler`: where the points of a sweep are solved."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from qbdcore._errors import ModelError, QbdError
from qbdcore._numerics import checks

_CONNECTING = 5  # seconds
# For a pool to forget its cancelled work, which it would trip over once a worker is gone.
_SETTLING = 0.1
_MOST_JOBS, _MOST_ON_WINDOWS = 1024, 61


def workers(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is not None:
        return _cluster(scheduler)
    if jobs is not None and checks.whole_number("--jobs", jobs, least=1) > _MOST_JOBS:
        raise ModelError(f"--jobs is {jobs}, but must be at most {_MOST_JOBS}.")
    return _processes(jobs) if jobs and jobs > 1 else nullcontext()


@contextmanager
def _processes(jobs: int) -> Iterator[Any]:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children

    others = set(active_children())
    jobs = min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
    with ProcessPoolExecutor(jobs, initializer=_follow_parent) as pool:
        try:
            yield pool
        except BrokenExecutor:
            raise QbdError("a worker process died, perhaps for lack of memory.") from None
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            time.sleep(_SETTLING)
            for process in set(active_children()) - others:
                process.terminate()
            raise


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does."""
    from multiprocessing import parent_process

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=[parent_process()], daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ModelError('--scheduler needs Dask. Install "qbdcore[dask]".') from None
    # The older versions have no class for this.
    closed = getattr(sys.modules[Client.__module__], "ClosedClientError", CancelledError)
    mend = "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
    if not address.strip():
        raise ModelError(f"--scheduler is empty. {mend}")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # a failure gets one message
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    connect: Any = Client
    try:
        client = connect(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError, RuntimeError, OverflowError, TypeError) as error:
        raise ModelError(f"cannot reach a scheduler at {address}: {error}. {mend}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet. Waiting for one.", stacklevel=1)
        try:
            yield client
        except (CancelledError, closed, KilledWorker, OSError, ImportError) as error:
            raise QbdError(f"the cluster at {address} failed: {error!r}.") from None
