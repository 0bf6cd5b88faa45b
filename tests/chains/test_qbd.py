import mpmath as mp
import numpy as np
import pytest
from oracles import balanced, close, cut_qbd, exact_g_and_r, exact_m_matrix, random_blocks

import qbdcore as qc

METHODS = [
    "auto",
    "cyclic_reduction",
    "low_rank",
    "logarithmic_reduction",
    "successive_substitution",
    "spectral_expansion",
]


def random_bottom(seed, sizes):
    rng = np.random.default_rng(seed)
    levels = []
    for n, size in enumerate(sizes):
        down = rng.random((size, sizes[n - 1])) * (n > 0)
        local, up = rng.random((size, size)), rng.random((size, sizes[min(n + 1, len(sizes) - 1)]))
        local -= np.diag(down.sum(axis=1) + local.sum(axis=1) + up.sum(axis=1))
        levels.append(qc.Level(down=down if n else None, local=local, up=up))
    return levels


def assert_matches_cut_chain(model, method="auto", levels=200):
    bottom = [(level.down, level.local, level.up) for level in model.bottom]
    bottom = bottom or [(None, model.local + model.down, model.up)]
    exact = cut_qbd(bottom + [(model.down, model.local, model.up)] * levels)
    pmf = np.array([level.sum() for level in exact])
    solution, values = model.solve(method), np.arange(len(pmf))
    for n in (0, 1, 2, 3, 4, 5, 40):
        close(solution.probabilities(n), exact[n])
        close(
            [solution.level.cdf(n), solution.level.sf(n)], [pmf[: n + 1].sum(), pmf[n + 1 :].sum()]
        )
    close([solution.level.mean(), solution.level.moment(3)], [pmf @ values, pmf @ values**3])
    close(solution.level.var(), pmf @ (values - pmf @ values) ** 2)
    assert solution.accuracy.residual < 1e-12
    return solution, pmf


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sizes", [[], [4], [1, 4], [2, 7, 1, 4]])
def test_any_boundary_matches_the_cut_chain(sizes, method):
    model = qc.QBD(**random_blocks(5, 4), bottom=random_bottom(0, sizes))
    solution, pmf = assert_matches_cut_chain(model, method)
    close(solution.decay_rate, pmf[101] / pmf[100])
    assert solution.accuracy.method == method.replace("auto", "cyclic_reduction")


@pytest.mark.parametrize("density", [0.05, 1])
def test_many_phases_match_the_cut_chain(density):
    blocks = random_blocks(6, 40, up_scale=0.25, density=density)
    assert_matches_cut_chain(qc.QBD(**blocks, bottom=random_bottom(1, [50, 35, 40])), levels=70)


def test_discrete_time_matches_the_cut_chain():
    steps = {k: a / 16 + (k == "local") * np.eye(3) for k, a in random_blocks(4, 3, 0.4).items()}
    first = qc.Level(local=[[0.75]], up=[[0.25, 0, 0]])
    second = qc.Level(
        down=steps["down"].sum(1, keepdims=True), local=steps["local"], up=steps["up"]
    )
    assert_matches_cut_chain(qc.QBD(**steps, discrete=True))
    assert_matches_cut_chain(qc.QBD(**steps, bottom=[first, second], discrete=True))


def setup_queue(arrival, setup):
    """Phase 0, starting up, is transient among the repeating levels."""
    blocks = balanced([[0, 0], [0, 1]], [[0, setup], [0, 0]], arrival * np.eye(2))
    empty = qc.Level(local=[[-arrival]], up=[[arrival, 0]])
    return qc.QBD(**blocks, bottom=[empty, qc.Level(**blocks | {"down": [[0], [1]]})])


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("setup", [3, 1e-13])
def test_a_setup_time_adds_its_arrivals_to_the_mean_however_long(setup, method):
    solution = setup_queue(0.5, setup).solve(method)
    close(solution.level.mean(), 1 + 0.5 / setup)
    close(solution.decay_rate, max(0.5, 0.5 / (0.5 + setup)))


