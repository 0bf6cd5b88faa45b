from functools import reduce

import numpy as np
import pytest
from chain_examples import generator_of, geometric, independent, line
from oracles import close, gth
from scipy import sparse

import qbdcore as qc
from qbdcore._numerics import sparse_solve, sparse_stationary
from qbdcore._numerics.iterative import IterativeSolver
from qbdcore._numerics.sparse_rates import SparseRates


def close_above_underflow(found, exact, rtol=1e-11):
    close(found[exact > 1e-220], exact[exact > 1e-220], rtol)
    assert found[exact <= 1e-220].sum() < 1e-210


def lattice(sizes, ratios):
    chain = qc.CTMC(independent(*map(line, sizes, ratios)))
    return chain, reduce(np.kron, map(geometric, sizes, ratios))


@pytest.mark.parametrize(
    ("sizes", "ratios"),
    [
        ([200_000], [0.5]),
        ([200_000], [2]),
        ([5, 3000], [0.9, 1.5]),
        ([130, 150], [0.9, 1]),
        ([130, 150], [1e-4, 1e5]),
        ([14, 15, 16], [0.1, 3, 1]),
    ],
)
def test_independent_queues_have_a_product_form_in_every_entry(sizes, ratios):
    chain, exact = lattice(sizes, ratios)
    close_above_underflow(chain.stationary(), exact)


