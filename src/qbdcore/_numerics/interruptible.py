"""Ctrl-C during a long call into LAPACK, which never returns to Python on its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from qbdcore._kernels.threads import serial_blas

# A matrix of up to this many entries is factored or diagonalised in a tenth of a second.
_SMALL = 20_000


def interruptible(function: Callable[..., Any], matrix: Any, *more: Any, **options: Any) -> Any:
    """The function must let go of the GIL. If interrupted, it runs on unheeded until it ends."""
    if matrix.size <= _SMALL:
        return function(matrix, *more, **options)
    return in_a_thread(function, matrix, *more, **options)


def in_a_thread(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Likewise, for a call of which no size tells whether it will be long."""
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            with serial_blas:
                answer = function(*arguments, **options)
            outcome.set_result(answer)
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.05)
    return outcome.result()
