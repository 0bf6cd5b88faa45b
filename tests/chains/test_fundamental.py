import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from oracles import balanced, close, exact_g_and_r, floats, gth, random_blocks
from scipy import sparse

import qbdcore as qc

REDUCTIONS = ["auto", "cyclic_reduction", "low_rank", "logarithmic_reduction"]
METHODS = [*REDUCTIONS, "successive_substitution", "spectral_expansion"]


def at_load(blocks, load, rounds=60):
    down, local, up = blocks.values()
    for _ in range(rounds):
        phases = gth(down + local + up)
        up = up * load * (phases @ down).sum() / (phases @ up).sum()
    return balanced(down, local, up)


def assert_exact(blocks, methods, rtol=1e-11):
    g, r = map(floats, exact_g_and_r(**blocks))
    for method in methods:
        found = qc.fundamental_matrices(**blocks, method=method)
        # mpmath leaves its own rounding where an entry is 0 by structure.
        close(found.G, np.where(g > 1e-50, g, 0), rtol)
        close(found.R, np.where(r > 1e-50, r, 0), rtol)
        close(found.U, blocks["local"] + blocks["up"] @ np.where(g > 1e-50, g, 0), 100 * rtol)


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.99, 1.02, 30])
@pytest.mark.parametrize("phases", [1, 2, 5])
def test_every_method_agrees_with_mpmath_whether_stable_or_not(phases, load):
    assert_exact(at_load(random_blocks(phases, phases), load), METHODS)


@pytest.mark.parametrize("load", [1 - 1e-6, 1 - 1e-13, 1, 1 + 1e-13, 1 + 1e-6])
def test_the_reductions_lose_nothing_near_load_one(load):
    assert_exact(at_load(random_blocks(0, 3), load), REDUCTIONS, 1e-13)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.999, 1 - 1e-7, 1, 1.001, 5])
@pytest.mark.parametrize("coupling", [1, 0.5, 1e-6])
def test_dense_blocks_are_right_however_fast_they_mix(load, coupling):
    weights = np.kron([[1, coupling], [coupling, 1]], np.ones((24, 24)))
    dense = np.random.default_rng(0).random((3, 48, 48)) * weights
    blocks = at_load(balanced(*dense), load, rounds=8)
    found = qc.fundamental_matrices(**blocks)
    expected = qc.fundamental_matrices(**blocks, method="logarithmic_reduction")
    close([found.G, found.R, found.U], [expected.G, expected.R, expected.U], 1e-12)
    if coupling == 1:
        assert (found.method == "successive_substitution") == (load < 1)
    if load < 1:
        qbd = qc.QBD(**blocks)
        means = [qbd.solve(method).level.mean() for method in ("auto", "logarithmic_reduction")]
        close(*means, 1e-13 / (1 - load))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_sparse_blocks_with_rates_far_apart_are_accurate_entry_by_entry(seed, phases):
    rng = np.random.default_rng(seed)
    shape = 3, phases, phases
    down, local, up = 10.0 ** rng.uniform(-12, 0, shape) * (rng.random(shape) < 0.4)
    down += np.diag(10.0 ** rng.uniform(-12, 0, phases))
    g, r = map(floats, exact_g_and_r(down, local, up))
    for method in REDUCTIONS:
        found = qc.fundamental_matrices(**balanced(down, local, up), method=method)
        for ours, exact in ((found.G, g), (found.R, r)):
            close(ours[exact > 1e-35], exact[exact > 1e-35])


def test_phases_may_drift_in_opposite_directions():
    blocks = balanced(np.diag([2.0, 1, 1]), [[0, 0, 0], [0, 0, 0], [1, 1, 0]], np.diag([1.0, 3, 1]))
    assert_exact(blocks, METHODS[:-1])  # 1 is a double root, which spectral expansion refuses


@pytest.mark.parametrize("phases", [17, 64, 150])
def test_large_dense_blocks_solve_their_equations(phases):
    down, local, up = (blocks := at_load(random_blocks(1, phases), 0.999)).values()
    found = qc.fundamental_matrices(**blocks)
    g, r, leaving = found.G, found.R, -np.diag(local)
    moves = local + np.diag(leaving)
    close(down + moves @ g + up @ g @ g, leaving[:, None] * g, 1e-13)
    close(up + r @ moves + r @ r @ down, r * leaving, 1e-13)
    close(g.sum(axis=1), 1, 1e-14)