@pytest.mark.parametrize("method", METHODS)
def test_closed_classes_of_phases_may_be_joined_at_the_boundary(method):
    blocks = balanced(np.diag([2, 5]), np.zeros((2, 2)), np.eye(2))
    bottom = qc.Level(local=[[-2, 1], [3, -4]], up=np.eye(2))
    assert_matches_cut_chain(qc.QBD(**blocks, bottom=[bottom]), method)


@pytest.mark.parametrize("method", METHODS[:4])
def test_an_overloaded_phase_that_lasts_a_trillion_steps_keeps_all_digits(method):
    blocks = balanced(np.eye(2), [[0, 1e-13], [1e-12, 0]], np.diag([0.25, 3]))
    r = exact_g_and_r(**blocks)[1]
    sums = (mp.eye(2) - r) ** -1
    switching = exact_m_matrix(blocks["local"], [0, 0])
    phases = mp.matrix([[switching[1, 1], switching[0, 0]]]) / (switching[0, 0] + switching[1, 1])
    level = qc.QBD(**blocks).solve(method).level
    close(level.mean(), float(sum(phases * r * sums)))
    close(level.sf(10**14), float(sum(phases * r ** (10**14 + 1))))


def test_the_lowest_levels_may_be_left_for_good():
    bottom = [qc.Level(local=[[-1]], up=[[1]])] * 2
    level = qc.QBD(down=[[2]], local=[[-3]], up=[[1]], bottom=bottom).solve().level
    close(level.pmf([0, 1, 2]), [0, 0.5, 0.25])


def test_the_repeating_levels_may_never_be_reached():
    bottom = [qc.Level(local=[[-1]], up=[[1]]), qc.Level(down=[[3]], local=[[-3]])]
    level = qc.QBD(down=[[2]], local=[[-3]], up=[[1]], bottom=bottom).solve().level
    close([*level.pmf([0, 1, 2]), level.ppf(1)], [0.75, 0.25, 0, 1])


def test_a_phase_that_is_left_for_good_has_no_mass():
    solution = qc.QBD(**balanced(2 * np.eye(2), [[0, 0], [1, 0]], np.eye(2))).solve()
    close(solution.probabilities(3), [0.5**4, 0])


def test_two_separate_chains_are_refused():
    with pytest.raises(qc.ModelError, match="2 closed classes.*phase 1 of level 0"):
        qc.QBD(**balanced(2 * np.eye(2), np.zeros((2, 2)), np.eye(2))).solve()


@pytest.mark.parametrize(("ups", "load"), [([1, 3], 1.5), ([2, 1], 1)])
def test_one_unstable_class_makes_the_process_unstable(ups, load):
    blocks = balanced(2 * np.eye(2), np.zeros((2, 2)), np.diag(ups))
    with pytest.raises(qc.UnstableError, match="in phases") as caught:
        qc.QBD(**blocks).solve()
    assert caught.value.load == load


@pytest.mark.parametrize(
    ("bottom", "message"),
    [
        ("[qc.Level(local=-np.eye(2), up=[[1], [1]])]", "last level of bottom has 2 phases"),
        ("[qc.Level(local=[[-2]], up=[[1, 1]])]", r"up of level 0 has shape \(1, 2\)"),
        ("[qc.Level(local=[[-2]], up=[[1]])]", "of level 0 sums to -1"),
        ("[qc.Level(down=[[1]], local=[[-2]], up=[[1]])]", "no level lies below"),
        ("[qc.Level(local=[[-2]], up=[[1], [1]])]", "a row for each row of local"),
        ("qc.Level(local=[[-1]], up=[[1]])", "list of Level"),
    ],
)
def test_a_bad_boundary_is_named(bottom, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.QBD(down=[[2]], local=[[-3]], up=[[1]], bottom=eval(bottom))


def test_a_probability_of_staying_may_round_to_just_below_zero():
    model = qc.QBD(down=[[0.9]], local=[[1 - 0.9 - 0.1]], up=[[0.1]], discrete=True)
    close(model.solve().level.mean(), 1 / 8)
