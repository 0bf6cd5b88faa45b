"""A priority queue that starts empty, at later times."""

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._solution import Solution
from qbdcore._solvers.priority.box import JointTable
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.transforms import LEAST_ERROR, joint_by_inversion
from qbdcore._solvers.priority.two_classes import OneClass
from qbdcore._types import Floats
from qbdcore.models._priority.cut_chain import bounds_at, steps_until, tables_by_uniformisation
from qbdcore.models._priority.solution import checked_state

TIME_METHODS = ("auto", "uniformisation", "euler_inversion")
# Beyond this many steps of uniformisation, inversion is the faster, with up to ten servers.
_MANY_STEPS = 2e4
# By this time, in the fastest services, any queue has settled or outgrown every box.
_LATEST = 1e150


class PriorityAtTime(Solution):
    """At the time `t`: the `joint` distribution, and the `classes`.

    Each class has its `customers`, and the `delay_probability` of an arrival then. The
    `truncated_mass` of the `accuracy` estimates the mass outside `joint`.
    """

    _table: JointTable

    def __init__(self, t: float, table: JointTable, **more: float) -> None:
        classes = tuple(
            Solution(
                {"customers": table.customers(k), "delay_probability": table.delay_probability(k)}
            )
            for k in range(table.classes.size)
        )
        super().__init__(
            {**more, "classes": classes},
            t=float(t),
            joint=table.joint,
            accuracy=table.accuracy,
            _table=table,
        )

    def probability(self, state: object) -> float:
        """The probability of these numbers of each class; 0 outside `joint`."""
        return self._table.probability(checked_state(state, len(self.classes)))


def tables_at(
    classes: PriorityRates, times: Floats, method: str, tolerance: float
) -> list[JointTable]:
    active = classes.only(classes.arrivals > 0)
    invertible = classes.preemptive and active.size == 2
    if method == "euler_inversion" and not invertible:
        raise ModelError(
            'method "euler_inversion" is for two classes with arrivals, under preemption. '
            'Use method="auto".'
        )
    with np.errstate(over="ignore"):
        scaled = np.minimum(times * classes.unit, _LATEST)
    inverted = (scaled > 1e-30) & (method == "euler_inversion")
    if method == "auto" and invertible and tolerance >= 10 * LEAST_ERROR:
        limit = _MANY_STEPS * max(1, active.servers / 10) ** 2
        inverted = np.array([steps_until(active, t) > limit for t in scaled.tolist()], bool)
    stepped = iter(
        [] if inverted.all() else tables_by_uniformisation(classes, scaled[~inverted], tolerance)
    )
    return [
        _by_inversion(classes, float(t), tolerance) if chosen else next(stepped)
        for t, chosen in zip(scaled, inverted, strict=True)
    ]


def _by_inversion(classes: PriorityRates, t: float, tolerance: float) -> JointTable:
    present = classes.arrivals > 0
    active, share = classes.only(present), max(tolerance, LEAST_ERROR) / 4
    first, (high, longest), _ = bounds_at(active, t, share)
    if active.idle(1) > 1e-9:  # from empty, the high class stays below its steady state
        high = min(high, int(OneClass(active, share).customers(0).isf(share)) + 1)
    joint, accuracy = joint_by_inversion(active, t, (high, first[1]), longest, tolerance)
    return JointTable(classes, np.expand_dims(joint, np.flatnonzero(~present).tolist()), accuracy)
