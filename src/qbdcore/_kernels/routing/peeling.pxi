"""The balance equations of two routed queues in a rectangle, solved one edge at a time.

Arrivals alone climb a staircase. The rectangle under one of its states is left only through that
corner, so whatever falls from the outermost row or column comes back through it. That line is then
a birth-death chain with a leak, fed by the line before it, and the flow into the smaller rectangle
gives the next corner. At a tie a row and a column go together. Nothing is subtracted.

A corner's step is its number of customers. Values are held over load ** step, so none underflows.
"""

import numpy as np

from libc.math cimport exp

from qbdcore._kernels.dense cimport check_signals, flush_subnormals, restore_subnormals


# The latest line along which one queue varies: `length` states from `start`, then its corner.
cdef struct Line:
    Py_ssize_t width, start, length
    double *values
    double *marginal
    double scale  # turns both of those into the units of the present step
    # By the distance from the start:
    double *stay  # the mean time until a rise or a leak, with the states before eliminated
    double *leak  # the chance that it is a leak
    double *before  # the sum of the values before, for the first `summed` states
    Py_ssize_t summed


cdef class Rectangle:
    """The states up to a corner, without those more than `widths` from the corner of their line.

    For each queue, `borders` holds the probabilities just beyond the rectangle, and `marginals` all
    the mass beyond it, by that queue's length. Both start at 0, and may be set if the corner is
    just above a tie. Peeling adds the mass within.
    """

    cdef Staircase stairs
    cdef Line lines[2]
    cdef Py_ssize_t corner[2]
    cdef double[:, ::1] box
    cdef Py_ssize_t box_origin[2]
    cdef double box_scale
    cdef list tables
    cdef readonly tuple borders, marginals
    cdef public double at_corner
    cdef readonly double dropped  # the largest share of a shortened line that its first state has

    def __init__(self, stairs, corner, widths):
        self.stairs, self.corner, self.at_corner = stairs._asdict(), corner, 1
        self.borders = np.zeros(corner[0] + 1), np.zeros(corner[1] + 1)
        self.marginals = np.zeros(corner[0] + 1), np.zeros(corner[1] + 1)
        self.tables = []
        for k in range(2):
            self.prepare(k, min(widths[k], corner[k]))

    cdef int prepare(self, int k, Py_ssize_t width) except -1:
        cdef double[::1] values = self.borders[k], marginal = self.marginals[k]
        cdef double[:, ::1] table = np.zeros((3, width + 1))
        cdef double leaking = self.stairs.shares[1 - k]
        cdef Py_ssize_t n
        for n in range(width):
            table[0, n] = 1 / (self.stairs.load + leaking)
            table[1, n] = leaking * table[0, n]
            leaking = self.stairs.shares[1 - k] + self.stairs.shares[k] * table[1, n]
        self.tables.append(table)
        self.lines[k] = Line(
            width=width, start=self.corner[k], length=0, values=&values[0], marginal=&marginal[0],
            scale=1, stay=&table[0, 0], leak=&table[1, 0], before=&table[2, 0], summed=0,
        )
        return 0

    def peel(self, Py_ssize_t bottom, double[:, ::1] box=None, box_origin=(0, 0)):
        """Peel the lines of all steps from `bottom` on.

        `box` gets the states that it covers, over load ** bottom.
        """
        self.box, self.box_origin = box, box_origin
        cdef Py_ssize_t step, lead, work = 0
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                while (step := self.corner[0] + self.corner[1]) >= bottom:
                    if box is not None:
                        self.box_scale = exp((step - bottom) * self.stairs.log_load)
                    lead = self.corner[0] * self.stairs.weights[1]
                    lead -= self.corner[1] * self.stairs.weights[0]
                    if lead:
                        self.peel_one(lead > 0)
                    else:
                        self.peel_both()
                    work += self.lines[0].length + self.lines[1].length + 4
                    if work > 1_000_000:
                        check_signals()
                        work = 0
            finally:
                restore_subnormals(mode)

    cdef void peel_one(self, int k) noexcept nogil:
        cdef Line *line = &self.lines[k]
        self.eliminate(k)
        line.marginal[self.corner[k]] *= line.scale
        line.marginal[self.corner[k]] += self.at_corner
        cdef double mass = self.at_corner + self.substitute(k)
        self.complete(1 - k, mass, self.lines[1 - k].scale)
        self.at_corner = self.stairs.shares[1 - k] * mass
        self.at_corner += self.stairs.shares[k] * self.mass_beside(1 - k)
        line.scale = self.stairs.load
        self.lines[1 - k].scale *= self.stairs.load
        self.corner[1 - k] -= 1

    cdef double mass_beside(self, int k) noexcept nogil:
        """That of an earlier line, as far as it borders on the next rectangle."""
        cdef Line *line = &self.lines[k]
        cdef Py_ssize_t n, count = max(self.corner[k] - line.start, 0)
        for n in range(line.summed, count):
            line.before[n + 1] = line.before[n] + line.values[line.start + n]
        line.summed = max(line.summed, count)
        return line.before[count] * line.scale

    cdef void peel_both(self) noexcept nogil:
        """The tie below the corner feeds both lines, and gets back all that leaks from them."""
        cdef double chances[2]
        cdef double leaked = 0, reaching = 0, load = self.stairs.load
        cdef int k
        chances[0], chances[1] = 1 - self.stairs.tie, self.stairs.tie
        for k in range(2):
            leaked += self.eliminate(k)
            if self.lines[k].length:
                reaching += chances[k] * load * self.lines[k].stay[self.lines[k].length - 1]
        cdef double from_tie = leaked / reaching if reaching else 0
        for k in range(2):
            if self.lines[k].length:
                self.lines[k].values[self.corner[k] - 1] += chances[k] * from_tie
            self.complete(1 - k, self.at_corner + self.substitute(k), self.lines[1 - k].scale)
        for k in range(2):
            self.lines[k].scale = load * load
            self.corner[k] -= 1
        self.at_corner = load * from_tie

    cdef double eliminate(self, int k) noexcept nogil:
        """Turn the line before into the flow that reaches each state; return what leaks."""
        cdef Line *line = &self.lines[k]
        line.length = min(line.width, self.corner[k])
        line.start, line.summed = self.corner[k] - line.length, 0
        cdef double *flows = line.values + line.start
        cdef double falling = self.stairs.shares[1 - k] * line.scale, load = self.stairs.load
        cdef double flow, rising = 0, leaked = 0
        cdef Py_ssize_t n
        for n in range(line.length):
            flows[n] = flow = falling * flows[n] + rising
            rising = flow * (load * line.stay[n])
            leaked += flow * line.leak[n]
        if line.length:
            flow = self.stairs.shares[k] * self.at_corner
            flows[line.length - 1] += flow
            leaked += flow * line.leak[line.length - 1]
        return leaked

    cdef double substitute(self, int k) noexcept nogil:
        """Turn those flows into probabilities; return their sum."""
        cdef Line *line = &self.lines[k]
        cdef Py_ssize_t n
        cdef double *values = line.values + line.start
        cdef double *marginal = line.marginal + line.start
        cdef double value = 0, mass = 0, share = self.stairs.shares[k], scale = line.scale
        for n in range(line.length - 1, -1, -1):
            values[n] = value = values[n] * line.stay[n] + value * (share * line.stay[n])
            marginal[n] = marginal[n] * scale + value
            mass += value
        if line.start:
            self.dropped = max(self.dropped, value / (mass + self.at_corner))
        if self.box is not None:
            self.record(k)
        return mass

    cdef inline void complete(self, int k, double mass, double scale) noexcept nogil:
        cdef double *entry = self.lines[k].marginal + self.corner[k]
        entry[0] = entry[0] * scale + mass

    cdef void record(self, int k) noexcept nogil:
        cdef Py_ssize_t place[2]
        cdef Py_ssize_t n, first = self.box_origin[k], stop = first + self.box.shape[k]
        place[1 - k] = self.corner[1 - k] - self.box_origin[1 - k]
        if 0 <= place[1 - k] < self.box.shape[1 - k]:
            self.lines[k].values[self.corner[k]] = self.at_corner
            for n in range(max(self.lines[k].start, first), min(self.corner[k] + 1, stop)):
                place[k] = n - first
                self.box[place[0], place[1]] = self.lines[k].values[n] * self.box_scale
