"""What finite chains in continuous and in discrete time share.

Both are held as their moves between different states. The long run depends on nothing else: a
chain in discrete time has the stationary distribution, the absorption probabilities and the mean
passage times of the chain in continuous time whose rates are its probabilities.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, graphs, rate_checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._numerics.sparse_stationary import absorbed, class_distributions
from qbdcore._numerics.transient.driver import DEFAULT_TOTAL_ERROR, at_times
from qbdcore._types import Floats, Indices, Mask, MatrixLike
from qbdcore._value import Value
from qbdcore.chains._rules import DEFAULT_MAX_STATES, Rules, explore, require_probabilities
from qbdcore.chains._states import States, StateSet, StateValues
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time
from qbdcore.distributions._count import Count
from qbdcore.distributions._defective import DefectiveCount, DefectiveDuration
from qbdcore.distributions._events import EventTail
from qbdcore.distributions._moments import beyond_doubles, scaled_solution


class MarkovChain(Value):
    _discrete: ClassVar[bool]
    _states: States
    _moves: SparseRates  # between different states
    _totals: Floats  # their row sums
    _stays: Floats  # in discrete time, the probability of no move
    _events: dict[Any, SparseRates]  # each label's moves, self-loops included
    _unlabelled: SparseRates | None  # the other moves, self-loops included, if there are labels

    def __init__(self, matrix: MatrixLike) -> None:
        entries = rate_checks.square_entries("matrix", matrix, free_diagonal=True)
        other_time = "use CTMC" if self._discrete else "use DTMC"
        rate_checks.require_balanced_entries(
            "matrix", [entries], discrete=self._discrete, other_time=other_time
        )
        if self._discrete:
            rate_checks.require_staying("matrix", entries.diagonal, entries.rounding)
        self._set(_states=States(entries.moves.size), _events={}, _unlabelled=None)
        self._set_moves(entries.moves, entries.totals, np.maximum(entries.diagonal, 0))

    @classmethod
    def from_rules(
        cls, start: Hashable, rules: Rules, max_states: int = DEFAULT_MAX_STATES
    ) -> Self:
        """The chain on the states that `rules` reach from `start`.

        Parameters
        ----------
        start
            Any hashable value. It becomes the first of `states`.
        rules
            A function of a state that gives its moves, each as `(next, rate)` or
            `(next, rate, label)`. A move at rate 0 is ignored, and a labelled move to the same
            state is an event. In discrete time the rates are probabilities that sum to 1.
        max_states
            Rules that reach more states raise TooLargeError.
        """
        found = explore(start, rules, max_states)
        if cls._discrete:
            require_probabilities(found.numbers, found.moves)
        groups = graphs.members(found.move_labels + 1)
        groups += [groups[0][:0]] * (len(found.labels) + 1 - len(groups))
        unlabelled, *labelled = (found.moves.where(group) for group in groups)
        states = States(len(found.numbers), found.numbers)
        return cls._of(states, unlabelled, dict(zip(found.labels, labelled, strict=True)))

    @classmethod
    def _of(cls, states: States, unlabelled: SparseRates, events: dict[Any, SparseRates]) -> Self:
        chain = object.__new__(cls)
        chain._define(states, unlabelled, events)
        return chain

    def _define(
        self, states: States, unlabelled: SparseRates, events: dict[Any, SparseRates]
    ) -> None:
        everything = SparseRates.total([unlabelled, *events.values()])
        moves = everything.off_diagonal()
        stays = everything.where(everything.rows == everything.columns).row_sums()
        self._set(_states=states, _events=events, _unlabelled=unlabelled if events else None)
        self._set_moves(moves, moves.row_sums(), stays)

    def _set_moves(self, moves: SparseRates, totals: Floats, stays: Floats) -> None:
        if self._discrete and np.abs((sums := totals + stays) - 1).max() > 1e-14:
            # Rows that miss 1 by what the check forgives would leak that much at every step.
            moves, totals, stays = moves * (1 / sums[moves.rows]), totals / sums, stays / sums
        self._set(_moves=moves, _totals=totals, _stays=stays)

    @property
    def states(self) -> Sequence[Any]:
        """The states, in the order of every array."""
        return self._states.names

    def index(self, state: Any) -> int:
        """A state's place in `states`."""
        return self._states.number(state)

    @property
    def labels(self) -> tuple[Any, ...]:
        """The labels that the rules gave."""
        return tuple(self._events)

    @property
    def matrix(self) -> Any:
        """The generator, or the probabilities of a step, as a new SciPy sparse array."""
        return self._moves.with_diagonal(
            self._stays if self._discrete else -self._totals
        ).to_scipy()

    def communicating_classes(self) -> list[list[Any]]:
        """The sets of states that lead to each other, in the order of their first states."""
        return self._named(graphs.members(graphs.by_first_state(graphs.class_labels(self._moves))))

    def closed_classes(self) -> list[list[Any]]:
        """The communicating classes that are never left."""
        return self._named(graphs.closed_classes(self._moves))

    def stationary(self, *, tol: float | None = None) -> Floats:
        """The long-run share of time in each state, each accurate however small.

        Parameters
        ----------
        tol
            The relative error allowed in each probability above 1e-220, from 1e-12 to 0.01. A
            large chain is then solved sooner. By default, all is done that doubles allow.

        Returns
        -------
        ndarray
            A probability for each of the `states`.

        Raises
        ------
        ModelError
            If the chain has several closed classes.
        ConvergenceError
            If the chain is too large to eliminate, and iteration cannot prove its accuracy.

        Examples
        --------
        >>> import qbdcore as qc
        >>> qc.CTMC([[-1, 1], [3, -3]]).stationary(tol=1e-6).tolist()
        [0.75, 0.25]
        """
        if tol is None:
            labels, probabilities = self._limits
        else:
            labels, probabilities = class_distributions(self._moves, checks.tolerance(tol, 1e-12))
        if labels.max() > 0:
            classes = ", ".join(map(checks.shown, self.closed_classes()[:4]))
            raise ModelError(
                f"the chain has {labels.max() + 1} closed classes, so its long run depends on the "
                f"start: {classes}{', ...' * int(labels.max() > 3)}. "
                "Use stationary_distributions() and absorption_probabilities()."
            )
        return probabilities.copy()

    def stationary_distributions(self) -> Floats:
        """A row for each of the `closed_classes`: the long run from within it."""
        labels, probabilities = self._limits
        count = int(labels.max()) + 1
        what = f"the distributions of {counted(count)} closed classes"
        require_memory(9 * count * len(labels), what, "Use absorption_probabilities().")
        return np.where(labels == np.arange(count)[:, None], probabilities, 0)

    def absorption_probabilities(
        self, start: Any = None, *, initial: StateValues | None = None
    ) -> Floats:
        """The probability of ending in each of the `closed_classes`.

        Without a `start` or an `initial` distribution, there is a row for every state.
        """
        if start is not None or initial is not None:
            return absorbed(self._moves, self._states.distribution(start, initial))
        labels = graphs.closed_class_labels(self._moves)
        passing, count = np.flatnonzero(labels < 0), int(labels.max()) + 1
        what = f"the chances of {counted(count)} closed classes from every state"
        require_memory(9 * count * len(labels), what, "Give a start.")
        found: Floats = (labels[:, None] == np.arange(count)).astype(float)
        if len(passing):
            exits = self._moves.where(labels[self._moves.columns] >= 0)
            solver = m_matrix_solver(self._moves.among(passing), exits.row_sums()[passing])
            for column in found.T:
                column[passing] = solver.solve(exits.times(column)[passing])
        return found

    def mean_passage_times(self, target: StateSet) -> Floats:
        """From every state, the mean of `passage_time`: infinite where it may never end."""
        inside = ~self._states.subset("target", target)
        onward = self._moves.where(inside[self._moves.rows]).transposed()
        trapped = ~graphs.reachable(onward, ~inside)
        times = np.where(graphs.reachable(onward, trapped), np.inf, 0.0)
        if len(sure := np.flatnonzero(inside & (times == 0))):
            exits = self._moves.where(~inside[self._moves.columns]).row_sums()[sure]
            solve = m_matrix_solver(self._moves.among(sure), exits).solve
            times[sure] = np.ldexp(*scaled_solution(solve, np.ones(len(sure))))
        return times

    def rate(self, label: Any) -> float:
        """The long-run number of events with this label in a unit of time, or in a step."""
        return float(self._event(label).flow_from(self.stationary()).sum())

    def transient(
        self,
        t: ArrayLike,
        start: Any = None,
        *,
        initial: StateValues | None = None,
        tol: float = DEFAULT_TOTAL_ERROR,
    ) -> Floats:
        """The distribution at time t, or a row for each of several times, found in one sweep.

        Give a `start` state or an `initial` distribution. The errors of a row sum to at most
        `tol`, apart from rounding.
        """
        return np.asarray(self._over_time(t, start, initial, tol, None, False))

    def expected_reward(
        self,
        reward: StateValues,
        t: ArrayLike,
        start: Any = None,
        *,
        initial: StateValues | None = None,
        tol: float = DEFAULT_TOTAL_ERROR,
    ) -> Any:
        """The mean at time t of `reward`: a function of the state, a mapping or an array."""
        values = self._states.values("reward", reward)
        return self._over_time(t, start, initial, tol, values, False)

    def accumulated_reward(
        self,
        reward: StateValues,
        t: ArrayLike,
        start: Any = None,
        *,
        initial: StateValues | None = None,
        tol: float = DEFAULT_TOTAL_ERROR,
    ) -> Any:
        """The mean of `reward` earned before time t, each state earning at its own rate."""
        values = self._states.values("reward", reward)
        return self._over_time(t, start, initial, tol, values, True)

    def passage_time(self, start: Any, target: StateSet) -> Any:
        """The time from `start` until the chain is in `target`: a predicate, states, or a state.

        Where it may never get there, the time is infinite with some probability. It then has the
        `probability` of being finite, and its `conditional` distribution if it is.
        """
        inside = ~self._states.subset("target", target)
        ends = self._moves.where(~inside[self._moves.columns])
        initial = self._states.distribution(start, None)
        return self._time_until(initial, inside, self._moves, ends, self._stays, "the target")

    def time_to_event(self, start: Any, label: Any) -> Any:
        """The time from `start` until the first event with this label."""
        ends, others = self._event(label), self._all_but(label)
        stays = others.where(others.rows == others.columns).row_sums()
        initial, everywhere = self._states.distribution(start, None), np.ones(len(stays), bool)
        goal = f"an event {checks.shown(label)}"
        return self._time_until(initial, everywhere, others.off_diagonal(), ends, stays, goal)

    def stay(self, inside: StateSet) -> Any:
        """The length of one visit to a set of states, in the long run."""
        chosen, moves = self._states.subset("inside", inside), self._moves
        ends = moves.where(~chosen[moves.columns])
        return self._time_until(self._entries(chosen), chosen, moves, ends, self._stays, "an exit")

    def count_during(self, label: Any, inside: StateSet) -> Count:
        """How many events with this label one `stay` holds, in the long run.

        The move that ends the stay is a part of it, and the move that starts it is not.
        """
        events, others = self._event(label), self._all_but(label)
        chosen = self._states.subset("inside", inside)
        return _counted(self._entries(chosen), events, others, ~chosen[(events + others).columns])

    def count_between(self, label: Any, marker: Any) -> Count:
        """How many events with this label lie between two with the label `marker`."""
        events, ends = self._event(label), self._event(marker)
        if label == marker:
            raise ModelError(f"label and marker are both {checks.shown(label)}. Give two labels.")
        others = self._all_but(label, marker) + ends
        moves = len(events.values) + len(others.values)
        is_end = np.arange(moves) >= moves - len(ends.values)
        return _counted(self._after(marker), events, others, is_end)

    def _after(self, label: Any) -> Floats:
        """The long-run rate of the events with a label, by the state that they lead to."""
        flows = self._event(label).flow_from(self.stationary())
        if not flows.any():
            raise ModelError(
                f"in the long run no event {checks.shown(label)} happens, or too rarely for "
                "doubles. Use time_to_event for one that happens only at first."
            )
        return flows

    def _entries(self, chosen: Mask) -> Floats:
        """The distribution of the first state of a visit."""
        moves = self._moves
        entries = moves.where(~chosen[moves.rows] & chosen[moves.columns]).flow_from(
            self.stationary()
        )
        if not entries.any():
            raise ModelError(
                f"in the long run the chain never enters these {chosen.sum()} states from outside, "
                "or too rarely for doubles. Choose a set that it keeps entering and leaving."
            )
        return np.asarray(entries / entries.sum())

    def _time_until(
        self,
        initial: Floats,
        inside: Mask,
        moves: SparseRates,
        ends: SparseRates,
        stays: Floats,
        goal: str,
    ) -> Any:
        """While the chain is `inside` and takes `moves`, until it takes one of the `ends`."""
        visited = np.flatnonzero(
            graphs.reachable(moves.where(inside[moves.rows]), initial > 0) & inside
        )
        if not len(visited):
            return self._absorption(no_time(), np.zeros(1))
        moves, exits = moves.among(visited), ends.row_sums()[visited]
        chain = AbsorbingChain(initial[visited], 0.0, moves, exits, True)
        if (will_end := graphs.reachable(moves.transposed(), exits > 0)).all():
            return self._absorption(chain, stays[visited])
        if not will_end.any():
            raise ModelError(
                f"{goal} cannot be reached from state {self._states.shown(initial.argmax())}. "
                "Add a move that leads there, or choose another start."
            )
        hopeful = np.flatnonzero(will_end)
        rivals = moves.where(~will_end[moves.columns]).row_sums()[hopeful]
        chain = AbsorbingChain(
            chain.initial[hopeful], 0.0, moves.among(hopeful), exits[hopeful], True
        )
        chain, kept, chance, never = chain.given_exit(rivals)
        if not chance:
            raise beyond_doubles(f"the chance of reaching {goal}")
        given = self._absorption(
            chain._replace(initial=chain.initial / chance), stays[visited[hopeful[kept]]]
        )
        return (DefectiveCount if self._discrete else DefectiveDuration)(given, chance, never)

    def _absorption(self, chain: AbsorbingChain, stays: Floats) -> Any:
        raise NotImplementedError

    def _over_time(
        self,
        t: ArrayLike,
        start: Any,
        initial: StateValues | None,
        tol: float,
        reward: Floats | None,
        accumulated: bool,
    ) -> Any:
        times, tol = checks.times("t", t, whole=self._discrete), checks.tolerance(tol, least=1e-15)
        probabilities = self._states.distribution(start, initial)
        shape = times.shape + (probabilities.shape if reward is None else ())
        answers = at_times(
            self._moves,
            probabilities,
            times.ravel(),
            tol,
            stays=self._stays if self._discrete else None,
            totals=self._totals,
            reward=reward,
            accumulated=accumulated,
            limits=lambda: self._limits,
        ).reshape(shape)
        return answers if shape else float(answers)

    @cached_property
    def _limits(self) -> tuple[Indices, Floats]:
        return class_distributions(self._moves)

    def _named(self, groups: list[Indices]) -> list[list[Any]]:
        return [[self.states[i] for i in group.tolist()] for group in groups]

    def _event(self, label: Any) -> SparseRates:
        if isinstance(label, Hashable) and label in self.labels:
            return self._events[label]
        mend = "Labels come from rules, as in (next, rate, label)."
        known = checks.suggestion(label, [str(each) for each in self.labels])
        raise ModelError(f"unknown label {checks.shown(label)}. {known if self.labels else mend}")

    def _all_but(self, *labels: Any) -> SparseRates:
        """The moves without these labels, self-loops included."""
        if self._unlabelled is None:
            return self._moves.with_diagonal(self._stays)
        others = [moves for label, moves in self._events.items() if label not in labels]
        return SparseRates.total([self._unlabelled, *others])

    def _key(self) -> tuple[object, ...]:
        events = frozenset((label, moves.key()) for label, moves in self._events.items())
        moves = self._moves.with_diagonal(self._stays * self._discrete)
        return type(self), tuple(self.states), moves.key(), events

    def __repr__(self) -> str:
        moves = len(self._moves.values)
        return f"<{type(self).__name__} of {len(self.states):,} states and {moves:,} moves>"

    def __reduce__(self) -> tuple[Any, ...]:
        events = {label: moves.parts() for label, moves in self._events.items()}
        parts = self._states.index, self._all_but(*events).parts(), events
        return object.__new__, (type(self),), parts

    def __setstate__(self, parts: tuple[Any, ...]) -> None:
        index, unlabelled, events = parts
        events = {label: SparseRates(*moves) for label, moves in events.items()}
        self._define(States(unlabelled[-1][0], index), SparseRates(*unlabelled), events)


def _counted(start: Floats, events: SparseRates, others: SparseRates, is_end: Mask) -> Count:
    """`is_end` marks the moves, among the events and then the others, that end the counting."""
    moves = events + others
    moves = SparseRates(
        moves.rows, np.where(is_end, moves.size, moves.columns), moves.values, moves.shape
    )
    counts = (np.arange(len(is_end)) < len(events.values)).astype(np.intp)
    return Count([EventTail.of(start, moves, counts)])
