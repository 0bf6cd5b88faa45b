"""The whole class of chains that separation of variables solves (Selen, chapter 3)."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import Description
from qbdcore._engine.model import Model
from qbdcore._engine.steady import SteadyState, steady_state
from qbdcore._engine.tagged import drained_with_tail
from qbdcore._engine.transient import transient
from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._solution import WaitingSolution
from qbdcore._solvers.level_chain import RepeatingBlocks
from qbdcore._solvers.separation.methods import SEPARATION_METHODS, Separation, batch_rates
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.chains._level import is_list_of_blocks
from qbdcore.chains._rules import Rules
from qbdcore.distributions._duration import Duration
from qbdcore.models._separable.boundary import Boundary, phase_number, reflecting, ruled
from qbdcore.streams._families import stream
from qbdcore.streams._stream import Stream, process_of


class ServerPhases(Value):
    """One server of a `SeparableQueue`: how it moves between its two phases, and moves the level.

    Parameters
    ----------
    switch_rates : pair of float
        The rates from phase 0 to 1, and from 1 to 0, of the moves that leave the level alone.
    down, up : array_like, shape (2, 2), or a list of them, optional
        The rates at which it lowers and raises the level, from the phase of the row to that of the
        column. A list is for jumps of 1, 2, ...

    Raises
    ------
    ModelError
        If a rate is negative, or the server never changes its phase.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.ServerPhases(switch_rates=(0.5, 0.1), down=[[0, 0], [0, 1]]).up
    ()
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
        self._set(switch_rates=tuple(checks.rate_or_zero("switch_rates", rate) for rate in rates))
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
    listed = is_list_of_blocks(given)
    blocks = []
    for jump, each in enumerate(given if listed else [given]):
        place = f"{name}[{jump}]" if listed else name
        block = rate_checks.matrix(place, each).copy()
        rate_checks.require_shape(place, block, (2, 2), "a row and a column for each phase")
        rate_checks.require_rates(place, block)
        block.flags.writeable = False
        blocks.append(block)
    return tuple(blocks)


class SeparableQueue(Model):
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

    Raises
    ------
    ModelError
        If the level never rises, or an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, chapter 3.

    Examples
    --------
    >>> import qbdcore as qc
    >>> machine = qc.ServerPhases(switch_rates=(0.5, 0.1), down=[[0, 0], [0, 1.0]])
    >>> shop = qc.SeparableQueue(servers=[machine], counts=[3], arrivals=qc.Poisson(2.0)).solve()
    >>> len(shop.product_forms.roots)
    4
    """

    servers: tuple[ServerPhases, ...]
    counts: tuple[int, ...]
    arrivals: Stream | None
    boundary: Rules | None

    def __init__(
        self,
        *,
        servers: Sequence[ServerPhases],
        counts: Sequence[int] | None = None,
        arrivals: Stream | None = None,
        boundary: Rules | None = None,
    ) -> None:
        self._set(servers=checks.one_or_more("servers", servers, _server))
        self._set(counts=checks.counts_of(counts, "servers", len(self.servers)), boundary=boundary)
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
        if not self._two_phases().rates[:, -1].any():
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

        Returns
        -------
        Solution
            With the count `level`, `probabilities(n)`, `probability(state)`, `wait`,
            `service_level(t)`, and the `product_forms`, or None if a general method gave the
            answer.

        Raises
        ------
        UnstableError
            If the level does not drift down.
        """
        method, tol = checks.choice("method", method, SEPARATION_METHODS), checks.tolerance(tol)
        servers = self._two_phases()
        rise, fall = servers.drifts()
        if (load := rise / fall if fall else math.inf) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"the level rises at a mean rate of {rise:.6g} and falls at {fall:.6g}. "
                "Lower up or the arrivals, or raise down.",
            )
        solver, (blocks, boundary) = Separation(servers, load, method, tol), self._lowest_states()
        state = steady_state(_described(blocks, boundary), tolerance=tol, solver=solver)
        return SeparableSolution(self, boundary, state, solver)

    def transient(
        self, t: ArrayLike, tol: float = 1e-12, *, start: tuple[int, Any] | None = None
    ) -> Any:
        """The `level` at time t, or a list for several times.

        The chain starts in the state `start`: by default at level 0, with all servers in phase 0.
        """
        blocks, boundary = self._lowest_states()
        start = (0, (0,) * len(self.counts)) if start is None else start
        description = _described(blocks, boundary, boundary.number(start, self.counts))
        return transient(description._replace(least_top=max(start[0], blocks.depth)), t, tol)

    def _description(self) -> Description:
        return _described(*self._lowest_states())

    def _lowest_states(self) -> tuple[RepeatingBlocks, Boundary]:
        (servers := self._two_phases()).require_room("servers")
        by_jump, falls = servers.blocks(), servers.falls
        blocks = RepeatingBlocks(by_jump[falls - 1 :: -1], by_jump[falls], by_jump[falls + 1 :])
        if self.boundary is None:
            return blocks, reflecting(blocks)
        return blocks, ruled(blocks, self.counts, self.boundary)

    def _two_phases(self) -> TwoPhaseServers:
        batches = None if self.arrivals is None else batch_rates(process_of(self.arrivals))
        return TwoPhaseServers.of(
            [server._by_jump() for server in self.servers], self.counts, batches or {}
        )


