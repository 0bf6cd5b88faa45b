"""Finite, level-dependent and jumping chains of levels."""

import numpy as np
import pytest
from oracles import balanced, close, cut_qbd, gth, random_blocks
from scipy import stats

import qbdcore as qc


def level_of(local, **moves):
    """With the diagonal that balances it."""
    blocks = [
        np.array(b, float)
        for given in moves.values()
        for b in (given if isinstance(given, tuple) else [given])
    ]
    local = np.array(local, float) * (1 - np.eye(len(local)))
    return qc.Level(local=local - np.diag(np.hstack([local, *blocks]).sum(axis=1)), **moves)


def assert_levels(solution, exact, shown=None):
    pmf, values = np.array([level.sum() for level in exact]), np.arange(len(exact))
    for n in values[:shown]:
        close(solution.probabilities(n), exact[n])
    level, values_shown = solution.level, values[:shown]
    close(level.cdf(values_shown), pmf.cumsum()[:shown])
    close(level.sf(values_shown), np.append(pmf[:0:-1].cumsum()[::-1], 0)[:shown])
    close([level.mean(), level.moment(3)], [pmf @ values, pmf @ values**3])
    close(level.var(), pmf @ (values - pmf @ values) ** 2)


@pytest.mark.parametrize("method", ["level_reduction", "strip_doubling"])
@pytest.mark.parametrize("up_scale", [1e-3, 1, 500])
@pytest.mark.parametrize("levels", [1, 2, 5, 6, 7, 60])
def test_a_finite_chain_matches_plain_elimination(levels, up_scale, method):
    down, local, up = (blocks := random_blocks(2, 3, up_scale)).values()
    listed = [(down, local + down * (n == 0) + up * (n == levels - 1), up) for n in range(levels)]
    assert_levels(qc.FiniteQBD(**blocks, levels=levels).solve(method), cut_qbd(listed))


@pytest.mark.parametrize("levels", [4, 5, 50])
def test_both_ends_may_have_other_sizes(levels):
    rng, blocks = np.random.default_rng(0), random_blocks(3, 3, 1.1)
    bottom = [
        level_of([[0]], up=rng.random((1, 3))),
        level_of(rng.random((3, 3)), down=rng.random((3, 1)), up=rng.random((3, 3))),
    ]
    top = [
        level_of(rng.random((3, 3)), down=rng.random((3, 3)), up=rng.random((3, 2))),
        level_of(rng.random((2, 2)), down=rng.random((2, 3))),
    ]
    listed = [
        (x.down, x.local, x.up) for x in [*bottom, *[qc.Level(**blocks)] * (levels - 4), *top]
    ]
    assert_levels(
        qc.FiniteQBD(**blocks, levels=levels, bottom=bottom, top=top).solve(), cut_qbd(listed)
    )


def test_any_level_of_a_huge_finite_chain_can_be_read():
    blocks = balanced(np.eye(2), [[0, 1], [3, 0]], 4 * np.eye(2))
    solution = qc.FiniteQBD(**blocks, levels=10**12).solve()
    close(solution.probabilities(10**12 - 301), 0.75 * 0.25**300 * np.array([0.75, 0.25]))
    close(solution.level.var(), 0.25 / 0.75**2, 1e-7)  # about a mean that is rounded to 1e-4


def test_phases_that_drift_apart_fill_both_ends():
    blocks = balanced(np.diag([3, 1]), [[0, 1e-9], [2e-9, 0]], np.diag([1, 3]))
    down, local, up = blocks.values()
    listed = [(down, local + down * (n == 0) + up * (n == 199), up) for n in range(200)]
    assert_levels(qc.FiniteQBD(**blocks, levels=200).solve(), cut_qbd(listed))


def births_and_deaths(up, down):
    return qc.LevelDependentQBD(lambda n: level_of([[0]], down=[[down(n) * (n > 0)]], up=[[up(n)]]))


def test_the_cut_is_found_far_above_level_zero():
    solution = births_and_deaths(lambda n: 2000, lambda n: n).solve()
    close([solution.level.mean(), solution.level.var()], 2000)
    close(solution.level.pmf(1500), stats.poisson.pmf(1500, 2000), 1e-10)


def test_the_mass_beyond_the_cut_is_reported():
    solution = births_and_deaths(lambda n: 0.9, lambda n: 1).solve(tol=1e-5)
    close(solution.accuracy.truncated_mass, 0.9 ** (solution.level.ppf(1) + 1), 1e-4)
    assert 0 < solution.accuracy.truncated_mass < 1e-5


