"""The wait and the sojourn of an admitted customer of the slowdown queue.

Those ahead in the line will all be slow, so the wait ends after a number of departures during
which the phase can only fall.
"""

import numpy as np

from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats
from qbdcore.distributions._phases import Phases
from qbdcore.models._slowdown.line import EndlessLine
from qbdcore.models._slowdown.rates import Rates


def in_endless_line(rates: Rates, full: Floats, line: EndlessLine, undelayed: float) -> Phases:
    """With S the departures, the density is full exp((R S - diag(S 1)) t) S 1.

    That sums over every level that the customer may find. Scaling the phases by the row sums of
    inverse(I - R) makes the matrix a generator.
    """
    departures, totals = rates.departures(), line.totals
    between = line.r @ departures.to_scipy() * totals / totals[:, None]
    moves = Moves.from_dense(between).off_diagonal()
    return Phases(full * totals, undelayed, moves, departures.row_sums() / totals)


def in_listed_line(rates: Rates, found: Floats, undelayed: float) -> Phases:
    """`found` is by the number ahead in the line and the phase. The exits are starts of service."""
    lengths, departures = len(found), rates.departures()
    one_less = Moves.shift(lengths, -1)
    moves = one_less.kron(departures)
    if rates.abandonment:
        leaving = one_less * (rates.abandonment * np.arange(1, lengths))
        moves += leaving.kron(Moves.identity(departures.size))
    starts = np.pad(departures.row_sums(), (0, found.size - departures.size))
    return Phases(found.ravel(), undelayed, moves, starts, sparse=True)


def until_served_or_gone(rates: Rates, line: Phases) -> Phases:
    return line._replace(exits=line.exits + rates.abandonment)


def with_service(rates: Rates, line: Phases) -> Phases:
    """Two more phases hold the slow and the fast service."""
    slow, size = len(line.exits), len(line.exits) + 2
    starts = Moves.from_dense(line.exits[:, None]).placed(0, slow, size)
    return Phases(
        np.append(line.initial, [0, line.atom]),
        0.0,
        line.moves.placed(0, 0, size) + starts,
        np.append(np.full(slow, rates.abandonment), [rates.slow, rates.fast]),
        line.sparse,
    )
