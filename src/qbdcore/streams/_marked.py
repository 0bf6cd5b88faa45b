"""Streams whose arrivals each carry a class."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates, off_diagonal, shown_matrix
from qbdcore._numerics.stationary import anchored_at_last
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._families import stream
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream, process_of, stream_of


class MarkedProcess(NamedTuple):
    """A chain whose moves in `marks[k]` each bring one of class k. D0 is without its diagonal."""

    D0: SparseRates
    marks: list[SparseRates]
    stationary: Floats

    @classmethod
    def poisson(cls, rates: Sequence[float] | Floats) -> MarkedProcess:
        return cls(SparseRates.zeros(1), [SparseRates.identity(1) * x for x in rates], np.ones(1))

    @property
    def phases(self) -> int:
        return len(self.stationary)

    @property
    def rates(self) -> Floats:
        return np.array([self.stationary[x.rows] @ x.values for x in self.marks])

    def faster(self, factor: float) -> MarkedProcess:
        return MarkedProcess(self.D0 * factor, [x * factor for x in self.marks], self.stationary)

    def grouped(self, groups: Sequence[Sequence[int]]) -> MarkedProcess:
        """With a class for each group of classes. The others' arrivals go unseen."""
        unseen = [x for k, x in enumerate(self.marks) if not any(k in each for each in groups)]
        marks = [SparseRates.total([self.marks[k] for k in each]) for each in groups]
        silent = SparseRates.total([self.D0, *unseen]).off_diagonal()
        return MarkedProcess(silent, marks, self.stationary)

    def unmarked(self, classes: Sequence[int]) -> ArrivalProcess:
        silent, (arriving,), stationary = self.grouped([classes])
        return ArrivalProcess([silent, arriving.merged()], stationary)

    def beside(self, other: MarkedProcess) -> MarkedProcess:
        """With the classes of an independent one after its own."""
        phases = self.phases * other.phases
        entries = sum(
            len(x.values) * phases / each.phases
            for each in (self, other)
            for x in (each.D0, *each.marks)
        )
        require_memory(100 * entries, f"a stream of {counted(phases)} phases", "Use fewer phases.")
        first, second = SparseRates.identity(self.phases), SparseRates.identity(other.phases)
        marks = [x.kron(second) for x in self.marks] + [first.kron(x) for x in other.marks]
        stationary = np.outer(self.stationary, other.stationary).ravel()
        return MarkedProcess(self.D0.kron_sum(other.D0), marks, stationary)


class MarkedMAP(Value):
    """A marked Markovian arrival process: a stream with a class on each arrival.

    Parameters
    ----------
    D0 : array_like or sparse matrix, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes the sum of all a generator.
    arrivals : sequence of matrices
        For each class, the rates of the moves that bring one of its customers.

    Attributes
    ----------
    rate : float
        Customers of all classes in a unit of time, in the long run.

    Raises
    ------
    ModelError
        If the sum is not a generator, or a class has no one long-run rate above 0.

    References
    ----------
    He and Neuts, "Markov chains with marked transitions", Stochastic Processes and their
    Applications 74, 1998.

    Examples
    --------
    >>> import qbdcore as qc
    >>> calls = qc.MarkedMAP([[-3]], [[[1]], [[2]]])
    >>> calls.classes[1], calls.merged().rate
    (Poisson(rate=2.0), 3.0)
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "arrivals")
    rate: float
    _process: MarkedProcess

    def __init__(self, D0: MatrixLike, arrivals: Sequence[MatrixLike]) -> None:
        if not isinstance(arrivals, Sequence | np.ndarray) or not len(arrivals):
            raise ModelError(f"arrivals is {checks.shown(arrivals)}, but must list matrices.")
        named = {f"arrivals[{k}]": matrix for k, matrix in enumerate(arrivals)}
        quiet, *arriving = rate_checks.generator_parts({"D0": D0} | named)
        silent, *marks = map(SparseRates.from_dense, [off_diagonal(quiet), *arriving])
        if (stationary := anchored_at_last(sum(arriving, quiet))) is None:
            stationary = ArrivalProcess.solved([silent, SparseRates.total(marks)]).stationary
        self._define(MarkedProcess(silent, marks, stationary))

    def _define(self, process: MarkedProcess) -> None:
        if not (rates := process.rates).all():
            raise ModelError(
                f"class {rates.argmin()} has no arrivals in the long run. Give it a rate above 0 "
                "in a phase that recurs, or leave it out."
            )
        self._set(_process=process, rate=math.fsum(rates))

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return self._process.phases

    @property
    def D0(self) -> Any:
        """The rates without an arrival."""
        silent, marks, _ = self._process
        leaving = SparseRates.total([silent, *marks]).row_sums()
        return shown_matrix(silent.with_diagonal(-leaving), as_sparse=False)

    @property
    def arrivals(self) -> tuple[Any, ...]:
        """The rates with an arrival of each class."""
        return tuple(shown_matrix(x, as_sparse=False) for x in self._process.marks)

    @property
    def classes(self) -> tuple[Stream, ...]:
        """The stream of each class by itself."""
        return tuple(self.merged([k]) for k in range(len(self._process.marks)))

    def merged(self, classes: Sequence[int] | None = None) -> Stream:
        """The stream of these classes, or of all, without their marks."""
        count = len(self._process.marks)
        given = range(count) if classes is None else classes
        chosen = set(checks.one_or_more("classes", given, lambda n, k: checks.size(n, k, least=0)))
        if max(chosen) >= count:
            raise ModelError(f"classes has {max(chosen)}, but they run from 0 to {count - 1}.")
        return stream_of(self._process.unmarked(sorted(chosen)))

    def superpose(self, other: MarkedMAP | Stream | PhaseType) -> MarkedMAP:
        """With an independent stream, whose classes come after these. Their phases multiply."""
        return as_marked(self._process.beside(marked_process_of(marked("other", other))))

    def _key(self) -> tuple[object, ...]:
        return MarkedMAP, *(x.key() for x in (self._process.D0, *self._process.marks))


def marked(name: str, value: object) -> MarkedMAP | Stream:
    """Check that an argument is a stream of single arrivals, with classes or without."""
    if isinstance(value, MarkedMAP):
        return value
    if process_of(checked := stream(name, value)).largest_batch > 1:
        raise ModelError(f"{name} comes in batches, but a class must arrive one by one. Use a MAP.")
    return checked


def marked_process_of(arrivals: MarkedMAP | Stream) -> MarkedProcess:
    """The bare rates. A plain stream is one class."""
    if isinstance(arrivals, MarkedMAP):
        return arrivals._process
    process = process_of(arrivals)
    return MarkedProcess(process.D0, [process.D1], process.stationary)


def as_marked(process: MarkedProcess) -> MarkedMAP:
    """From rates that are known to make a generator."""
    arrivals = object.__new__(MarkedMAP)
    arrivals._define(process)
    return arrivals
