"""The compensation series of two routed queues (Selen, chapter 6, for the weights of remark 6.1).

With the weights (a, b), the ray through that state splits the quadrant. On side 0, above the ray,
the first queue is the short one; on side 1 the second is. On each side the probabilities are a sum
of product forms c x^i y^j, and a shift by (a, b) multiplies a form by its ratio x^a y^b.

A node of the tree has one ratio, b forms on side 0, a forms on side 1, and a value on the ray. They
mend the balance along the staircase that one earlier form, its source, has upset (lemma 6.15). Each
has a companion that mends the balance on its axis (lemma 6.14), and is a later node's source if it
is large enough to matter. The root has the ratio load^(a + b) and needs no source (lemma 6.13).

Factors are held as logarithms, and results over load ** step, as in `peeling`.
"""

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.math cimport (
    INFINITY, M_PI, atan2, ceil, copysign, cos, exp, expm1, fabs, hypot, log, log1p, sin, sqrt,
)

from qbdcore._kernels.dense cimport check_signals

ctypedef double complex Complex

cdef double NEGLIGIBLE = 1e-17, LARGEST_AMPLITUDE = 1e250
cdef int MOST_ITERATIONS = 100


cdef struct Form:
    Complex amplitude
    Complex logs[2]  # of x and y
    Complex log_ratio
    int side

cdef struct Node:
    Complex log_ratio
    Complex on_ray
    Py_ssize_t source  # a form's number, or -1


cdef inline Complex complex_of(double real, double imaginary) noexcept nogil:
    cdef Complex z = real
    z.imag = imaginary
    return z


cdef inline double size(Complex z) noexcept nogil:
    return fabs(z.real) + fabs(z.imag)


cdef inline Complex complex_exp(Complex z) noexcept nogil:
    cdef double modulus = exp(z.real)
    return complex_of(modulus * cos(z.imag), modulus * sin(z.imag))


cdef inline Complex complex_expm1(Complex z) noexcept nogil:
    cdef double grown = expm1(z.real), sine = sin(z.imag / 2), cosine = cos(z.imag / 2)
    return complex_of(grown - 2 * (1 + grown) * sine * sine, 2 * (1 + grown) * sine * cosine)


cdef inline Complex complex_log1p(Complex z) noexcept nogil:
    cdef double modulus_grown = z.real * (2 + z.real) + z.imag * z.imag
    return complex_of(log1p(modulus_grown) / 2, atan2(z.imag, 1 + z.real))


cdef inline Complex complex_sqrt(Complex z) noexcept nogil:
    cdef double larger = sqrt((hypot(z.real, z.imag) + fabs(z.real)) / 2)
    if z.real >= 0:
        return complex_of(larger, z.imag / (2 * larger))
    return complex_of(fabs(z.imag) / (2 * larger), copysign(larger, z.imag))


cdef void find_forms(
    const Staircase *stairs, int k, Complex log_ratio, Py_ssize_t turn, Form *form, Form *companion
) noexcept nogil:
    """One form of side k with this ratio and an amplitude of 1, and its companion.

    Call the short queue's factor x and the other y. The balance equation is a quadratic in x, whose
    roots the two forms take. Newton's method finds the y that gives the ratio, after `turn` turns.
    """
    cdef double own = stairs.shares[k], other = stairs.shares[1 - k]
    cdef double a = stairs.weights[k], b = stairs.weights[1 - k]
    cdef Complex target = log_ratio + complex_of(0, 2 * M_PI * turn), log_y = -INFINITY
    cdef Complex drain = 0, excess = 0, log_x = 0, drift, root, change
    cdef int iteration
    cdef bint settled = False
    for iteration in range(MOST_ITERATIONS):
        drain = -other * complex_expm1(log_y)
        drift = stairs.load - own + drain
        root = complex_sqrt(drift * drift + 4 * own * drain)
        excess = (drift + root) / (2 * own) if drift.real > 0 else 2 * drain / (root - drift)
        log_x = complex_log1p(excess)
        if iteration == 0:
            log_y = (target - a * log_x) / b
            continue
        change = (target - a * log_x - b * log_y) / (b - a * (other - drain) / root)
        if settled:
            break
        log_y += change
        settled = size(change) <= 1e-9 * size(log_y)
    form.side, form.amplitude, form.log_ratio = k, 1, log_ratio
    form.logs[k], form.logs[1 - k] = log_x, (target - a * log_x) / b
    companion[0] = form[0]
    cdef Complex shortfall = drain / (own * excess)  # 1 less the smaller root
    companion.amplitude = shortfall / excess
    companion.logs[k] = (
        complex_log1p(-shortfall) if size(shortfall) < 0.5 else log(stairs.load / own) - log_x
    )
    companion.log_ratio = log_ratio + a * (companion.logs[k] - log_x)


