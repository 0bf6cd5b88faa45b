"""The forward and backward passes of Baum and Welch, over observations that are numbered bins."""

from libc.math cimport log

from qbdcore._kernels.dense cimport (
    Block,
    Workspace,
    as_row,
    check_signals,
    fill,
    multiply_add_thin,
    packed,
    total,
    whole,
)

cdef enum:
    # Steps between two looks at Ctrl-C.
    STRETCH = 4096


def forward(const int[::1] bins, const double[:, ::1] densities, const double[:, ::1] transitions,
            double[::1] ahead, double[:, ::1] filtered):
    """Return the log-likelihood of `bins`, and fill in each step's state given the steps so far.

    `densities[bin, state]` is the density of an observation. `ahead` comes as the distribution of
    the first state, and leaves as that of the state after the last.
    """
    cdef Py_ssize_t t, j, states = transitions.shape[0]
    cdef double mass, scale, running = 1, likelihood = 0
    cdef const double *density
    cdef double *now
    cdef Block coming = as_row(&ahead[0], states), step = whole(transitions)
    with nogil:
        for t in range(bins.shape[0]):
            density, now = &densities[bins[t], 0], &filtered[t, 0]
            for j in range(states):
                now[j] = coming.at[j] * density[j]
            mass = total(now, states)
            scale = 1 / mass
            for j in range(states):
                now[j] *= scale
            fill(coming, 0)
            multiply_add_thin(as_row(now, states), step, coming)
            running *= mass
            if running < 1e-100:
                likelihood += log(running)
                running = 1
            if t % STRETCH == 0:
                check_signals()
    return likelihood + log(running)


def backward(const int[::1] bins, const double[:, ::1] densities, const double[:, ::1] transposed,
             const double[:, ::1] filtered, double[:, ::1] visits, double[:, ::1] pairs):
    """Add the expected `visits[bin, state]`, and the expected transitions over their probabilities.

    `transposed` is the transpose of the transition matrix, and `filtered` is from `forward`.
    """
    cdef Py_ssize_t t, j, held = 0, states = transposed.shape[0], batch = 32
    cdef Workspace space = Workspace()
    # Pairs are added a batch at a time, as one product of `earlier` and `later`.
    cdef Block earlier = packed(space.vector(states * batch), states, batch)
    cdef Block later = packed(space.vector(batch * states), batch, states)
    cdef Block rest = as_row(space.vector(states), states), step = whole(transposed)
    cdef double *both = space.vector(states)
    cdef double *evidence = NULL
    cdef double *visited
    cdef const double *now
    cdef const double *density
    cdef double scale
    with nogil:
        fill(rest, 1)
        fill(later, 0)
        for t in range(bins.shape[0] - 1, -1, -1):
            now, density, visited = &filtered[t, 0], &densities[bins[t], 0], &visits[bins[t], 0]
            for j in range(states):
                both[j] = now[j] * rest.at[j]
            scale = 1 / total(both, states)
            for j in range(states):
                visited[j] += both[j] * scale
            if evidence != NULL:
                for j in range(states):
                    earlier.at[j * batch + held] = now[j] * scale
                held += 1
                if held == batch or t == 0:
                    multiply_add_thin(Block(earlier.at, states, held, batch),
                                      packed(later.at, held, states), whole(pairs))
                    held = 0
            evidence = later.at + held * states
            for j in range(states):
                evidence[j] = rest.at[j] * density[j] * scale
            fill(rest, 0)
            multiply_add_thin(as_row(evidence, states), step, rest)
            if t % STRETCH == 0:
                check_signals()