@pytest.mark.parametrize("shape", ["random", "hub", "tree", "dense"])
def test_irregular_chains_with_rates_far_apart_match_plain_elimination(shape):
    rng, size = np.random.default_rng(0), 700
    links = np.eye(size, k=1) + np.eye(size, k=1 - size)
    if shape == "tree":
        links = 1.0 * (np.arange(size)[:, None] == (np.arange(size) - 1) // 3)
        links += links.T
    elif shape == "hub":
        links[:, 5], links[np.arange(size - 90), np.arange(90, size)] = 1, 1
    else:
        links += rng.random((size, size)) < (0.5 if shape == "dense" else 0.002)
    rates = links * 10.0 ** rng.uniform(-15, 0, (size, size)) * (1 - np.eye(size))
    close_above_underflow(qc.CTMC(generator_of(rates)).stationary(), gth(rates))


def test_a_nearly_decomposable_lattice_keeps_the_weights_of_its_parts():
    chain = qc.CTMC(independent(line(3, 1e-30, 3e-30), line(70, 0.9), line(70, 1.2)))
    exact = reduce(np.kron, [geometric(3, 1 / 3), geometric(70, 0.9), geometric(70, 1.2)])
    close(chain.stationary(), exact)


def test_a_valley_deeper_than_doubles_does_not_part_two_peaks():
    up = np.where(np.arange(400) < 200, 2.0**-8, 2.0**8)
    found = qc.CTMC(independent(line(401, up), line(60, 1.0))).stationary().reshape(401, 60)
    close(found[[0, -1]], (1 - 2.0**-8) / 120)


def test_a_likely_state_far_from_the_busiest_one_is_found():
    up = np.where(np.arange(300) < 20, 0.01, 1e3)
    found = qc.CTMC(
        independent(line(301, up, np.maximum(1, 0.01 / up)), line(70, 1.0))
    ).stationary()
    close(found.reshape(301, 70)[-3:, 0], geometric(3, 1e3) * (1 - 1e-9) / 70)


def test_a_periodic_chain_with_states_left_for_good():
    size = 5000
    targets = np.append(np.arange(1, size), 1000)
    chain = qc.DTMC(sparse.csr_array((np.ones(size), (np.arange(size), targets))))
    close(chain.stationary(), (np.arange(size) >= 1000) / 4000)


@pytest.fixture
def no_room_to_eliminate(monkeypatch):
    monkeypatch.setattr(sparse_solve, "available_memory", lambda: 0)


@pytest.mark.usefixtures("no_room_to_eliminate")
@pytest.mark.parametrize("ratios", [[0.9, 0.8, 1.1, 1], [1e-3, 0.5, 20, 1e-6]])
def test_iteration_is_accurate_in_every_entry_where_fill_in_would_not_fit(ratios):
    chain, exact = lattice([12, 11, 10, 9], ratios)
    close(chain.stationary(), exact, 1e-10)


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_iteration_refuses_a_chain_whose_small_residual_proves_nothing():
    chain = qc.CTMC(independent(line(2, 1e-18, 3e-18), *[line(12, 0.9)] * 3))
    with pytest.raises(qc.ConvergenceError, match="mixes too slowly"):
        chain.stationary()


def test_iteration_leaves_zero_what_nothing_feeds():
    solver = IterativeSolver(SparseRates.from_dense(np.eye(50, k=1)), np.full(50, 2.0))
    close(solver.solve(np.eye(50)[20]), 0.5 ** (21.0 - np.arange(50)) * (np.arange(50) <= 20))


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_a_move_from_a_state_to_itself_does_not_change_an_iterated_solve():
    rates, slack = np.eye(60, k=1) + 2 * np.eye(60, k=-1), np.full(60, 0.01)
    solver = sparse_solve.GeneralSolver(SparseRates.from_dense(rates + 1e9 * np.eye(60)), slack)
    close(solver.solve(slack), np.ones(60), 1e-12)
    assert not solver.eliminates


def test_a_chain_that_iteration_refuses_is_eliminated_after_all(monkeypatch):
    monkeypatch.setattr(sparse_solve, "_ITERATIVE_COST", 0)
    chain = qc.CTMC(independent(line(2, 1e-18, 3e-18), *[line(12, 0.9)] * 3))
    close(chain.stationary(), reduce(np.kron, [geometric(2, 1 / 3), *[geometric(12, 0.9)] * 3]))


def refuse_to_eliminate(*_):
    raise AssertionError("the chain was not solved by the method under test")


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("ratios", [[0.9, 0.8, 1.1, 1], [1e-3, 0.5, 20, 1e-6]])
def test_a_tol_holds_in_every_entry_of_a_wide_chain(monkeypatch, ratios, tol):
    monkeypatch.setattr(sparse_stationary, "_by_anchor", refuse_to_eliminate)
    chain, exact = lattice([12, 11, 10, 9], ratios)
    close(chain.stationary(tol=tol), exact, tol)


def test_a_loose_answer_is_not_kept_for_later_questions():
    chain, exact = lattice([10, 9, 9, 8], [0.9, 0.8, 1.1, 1])
    assert np.abs(chain.stationary(tol=1e-2) / exact - 1).max() > 1e-10
    close(chain.stationary(), exact, 1e-12)


def test_a_tol_holds_in_discrete_time_and_beside_states_left_for_good():
    chain, exact = lattice([10, 9, 9, 8], [0.9, 0.8, 1.1, 1])
    steps = chain.uniformised().matrix
    enters = sparse.csr_array(np.eye(1, len(exact)))
    matrix = sparse.block_array([[sparse.csr_array((1, 1)), enters], [None, steps]])
    close(qc.DTMC(matrix).stationary(tol=1e-6), np.append(0, exact), 1e-6)


@pytest.mark.parametrize("coupling", [1e-3, 1e-8, 1e-18])
def test_a_tol_holds_where_parts_are_so_weakly_joined_that_any_residual_is_small(coupling):
    chain = qc.CTMC(independent(line(2, coupling, 3 * coupling), *[line(6, 0.9)] * 4))
    exact = reduce(np.kron, [geometric(2, 1 / 3), *[geometric(6, 0.9)] * 4])
    close(chain.stationary(tol=1e-3), exact, 1e-3)


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_a_tol_that_rounding_hides_is_refused_with_one_that_works():
    chain = qc.CTMC(independent(line(2, 1e-2, 3e-2), *[line(7, 0.9)] * 4))
    with pytest.raises(qc.ConvergenceError, match="tol is 1e-12") as refusal:
        chain.stationary(tol=1e-12)
    tol = float(str(refusal.value).split("a tol of ")[1].split()[0])
    exact = reduce(np.kron, [geometric(2, 1 / 3), *[geometric(7, 0.9)] * 4])
    close(chain.stationary(tol=tol), exact, tol)


@pytest.mark.parametrize("tol", [0, 1e-13, 0.1, np.nan, "fine"])
def test_a_tol_out_of_range_is_refused(tol):
    with pytest.raises(qc.ModelError, match="tol"):
        qc.CTMC([[-1, 1], [3, -3]]).stationary(tol=tol)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_stiff_lattice_is_right_in_every_entry_and_a_tol_spares_elimination(monkeypatch, tol):
    if tol:
        monkeypatch.setattr(sparse_stationary, "_anchored", refuse_to_eliminate)
    chain = qc.CTMC(independent(line(200, 1e4, 2.0), line(200, 1.8, 4.0)))
    exact = np.kron(geometric(200, 2e-4)[::-1], geometric(200, 0.45))
    close_above_underflow(chain.stationary(tol=tol), exact, tol or 1e-12)


@pytest.mark.parametrize(("width", "step"), [(80, 2.0**14), (30, 2.0**40)])
def test_two_peaks_whose_levels_span_more_than_doubles_are_refused(width, step):
    up = np.where(np.arange(400) < 200, 1 / step, step)
    chain = qc.CTMC(independent(line(401, up), line(width, 1e-4, 1e-4)))
    with pytest.raises(qc.ConvergenceError, match="joined at rates too small"):
        chain.stationary(tol=1e-3)


@pytest.mark.parametrize("drift", [1, -1])
def test_a_long_line_that_is_walked_one_way_ends_in_its_last_state(drift):
    chain = qc.CTMC(generator_of(sparse.diags_array([np.ones(5999)], offsets=[drift])))
    assert chain.stationary()[-1 if drift > 0 else 0] == 1