def leading_decays(stairs):
    """The rates at which the logarithm of the probabilities falls with the distance from the
    staircase, for each queue; and at which the origin's influence does, for each step along it.
    """
    cdef Staircase given = stairs._asdict()
    cdef Form form, companion
    cdef Py_ssize_t period = given.weights[0] + given.weights[1]
    cdef double fading = INFINITY
    decays = []
    for k in range(2):
        find_forms(&given, k, period * given.log_load, 0, &form, &companion)
        decays.append(form.logs[k].real)
        fading = min(fading, given.weights[k] * (form.logs[k] - companion.logs[k]).real / period)
    return tuple(decays), fading


# Where complex numbers are structs, as under MSVC, an entry of a memoryview has no `*=` or `-=`.
cdef int solve_in_place(Complex[:, ::1] system) except -1 nogil:
    """Gaussian elimination on rows scaled alike. The last column becomes the solution."""
    cdef Py_ssize_t i, j, k, best, count = system.shape[0]
    cdef double largest
    cdef Complex factor
    for i in range(count):
        largest = 0
        for j in range(count):
            largest = max(largest, size(system[i, j]))
        for j in range(count + 1):
            system[i, j] = system[i, j] * (1 / largest)
    for k in range(count):
        if k % 16 == 0:
            check_signals()
        best = k
        for i in range(k + 1, count):
            if size(system[i, k]) > size(system[best, k]):
                best = i
        factor = 1 / system[best, k]
        for j in range(k, count + 1):
            system[best, j], system[k, j] = system[k, j], system[best, j] * factor
        for i in range(k + 1, count):
            factor = system[i, k]
            for j in range(k + 1, count + 1):
                system[i, j] = system[i, j] - factor * system[k, j]
    for k in range(count - 1, 0, -1):
        for i in range(k):
            system[i, count] = system[i, count] - system[i, k] * system[k, count]
    return 0


