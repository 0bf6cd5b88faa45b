"""Whether the level of a repeating chain drifts down."""

from collections.abc import Iterator, Sequence

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solvers.passage.methods import bounded_level
from qbdcore._types import Floats


def drifts(
    downs: Sequence[Floats], local: Floats, ups: Sequence[Floats]
) -> Iterator[tuple[Floats, float, float]]:
    """Each closed class of phases: its distribution, and its rates of rising and of falling."""
    rises, falls = (
        sum(jump * block.sum(axis=1) for jump, block in enumerate(blocks, 1))
        for blocks in (ups, downs)
    )
    for phases in stationary_distributions(sum([*downs, *ups], local)):
        yield phases, float((phases * rises).sum()), float((phases * falls).sum())


def stable_load(downs: Sequence[Floats], local: Floats, ups: Sequence[Floats]) -> float:
    """The rate of rises over that of falls, in the closed class where it is highest."""
    highest = 0.0
    for phases, rise, fall in drifts(downs, local, ups):
        if rise == fall == 0:
            raise bounded_level()
        if (load := rise / fall if fall else np.inf) > HIGHEST_LOAD:
            where = "" if phases.all() else f"in phases {checks.shown(np.flatnonzero(phases))}, "
            raise unstable(
                load,
                f"{where}the level rises at a mean rate of {rise:.6g} and falls at {fall:.6g}. "
                "Lower up or raise down, and check that the two are not swapped.",
            )
        highest = max(highest, load)
    return highest
