"""A buffer of fluid whose net rate depends on a Markov chain."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited, unstable
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solution import Solution
from qbdcore._solvers.fluid.excursion import Excursion, ExcursionTime
from qbdcore._solvers.fluid.level import FluidLevel, steady_level
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions._absorbing_chain import no_time
from qbdcore.distributions._deterministic import Deterministic
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import phase_type


class FluidQueue(Model):
    """A Markov-modulated fluid queue: a buffer that fills or drains at a rate set by a phase.

    Parameters
    ----------
    generator : array_like or sparse matrix, shape (n, n)
        Of the phases.
    rates : array_like, shape (n,)
        The inflow less the outflow in each phase. Some may be 0.
    capacity : float, optional
        The most that the buffer holds. What comes beyond it overflows.

    Raises
    ------
    ModelError
        If the rows of the generator do not sum to 0, or there is not one rate for each phase.

    References
    ----------
    Anick, Mitra and Sondhi, "Stochastic theory of a data-handling system with multiple sources",
    Bell System Technical Journal 61, 1982.

    Examples
    --------
    >>> import qbdcore as qc
    >>> buffer = qc.FluidQueue(generator=[[-1, 1], [3, -3]], rates=[-1, 1]).solve()
    >>> round(buffer.level.cdf(0), 9), round(buffer.level.mean(), 9)
    (0.5, 0.25)
    """

    generator: Floats
    rates: Floats
    capacity: float | None

    def __init__(
        self, *, generator: MatrixLike, rates: ArrayLike, capacity: float | None = None
    ) -> None:
        (moves,) = rate_checks.generator_parts({"generator": generator})
        net = checks.real_array("rates", rates).copy()
        if net.ndim != 1:
            raise ModelError(f"rates is {checks.shown(rates)}, but must be a list of numbers.")
        if not (valid := np.isfinite(net)).all():
            raise ModelError(f"{checks.first_entry('rates', net, ~valid)}, but must be finite.")
        checks.same_length("rates", len(net), "each row of generator", len(moves))
        self._set(generator=moves, rates=net)
        is_bounded = capacity is not None and not (
            isinstance(capacity, float | str) and capacity in (np.inf, "Infinity")
        )
        self._set(capacity=checks.positive("capacity", capacity) if is_bounded else None)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> "FluidSolution":
        """The steady state, by "doubling". Nothing is cut, so `tol` changes nothing.

        Returns
        -------
        Solution
            With the distributions `level` and `busy_period`; the `overflow_rate`, in fluid by the
            unit of time; and the shares of time `empty_probability` and `full_probability`.

        Raises
        ------
        UnstableError
            If there is no capacity, and the level does not drift down.
        ModelError
            If the steady state depends on the start.
        """
        checks.choice("method", method, ("auto", "doubling"))
        checks.tolerance(tol)
        moves = off_diagonal(self.generator)
        shares, *others = stationary_distributions(moves)
        if others:
            raise ModelError(
                f"phases {shares.argmax()} and {others[0].argmax()} never lead to each other, so "
                "the steady state depends on the start. Join them by a move."
            )
        # The falling phases, the rising ones, and the others; without those that do not recur.
        ranks = np.where(shares > 0, (self.rates >= 0) + 1 * (self.rates == 0), 3)
        order = ranks.argsort(kind="stable")[: np.count_nonzero(shares)]
        rates, shares = self.rates[order], shares[order]
        filling, draining = (np.maximum([rates, -rates], 0) @ shares).tolist()
        if not filling + draining:
            raise ModelError(
                "the rate is 0 in every phase that recurs, so the level stays where it is. "
                "Give a phase a rate below 0."
            )
        load = filling / draining if draining else np.inf
        if self.capacity is None and load > HIGHEST_LOAD:
            raise unstable(
                load,
                f"the level drifts by {filling - draining:+.6g} in a unit of time. "
                "Lower the rates, or set a capacity.",
            )
        return FluidSolution(
            moves.take(order, 0).take(order, 1), rates, self.capacity, filling, draining
        )

    def _description(self) -> NoReturn:
        raise ModelError("a fluid's level cannot be followed over time. Use solve().")


class FluidSolution(Solution):
    """The steady state of a `FluidQueue`.

    Attributes
    ----------
    level : Duration
        The fluid held at a random time. It has an atom at 0, and one at any capacity.
    empty_probability, full_probability : float
        Those two atoms.
    overflow_rate : float
        The fluid lost in a unit of time.
    """

    _measures = ("level", "empty_probability", "full_probability", "overflow_rate")
    level: Duration
    overflow_rate: float
    accuracy: Accuracy
    _fluid: tuple[Floats, Floats, float | None]
    _starts: Floats

    def __init__(
        self, moves: Floats, rates: Floats, capacity: float | None, filling: float, draining: float
    ) -> None:
        if filling and draining:
            found = steady_level(moves, rates, capacity)
        else:
            level = Deterministic(capacity) if filling and capacity else phase_type(no_time())
            found = FluidLevel(level, np.zeros(1), filling, draining)
        # What comes in goes out, which the solver never used.
        residual = abs((filling + found.unused) / (draining + found.overflow) - 1)
        self._set(level=found.level, overflow_rate=found.overflow, _starts=found.starts)
        self._set(accuracy=audited("doubling", residual), _fluid=(moves, rates, capacity))

    @property
    def empty_probability(self) -> float:
        return float(self.level.cdf(0))

    @property
    def full_probability(self) -> float:
        capacity = self._fluid[2]
        return 0.0 if capacity is None else float(self.level.sf(np.nextafter(capacity, 0)))

    @cached_property
    def busy_period(self) -> Any:
        """The time from when the level leaves 0 until it is back."""
        (moves, rates, capacity), rate = self._fluid, float(self._starts.sum())
        if not rate > 1e-300:
            raise ModelError(
                "this buffer never leaves 0, or never returns to it as far as doubles can tell, so "
                "it has no busy period. Give it rates of both signs, or a smaller capacity."
            )
        excursion = Excursion(moves, rates, np.ones(len(rates)), self._starts / rate, capacity)
        return ExcursionTime("busy period", excursion, float(self.level.sf(0)) / rate)
