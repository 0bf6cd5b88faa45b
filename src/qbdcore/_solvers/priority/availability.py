"""A fleet's availability, Selen's (4.29): the mean of a product with a factor for each class.

It needs no joint array. Layer by layer from the highest class, each class is summed out. What the
classes so far pass on to the lower ones is only how many of those arrived in all, so the cost is a
polynomial in the number of classes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress, pairwise

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.priority import convolved
from qbdcore._solvers.priority.box import require_box, side_within
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import (
    Cost,
    Shape,
    excursions,
    layer_cost,
    most_arrivals,
    series_reach,
)
from qbdcore._solvers.priority.redundancy import Redundancy
from qbdcore._types import Floats
from qbdcore.distributions._count import Count

# A tail that has fallen by exp(-this) is lost in rounding, whatever power of n it carries.
_NEGLIGIBLE = 60


def availability(
    classes: PriorityRates,
    counts: list[Count],
    machines: int,
    parts: Sequence[Redundancy],
    tolerance: float,
) -> float:
    """Within the tolerance, relatively. `counts` are the numbers in repair."""
    if not (failing := classes.arrivals > 0).any():
        return 1.0
    classes, kinds = classes.only(failing), list(compress(zip(parts, counts, strict=True), failing))

    def shape_at(error: float) -> Shape:
        return tuple(_length(*kind, machines, error / 2 / len(kinds)) for kind in kinds)

    def within(error: float) -> float:
        shape, mend = shape_at(error), "Use fewer machines, less stock or a lower load."
        require_box(shape, partial(_cost, classes), shape_at, tolerance, mend)
        pairs = zip(kinds, shape, strict=True)
        return _mean_product(classes, [part.covered(machines, n) for (part, _), n in pairs])

    found = within(tolerance)
    return min(1.0, found if found >= 0.5 else within(2 * tolerance * found))


def _length(part: Redundancy, in_repair: Count, machines: int, error: float) -> int:
    """From this number in repair on, the chance of a working machine sums to at most the error."""
    fatal = part.stock + part.fatal(machines)
    return fatal if in_repair.sf(fatal) > error else min(fatal, side_within(in_repair, error)[0])


def _mean_product(classes: PriorityRates, factors: list[Floats]) -> float:
    """The mean of the product of factors[k][number of class k]; a factor is 0 past its end."""
    shape, arrived = tuple(map(len, factors)), np.ones(1)
    for k, (factor, length) in enumerate(zip(factors, _lengths(classes, shape), strict=True)):
        counts = excursions(classes, k, shape[k], length)
        passed_on = np.zeros(length)
        for own, lower in enumerate(_split(arrived, classes.arrivals[k:], shape[k], length)):
            if lower.any():
                averaged = matmul(factor[own:], counts[: shape[k] - own])
                passed_on += convolved(averaged[None], lower)[0]
        arrived = passed_on[: np.flatnonzero(passed_on).max(initial=0) + 1]
    return classes.idle() * float(arrived[0])


def _lengths(classes: PriorityRates, shape: Shape) -> list[int]:
    """How many numbers of lower arrivals count after each class.

    More arrivals never make a machine work, so the unlikely numbers change no digit of the mean.
    """
    return [
        1 + math.ceil(min(most_arrivals(shape[k + 1 :]), series_reach(classes, k, _NEGLIGIBLE)))
        for k in range(classes.size)
    ]


def _split(arrived: Floats, rates: Floats, levels: int, length: int) -> Iterator[Floats]:
    """For each number of the first class among the arrivals, the weights by the others' number."""
    from scipy.special import gammaln, xlogy

    own_share, lower_share = rates[0] / rates.sum(), rates[1:].sum() / rates.sum()
    for own in range(min(levels, len(arrived))):
        weights = arrived[own : own + length]
        lower = np.arange(len(weights))
        orders = gammaln(own + lower + 1) - gammaln(own + 1) - gammaln(lower + 1)
        yield weights * np.exp(orders + xlogy(own, own_share) + xlogy(lower, lower_share))


def _cost(classes: PriorityRates, shape: Shape) -> Cost:
    sizes = list(zip(shape, _lengths(classes, shape), strict=True))
    layers = [layer_cost(classes, k, *size) for k, size in enumerate(sizes)]
    sums = (
        min(levels, before) * length * float(levels + length)
        for (_, before), (levels, length) in pairwise(sizes)
    )
    return Cost(
        max(layer.doubles for layer in layers),
        sum(layer.multiplications for layer in layers) + sum(sums) / 2,
    )
