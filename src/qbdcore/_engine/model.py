"""The base of every model."""

from __future__ import annotations

import inspect
from typing import Any

from numpy.typing import ArrayLike

from qbdcore._call import add_model_type
from qbdcore._engine.description import Description
from qbdcore._engine.flows import Flows
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.solutions import BASIC, FlowSolution
from qbdcore._engine.steady import methods_for, steady_state
from qbdcore._engine.transient import transient
from qbdcore._numerics import checks
from qbdcore._solution import Solution
from qbdcore._value import Value


class Model(Value):
    """A subclass checks its arguments, keeps each under its own name, and gives a `_description`.

    That is enough for its steady state, `transient`, model files, sizing, sweeps and plots.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls._parameters = tuple(inspect.signature(cls.__init__).parameters)[1:]
        if cls.__module__.partition(".")[0] != "qbdcore":
            add_model_type(cls)

    def _description(self) -> Description:
        raise NotImplementedError

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> Any:
        """The steady state. Where the line is cut, `tol` is the mass that may lie beyond."""
        description, tol = self._description(), checks.tolerance(tol)
        state = steady_state(
            description, checks.choice("method", method, methods_for(description)), tol
        )
        counts = {name: state.count(name) for name in state.chain.counts if name not in BASIC}
        if state.chain.join is None:
            return Solution(counts, accuracy=state.accuracy)
        found = ChainMeasures(state)
        return FlowSolution(found, Flows(self._description, found, tol), None, **counts)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at a later time. The model starts empty, and need not be stable.

        Parameters
        ----------
        t : float or array_like
            The time, or several. A stream of arrivals starts in its steady state.
        tol : float
            The errors of the probabilities at one time sum to at most this.

        Returns
        -------
        Solution or list of Solution
            With the counts of the steady state, and `t`. The `truncated_mass` of its `accuracy`
            is the chance that the model has met the level at which it was cut.
        """
        return transient(self._description(), t, tol)