def test_mass_beyond_a_deep_valley_is_found():
    level = births_and_deaths(lambda n: 4 if 200 <= n < 500 else 1, lambda n: 2).solve().level
    close([level.pmf(500), level.pmf(0)], [1 / 3, 2.0**-100 / 3])


def test_levels_may_grow():
    """Two infinite-server queues; the level is their total, and the phase the first's share."""

    def level(n):
        first = np.arange(n + 1.0)
        down = first[:, None] * np.eye(n + 1, n, -1) + 2 * (n - first)[:, None] * np.eye(n + 1, n)
        up = 3 * np.eye(n + 1, n + 2, 1) + 4 * np.eye(n + 1, n + 2)
        return level_of(np.zeros((n + 1, n + 1)), up=up, **({"down": down} if n else {}))

    exact = stats.poisson.pmf(np.arange(8), 3) * stats.poisson.pmf(7 - np.arange(8), 2)
    close(qc.LevelDependentQBD(level).solve().probabilities(7), exact)


def test_a_chain_ends_where_it_is_told_to_or_where_it_stops_rising():
    endless = births_and_deaths(lambda n: 2, lambda n: 1)
    listed = qc.LevelDependentQBD([endless.level(n) for n in range(3)])
    stopping = births_and_deaths(lambda n: 2 * (n < 2), lambda n: 1)
    for model in (qc.LevelDependentQBD(endless.level, levels=3), listed, stopping):
        close(model.solve().level.pmf([0, 1, 2, 3]), np.array([1, 2, 4, 0]) / 7)


@pytest.mark.parametrize("up", [lambda n: 1.5, lambda n: 1, lambda n: 0.5 + n / 1000])
def test_a_chain_that_drifts_away_is_unstable(up):
    with pytest.raises(qc.UnstableError, match="still drifts up"):
        births_and_deaths(up, lambda n: 1).solve()


def cut_jumping(levels):
    edges = np.cumsum([0] + [len(level.local) for level in levels])
    rates = np.zeros((edges[-1], edges[-1]))
    for n, level in enumerate(levels):
        rates[edges[n] : edges[n + 1], edges[n] : edges[n + 1]] += level.local
        for sign, given in ((-1, level.down), (1, level.up)):
            for k, block in enumerate(
                () if given is None else given if isinstance(given, tuple) else [given], 1
            ):
                if (target := max(n + sign * k, 0)) < len(levels):
                    rates[edges[n] : edges[n + 1], edges[target] : edges[target + 1]] += block
    return np.split(gth(rates), edges[1:-1])


@pytest.mark.parametrize(
    "method", ["auto", "cyclic_reduction", "logarithmic_reduction", "successive_substitution"]
)
@pytest.mark.parametrize("own_bottom", [False, True])
def test_jumps_up_match_the_cut_chain(own_bottom, method):
    rng = np.random.default_rng(1)
    ups = tuple(rng.random((3, 2, 2)) / 8)
    level = level_of(rng.random((2, 2)), down=2 * rng.random((2, 2)), up=ups)
    bottom = [
        level_of([[0]], up=tuple(rng.random((5, 1, 2)))),
        level_of(np.ones((2, 2)), down=np.ones((2, 1)), up=ups[0]),
    ] * own_bottom
    solution = qc.MG1Type(down=level.down, local=level.local, up=list(ups), bottom=bottom).solve(
        method
    )
    assert_levels(solution, cut_jumping([*bottom, *[level] * 500]), shown=30)
    powers = [np.linalg.matrix_power(solution.G, k) for k in range(5)]
    close(
        level.down + sum(up @ g for up, g in zip(ups, powers[2:], strict=True)),
        -level.local @ powers[1],
    )


@pytest.mark.parametrize("own_bottom", [False, True])
def test_jumps_down_match_the_cut_chain(own_bottom):
    rng = np.random.default_rng(2)
    downs = tuple(rng.random((2, 2, 2)))
    level = level_of(rng.random((2, 2)), down=downs, up=rng.random((2, 2)))
    bottom = [
        level_of([[0]], up=[[1, 2]]),
        level_of(np.ones((2, 2)), down=np.ones((2, 1)), up=level.up),
        level_of(np.ones((2, 2)), down=(downs[0], np.ones((2, 1))), up=level.up),
    ] * own_bottom
    solution = qc.GIM1Type(
        down=np.array(downs), local=level.local, up=level.up, bottom=bottom
    ).solve()
    exact = cut_jumping([*bottom, *[level] * 200])
    assert_levels(solution, exact, shown=30)
    close(exact[10] @ solution.R, exact[11])