cdef class Tree:
    """The terms that matter from the state `periods` * weights outwards, that on the ray being 1.

    It is not `complete` if they need more than `most_nodes`, or would overflow. `cancellation` is
    the largest ratio of the terms' sizes to their sum in any line or marginal so far.
    """

    cdef Staircase stairs
    cdef Py_ssize_t period, periods, room
    cdef Node *tree
    cdef Form *forms  # for each node, `period` of its own and then their companions
    cdef Complex[:, ::1] system
    cdef readonly Py_ssize_t nodes
    cdef readonly bint complete
    cdef readonly double cancellation

    def __init__(self, stairs, Py_ssize_t periods, Py_ssize_t most_nodes):
        self.stairs, self.periods = stairs._asdict(), periods
        self.period = self.stairs.weights[0] + self.stairs.weights[1]
        self.system = np.empty((self.period + 1, self.period + 2), complex)
        self.add_node(-1)
        cdef Py_ssize_t number = 0
        cdef const Form *form
        while number < 2 * self.period * self.nodes:
            form = &self.forms[number]
            if number // self.period % 2 and self.matters(form):
                if self.nodes == most_nodes or size(form.amplitude) > LARGEST_AMPLITUDE:
                    return
                self.add_node(number)
            number += 1
        self.complete = True

    def __dealloc__(self):
        PyMem_Free(self.tree)
        PyMem_Free(self.forms)

    cdef inline double fading(self, Complex log_ratio) noexcept nogil:
        """The logarithm of a ratio's size over the root's."""
        return log_ratio.real - self.tree[0].log_ratio.real

    cdef bint matters(self, const Form *form) noexcept nogil:
        return size(form.amplitude) * exp(self.periods * self.fading(form.log_ratio)) > NEGLIGIBLE

    cdef int make_room(self) except -1:
        self.room = 2 * self.room + 8
        cdef void *moved = PyMem_Realloc(self.tree, self.room * sizeof(Node))
        if moved:
            self.tree = <Node *>moved
            moved = PyMem_Realloc(self.forms, self.room * 2 * self.period * sizeof(Form))
        if not moved:
            raise MemoryError
        self.forms = <Form *>moved
        return 0

    cdef int add_node(self, Py_ssize_t source) except -1:
        if self.nodes == self.room:
            self.make_room()
        cdef Node *node = &self.tree[self.nodes]
        cdef Form *own = &self.forms[2 * self.period * self.nodes]
        cdef Py_ssize_t n, first_side = self.stairs.weights[1]
        self.nodes += 1
        node.source = source
        node.log_ratio = self.period * self.stairs.log_load
        if source >= 0:
            node.log_ratio = self.forms[source].log_ratio
        with nogil:
            for n in range(self.period):
                find_forms(
                    &self.stairs, n >= first_side, node.log_ratio,
                    n - first_side if n >= first_side else n, &own[n], &own[self.period + n],
                )
            self.write_balance(node, own)
            solve_in_place(self.system)
            for n in range(self.period):
                own[n].amplitude = self.system[n, self.period + 1]
                own[self.period + n].amplitude *= own[n].amplitude
            node.on_ray = self.system[self.period, self.period + 1]
        return 0

    cdef void write_balance(self, const Node *node, const Form *own) noexcept nogil:
        """An equation for each state of one period of the staircase, both ways round the tie.

        The unknowns are the node's amplitudes and its value on the ray.
        """
        cdef Py_ssize_t a = self.stairs.weights[0], b = self.stairs.weights[1]
        cdef Py_ssize_t row, i = 0, j = 0
        for row in range(self.period):
            self.write_equation(row, node, own, i, j)
            if self.delay_gap(i, j) >= 0:
                i += 1
            else:
                j += 1
        self.write_equation(self.period, node, own, a - 1, b)
        if node.source < 0:  # then one equation follows from the others
            for i in range(self.period + 2):
                self.system[0, i] = i >= self.period

    cdef void write_equation(
        self, Py_ssize_t row, const Node *node, const Form *own, Py_ssize_t i, Py_ssize_t j
    ) noexcept nogil:
        cdef Py_ssize_t a = self.stairs.weights[0], b = self.stairs.weights[1], n, m, lead
        cdef double load = self.stairs.load, unit = node.log_ratio.real * (i + j) / self.period
        cdef Py_ssize_t firsts[5]
        cdef Py_ssize_t seconds[5]
        cdef double rates[5]
        firsts[:], seconds[:] = [i, i + 1, i, i - 1, i], [j, j, j + 1, j, j - 1]
        rates[:] = [
            -1 - load, self.stairs.shares[0], self.stairs.shares[1],
            load * self.joins_first(i - 1, j), load * self.joins_second(i, j - 1),
        ]
        cdef Complex *equation = &self.system[row, 0]
        cdef const Form *source = &self.forms[node.source] if node.source >= 0 else NULL
        for n in range(self.period + 2):
            equation[n] = 0
        for m in range(5):
            i, j, lead = firsts[m], seconds[m], firsts[m] * b - seconds[m] * a
            if rates[m] == 0:
                continue
            if lead == 0:
                equation[self.period] += rates[m] * complex_exp(node.log_ratio * (i // a) - unit)
                continue
            for n in range(b if lead > 0 else 0, self.period if lead > 0 else b):
                equation[n] += rates[m] * near_origin(&own[n], i, j, unit)
            if source and source.side == (lead > 0):
                equation[self.period + 1] -= rates[m] * near_origin(source, i, j, unit)

    cdef inline Py_ssize_t delay_gap(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return (j + 1) * self.stairs.weights[0] - (i + 1) * self.stairs.weights[1]

    cdef inline double joins_first(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return self.delay_gap(i, j) > 0 if self.delay_gap(i, j) else self.stairs.tie

    cdef inline double joins_second(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return 1 - self.joins_first(i, j)

    cdef Complex value(
        self, const Form *form, int k, Py_ssize_t own, Py_ssize_t other, Py_ssize_t step
    ) noexcept nogil:
        """A form over load ** step, where queue k has `own` customers."""
        cdef Py_ssize_t shifts = min(
            own // self.stairs.weights[k], other // self.stairs.weights[1 - k]
        )
        return form.amplitude * complex_exp(
            shifts * (form.log_ratio - self.tree[0].log_ratio)
            + (own - shifts * self.stairs.weights[k]) * form.logs[k]
            + (other - shifts * self.stairs.weights[1 - k]) * form.logs[1 - k]
            - (step - shifts * self.period) * self.stairs.log_load
        )

    cdef inline void note_cancellation(self, double total, double sizes) noexcept nogil:
        if sizes > 1e-280:
            self.cancellation = max(self.cancellation, sizes / total if total > 0 else INFINITY)

    def at(self, Py_ssize_t i, Py_ssize_t j, Py_ssize_t step):
        """The value of one state, over load ** step."""
        cdef Py_ssize_t n, shifts = i // self.stairs.weights[0]
        cdef Py_ssize_t lead = (i - shifts * self.stairs.weights[0]) * self.stairs.weights[1]
        lead -= (j - shifts * self.stairs.weights[1]) * self.stairs.weights[0]
        cdef Complex term, total = 0
        if lead == 0:
            for n in range(self.nodes):
                term = shifts * (self.tree[n].log_ratio - self.tree[0].log_ratio)
                total += self.tree[n].on_ray * complex_exp(term)
            return total.real * exp((i + j - step) * self.stairs.log_load)
        for n in range(2 * self.period * self.nodes):
            if self.forms[n].side == (lead > 0):
                total += self.value(&self.forms[n], 0, i, j, step)
        return total.real

    def line(self, int k, Py_ssize_t other, Py_ssize_t step, double[::1] values, double[::1] tails):
        """The values on side k where the other queue has `other` customers, by queue k's length.

        `tails` gets their sums over that number of customers and all higher ones.
        """
        cdef Py_ssize_t n, number, place, count = values.shape[0]
        cdef double[::1] sizes = np.zeros(count)
        cdef Complex term, factor, onwards
        cdef const Form *form
        cdef bint falling
        values[:] = 0
        tails[:] = 0
        for number in range(2 * self.period * self.nodes):
            form = &self.forms[number]
            if form.side != k:
                continue
            check_signals()
            # Start from the larger end, so that underflow loses nothing.
            falling = form.logs[k].real < 0
            term = self.value(form, k, 0 if falling else count - 1, other, step)
            factor = complex_exp(form.logs[k] if falling else -form.logs[k])
            onwards = -1 / complex_expm1(form.logs[1 - k])
            for n in range(count):
                if size(term) < 1e-300:
                    break
                place = n if falling else count - 1 - n
                values[place] += term.real
                tails[place] += (term * onwards).real
                sizes[place] += size(term)
                term *= factor
        for n in range(count):
            self.note_cancellation(values[n], sizes[n])

    def periods_to_settle(self):
        """From how many periods on only the root matters."""
        cdef double periods = self.periods
        cdef const Form *source
        for n in range(1, self.nodes):
            source = &self.forms[self.tree[n].source]
            periods = max(
                periods, log(NEGLIGIBLE / size(source.amplitude)) / self.fading(source.log_ratio)
            )
        return ceil(periods)

    def marginal(self, int k, double[::1] out):
        """Queue k's marginal from `periods` * weight + 1 customers on, for whole periods."""
        cdef Py_ssize_t weight = self.stairs.weights[k], number, r, m
        cdef double[::1] sizes = np.zeros(weight)
        cdef double smallest
        cdef Complex term, factor
        out[:] = 0
        with nogil:
            for number in range(self.nodes):
                check_signals()
                factor = complex_exp(self.tree[number].log_ratio - self.tree[0].log_ratio)
                for r in range(weight):
                    term = self.summed(number, k, self.periods * weight + r + 1, &sizes[r])
                    smallest = NEGLIGIBLE / 100 * out[out.shape[0] - weight + r]
                    for m in range(out.shape[0] // weight):
                        if size(term) < smallest:
                            break
                        out[m * weight + r] += term.real
                        term *= factor
            for r in range(weight):
                self.note_cancellation(out[r], sizes[r])

    cdef Complex summed(
        self, Py_ssize_t number, int k, Py_ssize_t own, double *sizes
    ) noexcept nogil:
        """A node's terms over all lengths of the other queue.

        The sums that end at the axis leave out what cancels between a form and its companion.
        """
        cdef const Node *node = &self.tree[number]
        cdef Py_ssize_t n, weight = self.stairs.weights[k]
        cdef Py_ssize_t below = own * self.stairs.weights[1 - k] // weight, step = own + below
        cdef bint on_ray = own % weight == 0
        cdef const Form *form
        cdef Complex term, total = 0
        if on_ray:
            term = own // weight * (node.log_ratio - self.tree[0].log_ratio)
            total = node.on_ray * complex_exp(term)
        for n in range(self.period + (node.source >= 0)):
            form = &self.forms[2 * self.period * number + n if n < self.period else node.source]
            if form.side == k:
                term = -self.value(form, k, own, below + 1, step)
            else:
                term = self.value(form, k, own, below + (not on_ray), step)
            term /= complex_expm1(form.logs[1 - k])
            total += term
            sizes[0] += size(term)
        return total


cdef inline Complex near_origin(
    const Form *form, Py_ssize_t i, Py_ssize_t j, double unit
) noexcept nogil:
    """A form over exp(unit)."""
    return form.amplitude * complex_exp(i * form.logs[0] + j * form.logs[1] - unit)