@pytest.mark.parametrize("structure", ["rows", "columns", "rank one", "rank one up", "no up"])
def test_a_low_rank_is_found_and_changes_no_answer(structure):
    down, local, up = random_blocks(3, 40, up_scale=0.05).values()
    if structure == "rows":
        down[5:], up[:-7] = 0, 0
    elif structure == "columns":
        down[:, 3:], up[:, 9:] = 0, 0
    elif structure == "rank one":
        down = np.outer(down[0], down[1])
    else:
        up = np.outer(up[0], up[1]) * (structure != "no up")
    blocks = balanced(down, local, up)
    found = qc.fundamental_matrices(**blocks)
    g = np.zeros((40, 40))
    for _ in range(200):
        g = np.linalg.solve(-blocks["local"] - up @ g, down)
    assert found.method == "low_rank"
    close(found.G, g)
    close(found.R, up @ np.linalg.inv(-blocks["local"] - up @ g))


@pytest.mark.parametrize("arrival_rate", [1e-9, 1 / 3])
def test_the_blocks_of_m_hypo_1_get_the_symbolic_r(arrival_rate):
    down = np.zeros((5, 5))
    down[4, 0] = 3
    blocks = balanced(down, np.diag([2, 2.5, 1, 6], k=1), arrival_rate * np.eye(5))
    assert qc.fundamental_matrices(**blocks).method == "symbolic"
    assert_exact(blocks, ["symbolic", *METHODS])


def test_spectral_expansion_takes_repeated_roots():
    """The setup queue of Selen's (1.13), where the setup and service rates make the roots equal."""
    blocks = balanced([[0, 0], [0, 3]], [[0, 2], [0, 0]], np.eye(2))
    found = qc.fundamental_matrices(**blocks, method="spectral_expansion")
    close(found.R, [[1 / 3, 1 / 3], [0, 1 / 3]])


def test_discrete_time_gives_the_same_g_and_r_and_a_matrix_of_probabilities():
    blocks = random_blocks(4, 3)
    steps = {name: block / 16 + (name == "local") * np.eye(3) for name, block in blocks.items()}
    g, r = map(floats, exact_g_and_r(**blocks))
    found = qc.fundamental_matrices(**steps, discrete=True)
    close([found.G, found.R, found.U], [g, r, steps["local"] + steps["up"] @ g])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [list, np.matrix, np.asfortranarray, sparse.csr_array, lambda a: np.broadcast_to(a, (2, 2))],
)
def test_blocks_come_in_any_form(form):
    down, local, up = (form(np.array(a)) for a in ([[0, 0], [0, 4]], [[-3, 2], [0, -5]], np.eye(2)))
    close(qc.fundamental_matrices(down=down, local=local, up=up).R, [[1 / 3, 1 / 4], [0, 1 / 4]])


@pytest.mark.parametrize("method", ["successive_substitution", "spectral_expansion"])
def test_the_classical_methods_refuse_what_they_cannot_resolve(method):
    with pytest.raises(qc.ConvergenceError, match='method="auto"'):
        qc.fundamental_matrices(**at_load(random_blocks(0, 2), 1 - 1e-9), method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"local": [[-3.1]]}, r"row 0 of down \+ local \+ up sums to -0.1"),
        ({"down": [[2e-30]], "local": [[-4e-30]], "up": [[1e-30]]}, "sums to -1e-30"),
        ({"up": [[-1]], "local": [[-1]]}, r"up\[0, 0\] is -1"),
        ({"up": [[np.inf]], "local": [[-np.inf]]}, "is -inf"),
        ({"down": [[np.nan]]}, "is nan"),
        ({"down": np.eye(2)}, r"down has shape \(2, 2\)"),
        ({"down": 2}, "must be a matrix"),
        ({"down": [[0.5]], "local": [[0.25]], "up": [[0.25]]}, "needs discrete=True"),
        ({"discrete": True}, r"local\[0, 0\] is -3"),
        ({"discrete": "no"}, "true or false"),
        ({name: block.T for name, block in random_blocks(0, 3).items()}, "transpose"),
        ({"down": [[0]], "local": [[0]], "up": [[0]]}, "for ever"),
        ({"method": "cyclic"}, "Did you mean 'cyclic_reduction'"),
        ({"method": "symbolic", **random_blocks(0, 3)}, "M/Hypo/1"),
        ({"tol": 1e-20}, "tol is 1e-20"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fundamental_matrices(**{"down": [[2]], "local": [[-3]], "up": [[1]]} | changes)
