"""A queue of several classes that starts empty, at later times."""

from __future__ import annotations

from typing import Any

from qbdcore._engine.description import EventChain
from qbdcore._engine.transient import follow, one_or_all
from qbdcore._solution import Solution
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, ClassSystem
from qbdcore._types import Floats, Mask
from qbdcore.models._multi_class.chain import ClassChain, class_chain
from qbdcore.models._multi_class.steady import exact_layout, room

_FIRST_CUT, _GROWTH = 6, 1.5


def counts_at(system: ClassSystem, times: Floats, tolerance: float) -> Any:
    phases, most = system.source.phases, room(system)
    chains: list[ClassChain] = []  # the latest

    def within(cuts: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
        lines = [int(min(cut, most)) for cut in cuts.values()]
        layout = exact_layout(system)._replace(cuts=(*lines, int(min(sum(lines), most))))
        chains[:] = [chain := class_chain(system, layout)]
        met = {k: (chain.lengths[k] == n).repeat(phases) for k, n in enumerate(lines) if n < most}
        levels, events = chain.present.repeat(phases), {"move": chain.whole}
        return EventChain(levels, events, {}, initial=system.source.stationary), met

    first = _FIRST_CUT + system.servers * (system.discipline == PREEMPTIVE)
    cuts = dict.fromkeys(range(1 if system.discipline == FCFS else system.size), first)
    answers = []
    for t, weights, accuracy in follow(within, cuts, times.ravel(), tolerance, growth=_GROWTH)[1]:
        shares = weights.reshape(-1, phases).sum(axis=1)
        counts = (chains[0].customers(k, shares) for k in range(system.size))
        classes = tuple(Solution({"customers": count}) for count in counts)
        answers.append(Solution({"classes": classes}, t=t, accuracy=accuracy))
    return one_or_all(times, answers)
