"""Differential equations whose coefficients hold the chance that a patience outlasts x."""

from __future__ import annotations

import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.impatience.patience import corners, panels, survival
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration

MEND = 'Use method="auto", which approximates, or an Exponential patience.'
# With up to this many unknowns, a method for stiff equations can afford its Jacobian.
_FEW_UNKNOWNS = 200
# In multiplications: what one slope costs in Python, and some seconds of work.
_OVERHEAD, _MOST_WORK = 2e5, 2e10
# An explicit step takes 15 slopes, and is stable over about this many of the fastest moves.
_SLOPES, _MOVES_A_STEP = 15, 3
_LSODA_LOCK = threading.Lock()  # it keeps its state in globals


class PatienceEquations:
    """For x from 0 to `stop`, with rates of up to `fastest`."""

    def __init__(self, patience: Duration, stop: float, fastest: float) -> None:
        self.edges, self._corners = panels(patience, stop), corners(patience, stop)
        self.staying = survival(patience, self.edges)
        self._explicit_steps = fastest * stop / _MOVES_A_STEP

    def integrated(
        self,
        slope: Callable[[float, float, Floats], Floats],
        start: Floats,
        tolerances: tuple[float, float | Floats],
        cost: float,
        *,
        downwards: bool = False,
        keep: bool = True,
        mend: str = MEND,
    ) -> tuple[Floats, Any]:
        """The last value and, if kept, SciPy's `OdeSolution` of y' = slope(x, sf(x), y).

        The tolerances are relative and absolute. A slope takes `cost` multiplications.
        """
        from scipy.integrate import DOP853, LSODA, OdeSolution

        is_small, slopes = len(start) <= _FEW_UNKNOWNS, _MOST_WORK / (cost + _OVERHEAD)
        what = f"following the offered wait in {counted(len(start))} unknowns"
        too_slow = TooLargeError(f"{what} would take too long. {mend}")
        if not is_small:
            if _SLOPES * self._explicit_steps > slopes:
                raise too_slow
            require_memory(200 * len(start) * (keep * self._explicit_steps + 20), what, mend)
        ends = self._corners[::-1] if downwards else self._corners
        points, pieces, (rtol, atol) = [ends[0]], [], tolerances
        for first, last in pairwise(ends):
            # Just inside, so that a jump at either end is not seen.
            low, high = min(first, last) * (1 + 1e-13), max(first, last) * (1 - 1e-13)

            def within(x: float, y: Floats, low: float = low, high: float = high) -> Floats:
                return slope(x, self.staying.at(min(max(x, low), high)), y)

            with _LSODA_LOCK:
                kind: Any = LSODA if is_small else DOP853
                solver = kind(within, first, start, last, rtol=rtol, atol=atol)
                while solver.status == "running":
                    if solver.step() or solver.nfev > slopes:
                        raise too_slow
                    if keep and solver.t != points[-1]:
                        points.append(solver.t)
                        pieces.append(solver.dense_output())
            start, slopes = solver.y, slopes - solver.nfev
        return start, OdeSolution(np.array(points), pieces) if keep else None