def test_jumps_count_by_their_length_in_the_load():
    with pytest.raises(qc.UnstableError) as caught:
        qc.MG1Type(down=[[0.5]], local=[[0.25]], up=[[[0]], [[0]], [[0.25]]], discrete=True).solve()
    assert caught.value.load == 1.5


def wider_at_five(n):
    return level_of(np.eye(1 + (n == 5)), up=np.eye(1 + (n == 5)))


SCALAR = {"down": [[2]], "local": [[-3]], "up": [[1]]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("qc.FiniteQBD(**SCALAR, levels=0)", "levels is 0"),
        ("qc.FiniteQBD(**SCALAR, levels=99, top=[qc.Level(**SCALAR)])", "level 98 has moves up"),
        (
            "qc.FiniteQBD(**SCALAR, levels=99, top=[level_of([[0]], down=[[1, 1]])])",
            "down of level 98.*level 97",
        ),
        ("qc.FiniteQBD(**SCALAR, levels=9).solve().probabilities(9)", "last level.*is 8"),
        ("qc.LevelDependentQBD(lambda n: SCALAR)", r"level\(0\) is"),
        (
            "qc.LevelDependentQBD(wider_at_five, 9).solve()",
            "up of level 4.*level 5",
        ),
        (
            "births_and_deaths(lambda n: 1, lambda n: 3 - n).solve()",
            r"in level 4, down\[0, 0\] is -1",
        ),
        ("qc.MG1Type(**SCALAR)", "list of blocks"),
        ("qc.MG1Type(**SCALAR | {'up': [[[1]], [[1]]]})", "sums to 1"),
        ("qc.QBD(**SCALAR, bottom=[level_of([[0]], up=([[1]], [[1]]))])", "use MG1Type"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)


@pytest.mark.parametrize(
    ("name", "block", "message"),
    [
        ("down", [[1, -1], [0, 2]], r"down\[0, 1\] is -1"),
        ("up", [[np.nan, 0], [0, 1]], r"up\[0, 0\] is nan"),
        ("local", [[-np.inf, 1], [1, -4]], r"local\[0, 0\] is -inf"),
        ("local", [[-2, -1], [1, -4]], r"local\[0, 1\] is -1"),
        ("local", [[-4, 1], [1, -4 - 1e-8]], "row 1 .* of level 3 sums to"),
        ("local", [[-4, 1, 0], [1, -4, 0]], "must be square"),
        ("down", [[2, 0]], "a row for each row of local"),
        ("down", [[2], [2]], "a column for each phase of level 2"),
        ("up", [[1, 0, 0], [0, 1, 0]], "a column for each phase of level 4"),
    ],
)
def test_a_fault_in_the_arrays_of_one_level_among_many_is_named(name, block, message):
    def level(n):
        blocks = {"down": 2 * np.eye(2), "local": np.array([[-4.0, 1], [1, -4]]), "up": np.eye(2)}
        blocks |= {name: np.array(block, float)} if n == 3 else {}
        return qc.Level(**blocks) if n else level_of(np.ones((2, 2)), up=np.eye(2))

    with pytest.raises(qc.ModelError, match=message):
        qc.LevelDependentQBD(level, 6).solve()


def test_a_level_keeps_read_only_copies_of_its_arrays():
    blocks = {"down": np.ones((1, 1)), "local": np.full((1, 1), -2.0), "up": np.ones((1, 1))}
    level = qc.Level(**blocks)
    for name, block in blocks.items():
        assert not np.shares_memory(getattr(level, name), block)
        assert block.flags.writeable
        assert not getattr(level, name).flags.writeable


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("closed_from", [0, 2])
def test_listed_levels_of_many_sizes_match_their_whole_generator(unit, closed_from):
    rng = np.random.default_rng(3)
    level = np.arange(7).repeat([3, 1, 40, 35, 2, 17, 5])
    moves = rng.random((len(level), len(level))) * (abs(level[:, None] - level) <= 1)
    moves[np.ix_(level >= closed_from, level < closed_from)] = 0
    moves -= np.diag(moves.sum(axis=1))
    exact = np.linalg.solve(np.vstack([moves.T[1:], np.ones(len(level))]), np.eye(len(level))[-1])

    def block(n, to):
        return moves[np.ix_(level == n, level == to)] * unit if 0 <= to < 7 else None

    levels = [
        qc.Level(down=block(n, n - 1), local=block(n, n), up=block(n, n + 1)) for n in range(7)
    ]
    solution = qc.LevelDependentQBD(levels).solve()
    for n in range(7):
        close(solution.probabilities(n), exact[level == n] * (n >= closed_from))
