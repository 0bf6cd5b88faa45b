"""The measures that every many-server model has in its steady state."""

from functools import cached_property
from typing import Any

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solution import Solution
from qbdcore.distributions._count import Count


class ServersSolution(Solution):
    _measures: tuple[str, ...] = (
        "customers",
        "waiting",
        "wait",
        "sojourn",
        "delay_probability",
        "throughput",
        "utilization",
    )
    customers: Count
    delay_probability: float
    throughput: float
    utilization: float
    accuracy: Accuracy
    _model: Any
    _admitted: float  # in a unit of time
    _tolerance: float

    @cached_property
    def mean_sojourn(self) -> float:
        """An admitted customer's mean time present, by Little's law."""
        return self.customers.mean() / self._admitted

    def _summarise_without_durations(self) -> None:
        """For where their percentiles would take minutes, or be refused."""
        others = (name for name in self._measures if name not in ("wait", "sojourn"))
        self._set(_measures=(*others, "mean_sojourn"))

    def _joint_rows(self, columns: int) -> int:
        """How many levels leave out a mass of at most `tol`."""
        rows = int(self.customers.isf(self._tolerance)) + 1
        what = f"a joint distribution of {counted(rows)} by {counted(columns)} states"
        require_memory(32 * rows * columns, what, "Raise tol, or use probability(state).")
        return rows
