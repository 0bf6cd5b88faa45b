"""Expectation-maximisation for a mixture of Erlang branches (Thümmler, Buchholz and Telek).

Besides each branch's probability and mean, the maximisation here shares out a budget of stages.
"""

from libc.math cimport INFINITY, exp, lgamma, log, log1p, sqrt

from qbdcore._kernels.dense cimport Workspace, check_signals

# A term this far below the largest, in logarithms, is lost in rounding.
cdef double NEGLIGIBLE = -37
# Keeps a branch that nothing falls to from dividing by zero.
cdef double TINY = 1e-280


cdef inline double stage_gain(Py_ssize_t stages, double weight, double spread) noexcept nogil:
    """What one more stage adds to a branch's expected log-likelihood. It falls with `stages`."""
    return weight * ((stages + 1) * log1p(1.0 / stages) - 1 - spread)


cdef void share_out(const double *weights, const double *spreads, Py_ssize_t branches,
                    Py_ssize_t budget, Py_ssize_t *stages, double *gains) noexcept nogil:
    cdef Py_ssize_t j, best, _
    for j in range(branches):
        stages[j] = 1
        gains[j] = stage_gain(1, weights[j], spreads[j])
    for _ in range(budget - branches):
        best = 0
        for j in range(1, branches):
            if gains[j] > gains[best]:
                best = j
        if not gains[best] > 0:
            break
        stages[best] += 1
        gains[best] = stage_gain(stages[best], weights[best], spreads[best])


def share_stages(const double[::1] weights, const double[::1] spreads, Py_ssize_t budget,
                 Py_ssize_t[::1] stages):
    """Fill in the likeliest `stages`, at most `budget` in all.

    A branch's spread is the logarithm of its mean less the mean of its logarithms.
    """
    cdef Workspace space = Workspace()
    cdef Py_ssize_t branches = weights.shape[0]
    share_out(&weights[0], &spreads[0], branches, budget, &stages[0], space.vector(branches))


cdef struct Sums:
    double *weights
    double *values
    double *logarithms
    # Of each branch's log-density: constant + power log x - rate x.
    double *constants
    double *powers
    double *rates
    double *terms


cdef double expect(const double[:, ::1] points, Py_ssize_t branches, Sums sums) noexcept nogil:
    """Split each point's weight among the branches, and return the log-likelihood."""
    cdef Py_ssize_t i, j
    cdef double x, log_x, weight, top, density, share, likelihood = 0
    for j in range(branches):
        sums.weights[j] = sums.values[j] = TINY
        sums.logarithms[j] = 0
    for i in range(points.shape[1]):
        x, log_x, weight = points[0, i], points[1, i], points[2, i]
        top = -INFINITY
        for j in range(branches):
            sums.terms[j] = sums.constants[j] + sums.powers[j] * log_x - sums.rates[j] * x
            top = max(top, sums.terms[j])
        density = 0
        for j in range(branches):
            share = sums.terms[j] - top
            sums.terms[j] = 1 if share == 0 else exp(share) if share > NEGLIGIBLE else 0
            density += sums.terms[j]
        likelihood += weight * (top + log(density))
        weight /= density
        for j in range(branches):
            share = weight * sums.terms[j]
            sums.weights[j] += share
            sums.values[j] += share * x
            sums.logarithms[j] += share * log_x
    return likelihood


def improve(const double[:, ::1] points, Py_ssize_t[::1] stages, double[::1] probabilities,
            double[::1] means, Py_ssize_t steps, double tolerance, Py_ssize_t budget, double tilt):
    """Improve the branches in place until a step gains less than `tolerance`; return their score.

    The rows of `points` are values, their logarithms and their weights. With a `budget` of 0 the
    stages stay as they are. The score is the log-likelihood. With a `tilt`, whose factor
    1 + tilt x the weights must carry already, it is less the integral of that factor times the
    density, so that the data's own density still scores best.
    """
    cdef Py_ssize_t j, step, branches = stages.shape[0]
    cdef Workspace space = Workspace()
    cdef Sums sums = Sums(space.vector(branches), space.vector(branches), space.vector(branches),
                          space.vector(branches), space.vector(branches), space.vector(branches),
                          space.vector(branches))
    cdef double before, half, lead, score = -INFINITY
    with nogil:
        for step in range(steps + 1):
            before, score = score, 1
            for j in range(branches):
                sums.rates[j], sums.powers[j] = stages[j] / means[j], stages[j] - 1
                sums.constants[j] = (log(probabilities[j]) + stages[j] * log(sums.rates[j])
                                     - lgamma(stages[j]))
                score -= probabilities[j] * (1 + tilt * means[j])
            score += expect(points, branches, sums)
            if step == steps or not abs(score - before) > tolerance:
                break
            for j in range(branches):
                means[j] = sums.values[j] / sums.weights[j]
                sums.logarithms[j] = log(means[j]) - sums.logarithms[j] / sums.weights[j]
            if budget:
                share_out(sums.weights, sums.logarithms, branches, budget, &stages[0], sums.terms)
            for j in range(branches):
                if tilt:
                    # The root of stages (average - mean) (1 + tilt mean) = tilt mean ** 2.
                    half, lead = (tilt * means[j] - 1) / 2, tilt * (1 + 1.0 / stages[j])
                    if half > 0:
                        means[j] = (half + sqrt(half * half + lead * means[j])) / lead
                    else:
                        means[j] /= sqrt(half * half + lead * means[j]) - half
                probabilities[j] = sums.weights[j] / (1 + tilt * means[j])
            check_signals()
    return score
