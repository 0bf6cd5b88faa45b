"""The whole class of chains that separation of variables solves (Selen, chapter 3)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, unstable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solution import Solution
from qbdcore._solvers.separation.expansion import ProductForms
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.chains._level import _is_list_of_blocks
from qbdcore.chains._rules import Rules
from qbdcore.distributions._count import Count
from qbdcore.distributions._exponential_sums import ExponentialMixture
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._many_servers.arguments import counts_of, one_or_more, rate_or_zero
from qbdcore.models._over_time import Listing, counts_at
from qbdcore.models._separable.floor import Floor, below_zero, phase_number, reflecting, ruled
from qbdcore.models._separable.journey import duration_of, journey
from qbdcore.models._separable.station import checked_options, poisson_decays, poisson_rates
from qbdcore.models._separable.steady import Chain, Steady, steady_state
from qbdcore.models._separable.strip import Strip
from qbdcore.streams._batches import BMAP
from qbdcore.streams._families import stream
from qbdcore.streams._map import MAP


class ServerPhases(Value):
    """One server of a `SeparableQueue`: how it moves between its two phases, and moves the level.

    Parameters
    ----------
    switch_rates : pair of float
        The rates from phase 0 to 1, and from 1 to 0, of the moves that leave the level alone.
    down, up : array_like, shape (2, 2), or a list of them, optional
        The rates at which it lowers and raises the level, from the phase of the row to that of the
        column. A list is for jumps of 1, 2, ...
    """

    _parameters = ("switch_rates", "down", "up")
    switch_rates: tuple[float, float]
    down: tuple[Floats, ...]
    up: tuple[Floats, ...]

    def __init__(
        self,
        *,
        switch_rates: tuple[float, float] = (0.0, 0.0),
        down: ArrayLike = (),
        up: ArrayLike = (),
    ) -> None:
        rates = checks.vector("switch_rates", switch_rates)
        if len(rates) != 2:
            raise ModelError(
                f"switch_rates is {checks.shown(switch_rates)}, but must be a pair: from phase 0 "
                "to 1, and from 1 to 0."
            )
        self._set(switch_rates=tuple(rate_or_zero("switch_rates", rate) for rate in rates))
        self._set(down=_blocks("down", down), up=_blocks("up", up))
        if not any(block[0, 1] or block[1, 0] for block in self._by_jump().values()):
            raise ModelError(
                "this server never changes its phase, so the steady state would depend on the "
                "start. Give it switch_rates, or a rate off the diagonal of down or up."
            )

    def _by_jump(self) -> dict[int, Floats]:
        blocks = [*self.down[::-1], np.diag(self.switch_rates)[:, ::-1], *self.up]
        return dict(enumerate(blocks, -len(self.down)))


def _blocks(name: str, given: Any) -> tuple[Floats, ...]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return ()
    listed = _is_list_of_blocks(given)
    blocks = []
    for jump, each in enumerate(given if listed else [given]):
        place = f"{name}[{jump}]" if listed else name
        block = rate_checks.matrix(place, each).copy()
        rate_checks.require_shape(place, block, (2, 2), "a row and a column for each phase")
        rate_checks.require_rates(place, block)
        block.flags.writeable = False
        blocks.append(block)
    return tuple(blocks)


class SeparableQueue(Value):
    """A level that is moved up and down by independent servers of two phases each.

    A state is `(level, phases)`, where `phases` holds, for each of `servers`, how many of that
    kind are in phase 1. From level 0 on, the rates do not depend on the level.

    Parameters
    ----------
    servers : sequence of ServerPhases
        Each kind of server.
    counts : sequence of int, optional
        How many there are of each kind; one by default.
    arrivals : Poisson or BatchPoisson, optional
        Jumps up that belong to no server.
    boundary : function, optional
        What happens below level 0. Without it, a jump below 0 ends at 0. `boundary(state)` lists
        moves as `(next, rate)`: for a state with jumps below 0, those that take their place, with
        the same total rate; for a state below 0, whose phases may be any hashable value, all of
        them. The first must end at level 0 or below, and the others no higher than a jump up from
        level -1 could.

    Examples
    --------
    >>> import qbdcore as qc
    >>> machine = qc.ServerPhases(switch_rates=(0.5, 0.1), down=[[0, 0], [0, 1.0]])
    >>> shop = qc.SeparableQueue(servers=[machine], counts=[3], arrivals=qc.Poisson(2.0)).solve()
    >>> len(shop.product_forms.roots)
    4
    """

    _parameters = ("servers", "counts", "arrivals", "boundary")
    servers: tuple[ServerPhases, ...]
    counts: tuple[int, ...]
    arrivals: MAP | BMAP | None
    boundary: Rules | None

    def __init__(
        self,
        *,
        servers: Sequence[ServerPhases],
        counts: Sequence[int] | None = None,
        arrivals: MAP | BMAP | None = None,
        boundary: Rules | None = None,
    ) -> None:
        self._set(servers=one_or_more("servers", servers, _server))
        self._set(counts=counts_of(counts, "servers", len(self.servers)), boundary=boundary)
        self._set(arrivals=None if arrivals is None else stream("arrivals", arrivals))
        if self.arrivals is not None and self.arrivals.phases > 1:
            raise ModelError(
                f"arrivals has {self.arrivals.phases} phases, but must be Poisson or BatchPoisson. "
                "Give a stream of two phases as one of the servers, or use MG1Type."
            )
        if boundary is not None and not callable(boundary):
            raise ModelError(
                f"boundary is {checks.shown(boundary)}, but must be a function of the state."
            )
        if not self._planes().rates[:, -1].any():
            raise ModelError("the level never rises. Set arrivals, or give a server a block up.")

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "SeparableSolution":
        """The steady state.

        Parameters
        ----------
        method : str
            "separation_of_variables"; a general method of `QBD`, such as "cyclic_reduction"; or
            "auto" for the first where it applies and keeps its accuracy, and otherwise the second.
        tol : float
            As for `QBD.solve`, and the mass left outside any `joint`.
        """
        method, tol = checked_options(method, tol)
        planes = self._planes()
        rise, fall = planes.drifts()
        if (load := rise / fall if fall else math.inf) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"the level rises at a mean rate of {rise:.6g} and falls at {fall:.6g}. "
                "Lower up or the arrivals, or raise down.",
            )
        strip, floor = self._lowest_states(planes)
        steady = steady_state(Chain(floor.moves, floor.levels, strip, load, planes), method, tol)
        return SeparableSolution(self, floor, steady)

    def transient(
        self, t: ArrayLike, tol: float = 1e-12, *, start: tuple[int, Any] | None = None
    ) -> Any:
        """The `level` at time t, or a list for several times.

        The chain starts in the state `start`: by default at level 0, with all servers in phase 0.
        """
        strip, floor = self._lowest_states(self._planes())
        start = (0, (0,) * len(self.counts)) if start is None else start
        number = floor.number(start, self.counts)

        def listed(top: int) -> Listing:
            moves, levels, _ = floor.raised(strip, top)
            return Listing(moves, np.eye(1, number + 1, number)[0], {"level": levels})

        return counts_at(t, tol, listed, max(start[0], strip.listed), batch=len(strip.ups))

    def _lowest_states(self, planes: TwoPhaseServers) -> tuple[Strip, Floor]:
        planes.require_room("servers")
        blocks, falls = planes.blocks(), planes.falls
        strip = Strip(blocks[falls - 1 :: -1], blocks[falls], blocks[falls + 1 :])
        if self.boundary is None:
            return strip, reflecting(strip)
        return strip, ruled(strip, self.counts, self.boundary)

    def _planes(self) -> TwoPhaseServers:
        batches = None if self.arrivals is None else poisson_rates(self.arrivals)
        return TwoPhaseServers.of(
            [server._by_jump() for server in self.servers], self.counts, batches or {}
        )


def _server(name: str, value: object) -> ServerPhases:
    if not isinstance(value, ServerPhases):
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be a ServerPhases. "
            "For service times, use HeterogeneousQueue."
        )
    return value


class SeparableSolution(Solution):
    """The steady state of a `SeparableQueue`.

    Attributes
    ----------
    level : count
        The distribution of the level.
    product_forms
        The `roots`, `vectors` and `coefficients`; None if a general method gave the answer.
    accuracy
        The method and its measured residual.
    """

    _measures = ("level",)
    level: Count
    accuracy: Accuracy
    _counts: tuple[int, ...]
    _planes: TwoPhaseServers
    _floor: Floor
    _steady: Steady

    def __init__(self, model: SeparableQueue, floor: Floor, steady: Steady) -> None:
        self._set(level=steady.count(), accuracy=steady.accuracy, _steady=steady)
        self._set(_counts=model.counts, _planes=model._planes(), _floor=floor)

    @property
    def product_forms(self) -> ProductForms | None:
        return self._steady.product_forms

    def probabilities(self, n: int) -> Floats:
        """The probabilities of level n, from 0 on, with an axis for each kind of server."""
        n = checks.whole_number("n", n, least=0)
        return self._steady.rows(range(n, n + 1)).reshape(np.add(self._counts, 1)).copy()

    def probability(self, state: tuple[int, Any]) -> float:
        """The probability of one state, `(level, phases)`."""
        if (number := phase_number(state, self._counts)) is not None:
            return float(self.probabilities(state[0]).flat[number])
        return float(self._steady.weights[self._floor.number(state, self._counts)])

    @cached_property
    def wait(self) -> ExponentialMixture | PhaseType:
        """With each step up as a customer, its time until the level that it found is below 0.

        Later arrivals do not count. The jumps up must be Poisson: the same in both phases, and
        changing neither.
        """
        planes, steady = self._planes, self._steady
        ups = planes.rates[:, planes.falls + 1 :]
        if (ups != ups[:, :, :1, :1] * np.eye(2)).any():
            raise ModelError(
                "the wait is defined only where every block up is a multiple of the identity. "
                "For sources that switch on and off, use OnOffQueue."
            )
        batches = planes.counts @ ups[:, :, 0, 0]
        found, undelayed, customers = self._found(batches)
        if (forms := self.product_forms) is not None:
            rates = poisson_decays(dict(enumerate(batches, 1)), forms)
            if mixture := steady.mixture(rates, customers, undelayed):
                return mixture
        # One more state, the first, stands for all of those below 0.
        servers, size = steady.chain.strip._replace(ups=[]), len(found) + 1
        listed = steady.chain.strip.listed
        ends = SparseRates.from_dense(below_zero(steady.chain.strip).row_sums()[:, None])
        serving = servers.moves(listed).placed(1, 1, size) + ends.placed(1, 0, size)
        line = journey(
            steady.matrix_tail, servers, serving, np.append(0, found), np.arange(size) > 0
        )
        return duration_of(line.phases(undelayed))

    def _found(self, batches: Floats) -> tuple[Floats, float, float]:
        """The rates of the customers who find each listed state from level 0 on; less; and any."""
        steady, (moves, levels, strip, *_) = self._steady, self._steady.chain
        rows, first = steady.rows(range(strip.listed)), len(self._floor.numbers)
        found = np.zeros(rows.shape)
        for ahead, rate in enumerate(batches[::-1].cumsum()[::-1]):
            found[ahead:] += rate * rows[: len(rows) - ahead]
        rises = moves.where((moves.rows < first) & (levels[moves.columns] > levels[moves.rows]))
        landing = rises.flow_from(steady.weights)[first:].reshape(rows.shape)
        found[:-1] += landing[:0:-1].cumsum(axis=0)[::-1]
        flows = steady.weights[rises.rows] * rises.values
        start, end = levels[rises.rows], levels[rises.columns]
        rate = batches @ np.arange(1, len(batches) + 1)
        customers = rate * (rows.sum() + steady.tail.mass) + flows @ (end - start)
        return found.ravel(), float(flows @ (end.clip(None, 0) - start)), float(customers)
