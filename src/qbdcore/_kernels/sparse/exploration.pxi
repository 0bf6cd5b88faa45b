"""The states that some rules reach, breadth first, and the moves between them."""

import array

import numpy as np

from cpython cimport array as c_array
from libc.float cimport DBL_MAX

from qbdcore._kernels.dense cimport check_signals


cdef struct Move:
    Py_ssize_t source, target, label
    double rate

_MOVE = np.dtype(
    [("source", np.intp), ("target", np.intp), ("label", np.intp), ("rate", float)], align=True
)


class BadMove(Exception):
    """Its arguments are the state, the move, and which part of that is at fault."""


cdef class Exploration:
    """`index` numbers the `states` found so far, and `labels` the labels; -1 is no label."""

    cdef readonly list states
    cdef readonly dict index, labels
    cdef readonly Py_ssize_t expanded, count
    cdef object rules
    cdef c_array.array buffer

    def __init__(self, start, rules):
        self.states, self.index, self.labels, self.rules = [start], {start: 0}, {}, rules
        self.buffer = array.array("b")

    def expand(self, Py_ssize_t moves_wanted, Py_ssize_t most_from_one):
        """Apply the rules to state after state, until none is left or so many more moves are known.

        Returns False if the moves from one state did not end.
        """
        cdef Py_ssize_t given, limit = self.count + moves_wanted
        while self.expanded < len(self.states) and self.count < limit:
            state = self.states[self.expanded]
            moves = self.rules(state)
            try:
                moves = iter(moves.items() if isinstance(moves, dict) else moves)
            except TypeError:
                raise BadMove(state, moves, "form") from None
            for given, move in enumerate(moves):
                self.add(state, move)
                if given > most_from_one:
                    return False
            self.expanded += 1
        check_signals()
        return True

    cdef int add(self, state, move) except -1:
        if not isinstance(move, (tuple, list)) or not 2 <= len(move) <= 3:
            raise BadMove(state, move, "form")
        cdef Move new = Move(self.expanded, -1, -1, -1)
        try:
            new.rate = move[1]
        except (TypeError, OverflowError):
            raise BadMove(state, move, "rate") from None
        if not 0 <= new.rate <= DBL_MAX:
            raise BadMove(state, move, "rate")
        try:
            # A label is known even if its rate is 0, so that its events merely never happen.
            if len(move) == 3 and move[2] is not None:
                new.label = self.labels.setdefault(move[2], len(self.labels))
        except TypeError:
            raise BadMove(state, move, "label") from None
        if new.rate == 0:
            return 0
        try:
            number = self.index.get(move[0])
        except TypeError:
            raise BadMove(state, move, "state") from None
        if number is None:
            number = self.index[move[0]] = len(self.states)
            self.states.append(move[0])
        new.target = number
        c_array.extend_buffer(self.buffer, <char *>&new, sizeof(Move))
        self.count += 1
        return 0

    def moves(self):
        """The sources, targets, rates and labels, as four arrays."""
        found = np.frombuffer(self.buffer, _MOVE)
        return tuple([found[part].copy() for part in ("source", "target", "rate", "label")])
