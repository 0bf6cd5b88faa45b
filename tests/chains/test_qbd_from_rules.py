import math
import pickle

import pytest
from oracles import close, erlang_c, marginal, steady_state

import qbdcore as qc


def birth_death(up, down):
    return lambda s: [((s[0] + 1, 0), up(s[0])), ((s[0] - 1, 0), down(s[0]) * (s[0] > 0))]


def setup_rules(state, top=math.inf):
    """The server starts up once three are waiting, and switches off when nobody is."""
    n, mode = state
    if n < top:
        yield (n + 1, "starting" if mode == "off" and n == 2 else mode), 0.5
    if mode == "starting":
        yield (n, "on"), 0.7
    if mode == "on":
        yield (n - 1, "on" if n > 1 else "off"), 1.0, "done"


@pytest.mark.parametrize("start", [(0, "off"), (30, "on")])
def test_the_boundary_is_found_and_its_phases_are_named(start):
    model = qc.QBD.from_rules(start, setup_rules)
    solution, exact = (
        model.solve(),
        steady_state((0, "off"), lambda s: [m[:2] for m in setup_rules(s, 90)]),
    )
    assert [solution.phases(n) for n in (0, 2, 99)] == [("off",), ("off", "on"), ("on", "starting")]
    for state in [(0, "off"), (1, "on"), (3, "starting"), (25, "on")]:
        close(solution.probability(state), exact[state])
    close(solution.level.pmf(range(9)), marginal(exact, lambda s: s[0])[:9])
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("servers", [1, 700])
def test_a_long_boundary_is_found(servers):
    model = qc.QBD.from_rules(
        (0, 0), birth_death(lambda n: 0.95 * servers, lambda n: min(n, servers))
    )
    assert len(model.bottom) == servers + 1
    close(model.solve().level.sf(servers - 1), erlang_c(servers, 0.95 * servers))


@pytest.mark.parametrize("changed", [range(3000, 3001), range(20_000, 2**62)])
def test_a_change_far_above_a_flat_stretch_is_found(changed):
    rules = birth_death(lambda n: 0.999, lambda n: 2 if n in changed else 1)
    level = qc.QBD.from_rules((0, 0), rules).solve().level
    close(level.pmf(changed[0]) / level.pmf(changed[0] - 1), 0.999 / 2)


def test_discrete_time_takes_probabilities():
    def rules(state):
        return [((state[0] + 1, 0), 0.25), ((max(state[0] - 1, 0), 0), 0.5), (state, 0.25)]

    close(qc.QBD.from_rules((0, 0), rules, discrete=True).solve().level.mean(), 1)


@pytest.mark.parametrize(
    ("start", "rules", "message"),
    [
        ((0, 0), birth_death(lambda n: 1, lambda n: n), "do not repeat"),
        ((0, 0), birth_death(lambda n: n < 5, lambda n: 1), "never rise above level 5"),
        ((4, 0), birth_death(lambda n: 1, lambda n: 2 * (n > 2)), "never fall below level 2"),
        ((0, 0), lambda s: [((s[0] + 2, 0), 1)], r"\(0, 0\) moves to \(2, 0\)"),
        ((0, 0), lambda s: [((s[0] - 1, 0), 1)], r"moves to \(-1, 0\)"),
        (0, lambda s: [], "start is 0"),
    ],
)
def test_rules_that_are_no_qbd_are_refused(start, rules, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.QBD.from_rules(start, rules, max_states=20_000)


def test_an_unknown_phase_is_named():
    with pytest.raises(qc.ModelError, match="level 9 has no phase 'off'"):
        qc.QBD.from_rules((0, "off"), setup_rules).solve().probability((9, "off"))