def _described(blocks: RepeatingBlocks, boundary: Boundary, start: int = 0) -> Description:
    return Description(partial(boundary.chain, blocks, start), 0, jump=blocks.depth)


def _server(name: str, value: object) -> ServerPhases:
    if not isinstance(value, ServerPhases):
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be a ServerPhases. "
            "For service times, use HeterogeneousQueue."
        )
    return value


class SeparableSolution(WaitingSolution):
    """The steady state of a `SeparableQueue`."""

    _counts: tuple[int, ...]
    _servers: TwoPhaseServers
    _boundary: Boundary
    _state: SteadyState
    _solver: Separation

    def __init__(
        self, model: SeparableQueue, boundary: Boundary, state: SteadyState, solver: Separation
    ) -> None:
        super().__init__({"level": state.count("level")}, accuracy=state.accuracy)
        self._set(product_forms=solver.product_forms, _solver=solver, _state=state)
        self._set(_counts=model.counts, _servers=model._two_phases(), _boundary=boundary)

    def probabilities(self, n: int) -> Floats:
        """The probabilities of level n, from 0 on, with an axis for each kind of server."""
        n = checks.whole_number("n", n, least=0)
        return self._state.levels.rows(range(n, n + 1)).reshape(np.add(self._counts, 1))

    def probability(self, state: tuple[int, Any]) -> float:
        """The probability of one state, `(level, phases)`."""
        if (number := phase_number(state, self._counts)) is not None:
            return float(self.probabilities(state[0]).flat[number])
        return float(self._state.levels.weights[self._boundary.number(state, self._counts)])

    @cached_property
    def wait(self) -> Duration:
        """With each step up as a customer, its time until the level that it found is below 0.

        Later arrivals do not count. The jumps up must be Poisson: the same in both phases, and
        changing neither.
        """
        servers, state, chain = self._servers, self._state, self._state.chain
        ups = servers.rates[:, servers.falls + 1 :]
        if (ups != ups[:, :, :1, :1] * np.eye(2)).any():
            raise ModelError(
                "the wait is defined only where every block up is a multiple of the identity. "
                "For sources that switch on and off, use OnOffQueue."
            )
        batches, levels = servers.counts @ ups[:, :, 0, 0], chain.counts["level"]
        rises = levels[chain.moves.columns] > levels[chain.moves.rows]
        jumps, phases = chain.moves.where(rises), chain.edges[1] - chain.edges[0]
        flows, heights = (
            state.shares[jumps.rows] * jumps.values,
            levels[jumps.columns] - levels[jumps.rows],
        )
        joined, customers, undelayed = np.zeros(chain.size), float(flows @ heights), 0.0
        for ahead in range(heights.max()):  # each customer of a jump joins a level of its own
            delayed = (heights > ahead) & (levels[jumps.columns] > ahead)
            np.add.at(joined, jumps.columns[delayed] - ahead * phases, flows[delayed])
            undelayed += float(flows[(heights > ahead) & ~delayed].sum())
        if mixture := self._solver.poisson_wait(dict(enumerate(batches, 1)), customers, undelayed):
            return mixture
        falls = {"move": chain.moves.where(~rises)}
        line = drained_with_tail(state, falls, joined, levels > 0, {}).tagged.line
        return TaggedCustomerChain(line._replace(atom=undelayed)).wait()
