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
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            with serial_blas:
                answer = function(matrix, *more, **options)
            outcome.set_result(answer)
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.05)
    return outcome.result()
