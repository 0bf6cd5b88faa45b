import itertools

import numpy as np
import pytest
from oracles import close, exact_m_matrix, floats
from processes import output_of, run_python

from qbdcore._kernels import dense
from qbdcore._kernels.dense import MMatrix, SingularError


def test_products_of_every_shape_of_tile_are_exact_on_integers():
    rng = np.random.default_rng(0)
    sizes = [*range(1, 20), 31, 67, 131]
    for rows, columns, depth in itertools.product(sizes, sizes, (1, 5, 18, 140)):
        a, b = rng.integers(9, size=(rows, depth)), rng.integers(9, size=(depth, columns))
        assert (dense.matmul(a * 1.0, b * 1.0) == a @ b).all()


def test_a_product_with_a_mostly_zero_factor_is_exact_on_integers():
    rng = np.random.default_rng(1)
    a = rng.integers(9, size=(90, 70)) * (rng.random((90, 70)) < 0.02)
    b = rng.integers(9, size=(70, 45))
    assert (dense.matmul(a * 1.0, b * 1.0) == a @ b).all()


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 16, 17, 37])
def test_every_entry_of_an_inverse_is_accurate_with_rates_far_apart(size):
    rng = np.random.default_rng(size)
    rates = 10.0 ** rng.uniform(-20, 0, (size, size))
    slack = 1e-25 * np.eye(size)[0]
    exact = floats(exact_m_matrix(rates, slack) ** -1)
    close(MMatrix(rates, slack).solve(np.eye(size)), exact, 1e-13)
    close(MMatrix(rates, slack).solve_left(np.eye(size)), exact, 1e-13)


def test_large_solves_agree_with_lapack():
    rng = np.random.default_rng(2)
    rates, slack, b = rng.random((333, 333)), rng.random(333), rng.random((333, 270))
    matrix = np.diag(rates.sum(axis=1) + slack) - rates
    close(MMatrix(rates, slack).solve(b), np.linalg.solve(matrix, b))
    close(MMatrix(rates, slack).solve_left(b.T), np.linalg.solve(matrix.T, b).T)


def test_states_that_reach_no_slack_are_singular():
    with pytest.raises(SingularError):
        MMatrix(np.array([[0, 1, 0], [0, 0, 1], [0, 1, 0.0]]), np.array([1.0, 0, 0]))


@pytest.mark.parametrize("level", dense.simd_levels())
def test_each_instruction_set_passes_these_tests(level):
    code = f"""
import runpy
tests = runpy.run_path({__file__!r})
tests["test_products_of_every_shape_of_tile_are_exact_on_integers"]()
for size in (3, 9, 37):
    tests["test_every_entry_of_an_inverse_is_accurate_with_rates_far_apart"](size)
print(tests["dense"].SIMD_LEVEL)
"""
    assert output_of(code, QBDCORE_SIMD=level) == level


@pytest.mark.parametrize(("name", "value"), [("QBDCORE_SIMD", "mmx"), ("QBDCORE_THREADS", "0")])
def test_a_bad_setting_is_named_at_import(name, value):
    assert f"{name} is '{value}'" in run_python("import qbdcore", **{name: value}).stderr
