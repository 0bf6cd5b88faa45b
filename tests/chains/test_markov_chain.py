import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from chain_examples import birth_death, tandem_rules
from oracles import close, exact_m_matrix, explore
from scipy import sparse, stats

import qbdcore as qc

TANDEM = qc.CTMC.from_rules((0, 0), tandem_rules(40))
SMALL = qc.CTMC.from_rules((0, 0), tandem_rules(3))
RUIN = qc.DTMC.from_rules(3, lambda k: [(k + 1, 0.25), (k - 1, 0.75)] if 0 < k < 500 else [(k, 1)])


def test_rules_give_the_chain_that_a_plain_search_gives():
    states, generator = explore([(0, 0)], lambda q: [move[:2] for move in tandem_rules(3)(q)])
    assert list(SMALL.states) == states
    assert (SMALL.index(states[5]), SMALL.labels) == (5, ("in", "out", "lost"))
    close(SMALL.matrix.toarray(), generator)


def test_rules_may_yield_their_moves_or_map_them():
    def yielding(k):
        yield 1 - k, np.float32(0.5)
        yield [1 - k, 1.5, None]

    assert qc.CTMC.from_rules(0, yielding) == qc.CTMC([[-2, 2], [2, -2]])
    assert qc.CTMC.from_rules(0, lambda k: {1 - k: 2}) == qc.CTMC([[-2, 2], [2, -2]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_any_form_of_matrix_gives_the_same_chain_and_is_left_alone():
    dense = np.array([[-3, 3, 0], [0, -1, 1], [2, 0, -2]])
    wide = np.array([1, 0, 1, 2, 2, 1, 0, 2], np.int64), np.array([0, 4, 6, 8], np.int64)
    untidy = sparse.csr_array(([5.0, -3, -2, 0, 1, -1, 2, -2], *wide))
    formats = [sparse.coo_array(dense).asformat(f) for f in ("csc", "dia", "lil", "dok", "bsr")]
    for form in (np.matrix(dense), np.asfortranarray(dense), untidy, *formats):
        assert qc.CTMC(form) == qc.CTMC(dense.tolist())
    assert untidy.nnz == 8


@pytest.mark.parametrize("chain", [SMALL, RUIN, qc.CTMC([[-1, 1], [0, 0]]), qc.DTMC([[1]])])
def test_a_chain_pickles(chain):
    twin = pickle.loads(pickle.dumps(chain))
    assert (twin, hash(twin)) == (chain, hash(chain))
    assert b"qbdcore." not in pickle.dumps(chain)


def test_the_tandem_has_the_values_of_its_enumerated_chain():
    passage = TANDEM.passage_time((0, 0), lambda q: sum(q) >= 12)
    stay = TANDEM.stay(lambda q: q[1] > 0)
    close(TANDEM.rate("lost"), 0.001348214485165777, 1e-9)
    found = passage.mean(), passage.var(), passage.sf(50), stay.mean(), stay.var(), stay.sf(4)
    expected = 68.847809863139, 3152.705697187158, 0.5190078217523704
    close(found, [*expected, 4.96192347372647, 239.91701224156577, 0.20934374939089018], 1e-9)
    assert sparse.issparse(stay.generator)


def test_classes_and_periods_are_found():
    successors = [[1, 3, 6], [2], [1], [4], [5], [3], [6, 7], [7]]
    chain = qc.DTMC([np.isin(range(8), row) / len(row) for row in successors])
    assert chain.communicating_classes() == [[0], [1, 2], [3, 4, 5], [6], [7]]
    assert chain.periods() == [0, 2, 3, 1, 1]
    assert chain.closed_classes() == [[1, 2], [3, 4, 5], [7]]
    close(chain.stationary_distributions()[1], np.isin(range(8), [3, 4, 5]) / 3)
    close(chain.absorption_probabilities(initial={0: 0.75, 2: 0.25}), [0.5, 0.25, 0.25])
    with pytest.raises(qc.ModelError, match=r"3 closed classes.*\[1, 2\], \[3, 4, 5\], \[7\]"):
        chain.stationary()


def test_a_gambler_almost_never_wins():
    assert RUIN.closed_classes() == [[0], [500]]
    close(RUIN.absorption_probabilities(3), [1, (3**3 - 1) / (3**500 - 1)])
    close(RUIN.passage_time(3, {0, 500}).mean(), 3 / 0.5)


def test_the_embedded_chain_weights_each_state_by_its_rate_of_leaving():
    flows = SMALL.stationary() * -SMALL.matrix.diagonal()
    close(SMALL.embedded().stationary(), flows / flows.sum())
    close(SMALL.embedded().rate("out"), SMALL.rate("out") / flows.sum())
    close(qc.CTMC([[-2, 2], [0, 0]]).embedded().matrix.toarray(), [[0, 1], [0, 1]])


def test_the_uniformised_chain_keeps_the_events_that_change_nothing():
    close(SMALL.uniformised(4).matrix.toarray(), np.eye(16) + SMALL.matrix.toarray() / 4)
    close(SMALL.uniformised().rate("lost"), SMALL.rate("lost") / 3)


@pytest.mark.parametrize("height", [80, 1000])
def test_a_rare_target_keeps_the_digits_of_its_moments(height):
    climb = birth_death(1200, 0.5).passage_time(0, height)
    close(climb.mean(), float(2 ** (height + 2) - 2 * height - 4))
    close(climb.scv(), 1)


def test_a_rare_target_is_hit_as_if_by_a_poisson_stream():
    climb = birth_death(100, 0.5).passage_time(0, 80)
    close(climb.sf([2.0**82, 2.0**90]), np.exp([-1, -256]))


def test_a_rare_target_in_two_dimensions_matches_its_one_dimension():
    def rules(q):
        moves = [((q[0] + 1, q[1]), 0.25 * (q[0] < 45)), ((q[0] - 1, q[1]), 1.0 * (q[0] > 0))]
        return [*moves, ((q[0], (q[1] + 1) % 50), 3)]

    climb = qc.CTMC.from_rules((0, 0), rules).passage_time((0, 0), lambda q: q[0] == 40)
    inverse = exact_m_matrix(np.eye(40, k=1) / 4 + np.eye(40, k=-1), np.eye(40)[-1] / 4) ** -1
    close([climb.mean(), climb.moment(2)], [float(k * sum((inverse**k)[0, :])) for k in (1, 2)])


def test_a_start_in_the_target_takes_no_time():
    assert SMALL.passage_time((0, 0), [(0, 0), (1, 1)]).cdf(0) == 1
    assert RUIN.passage_time(3, 3).pmf(0) == 1


def test_times_in_discrete_time_count_steps():
    chain = qc.DTMC.from_rules(0, lambda k: [((k + 1) % 300, 0.25, "move"), (k, 0.75, "rest")])
    exact, values = stats.nbinom(250, 0.25, loc=250), np.array([250, 700, 1000, 3000])
    passage = chain.passage_time(0, 250)
    for name in ("pmf", "cdf", "sf"):
        close(getattr(passage, name)(values), getattr(exact, name)(values))
    close([passage.mean(), passage.var(), passage.ppf(0.9)], [1000, 3000, exact.ppf(0.9)])
    close(chain.stay(range(10)).mean(), 40)
    close(chain.time_to_event(0, "rest").pmf([1, 3]), [0.75, 0.75 / 16])


def test_an_event_that_changes_nothing_still_ends_a_wait():
    chain = qc.CTMC.from_rules(0, lambda k: [(1, 2, "lost" if k else "in"), (0, 3 * k)])
    close(chain.time_to_event(0, "lost").mean(), (2 + 2 + 3) / 2**2)


def test_the_arrivals_of_a_chain_are_the_stream_that_they_were_made_from():
    def rules(state):
        phase, count = state
        return [
            ((1 - phase, count), [0.5, 1][phase]),
            ((phase, (count + 1) % 400), [0.5, 3][phase], "in"),
        ]

    stream = qc.CTMC.from_rules((0, 0), rules).stream("in")
    assert sparse.issparse(stream.D0)
    found = stream.rate, stream.interarrival.var(), stream.autocorrelation(2)
    close(found, [4 / 3, 1.0089285714285712, 0.04063572331587497])


def test_a_stream_of_a_chain_feeds_a_queue():
    chain = qc.CTMC.from_rules(0, lambda k: [((k + 1) % 3, 0.5, "tick")])
    queue = qc.Queue(arrivals=chain.stream("tick"), service=qc.Exponential(rate=1))
    close(queue.solve().sojourn.sf(2), math.exp(-1))


def test_gaps_between_rare_events_have_the_mean_that_their_rate_implies():
    chain = qc.CTMC.from_rules(0, lambda k: [(min(k + 1, 300), 0.5, k == 300), (k - 1, k > 0)])
    close(chain.stream(True).interarrival.mean(), float(2 * (mp.mpf(2) ** 301 - 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("qc.CTMC([[-1, 2], [1, -2]])", "transpose"),
        ("qc.CTMC(sparse.eye_array(3))", "use DTMC"),
        ("qc.DTMC([[-1, 1], [1, -1]])", "use CTMC"),
        ("qc.DTMC([[-1, 2], [0, 1]])", r"matrix\[0, 0\] is -1"),
        ("qc.CTMC([[1, -1], [0, 0]])", r"matrix\[0, 1\] is -1"),
        ("qc.CTMC(sparse.csr_array([[np.nan, 0], [0, 0]]))", r"matrix\[0, 0\] is nan"),
        ("qc.CTMC(sparse.csr_array((2, 3)))", "square"),
        (
            "qc.CTMC.from_rules(0, lambda k: [(k + 1, 1 - k)] if k < 1 else [(0, -2)])",
            "state 1.*-2",
        ),
        ("qc.CTMC.from_rules(0, lambda k: [(1, 'fast')])", "state 0.*'fast'"),
        ("qc.CTMC.from_rules(0, lambda k: [([1], 1)])", r"state 0.*\[1\].*hashable"),
        ("qc.CTMC.from_rules([0], lambda k: [])", r"start is \[0\]"),
        ("qc.CTMC.from_rules(0, lambda k: None)", "must return a list"),
        ("qc.CTMC.from_rules(0, lambda k: (1, 2.0))", "must return a list"),
        ("qc.CTMC.from_rules(0, [])", "function"),
        ("qc.DTMC.from_rules(0, lambda k: [(1 - k, 0.5)])", "state 0.*sum to 0.5"),
        ("SMALL.rate('lots')", "unknown label 'lots'.*'lost'"),
        ("SMALL.index((9, 9))", r"\(9, 9\) is not a state"),
        ("SMALL.passage_time((0, 0), lambda q: False)", "cannot be reached"),
        ("RUIN.passage_time(0, 500)", "cannot be reached from state 0"),
        ("SMALL.stay(lambda q: True)", "never enters"),
        ("SMALL.uniformised(2)", "at least 3"),
        ("SMALL.transient(-1, (0, 0))", "t is -1"),
        ("SMALL.transient(1)", "either start"),
        ("SMALL.transient(1, initial=[1, 0])", "initial has 2 entries"),
        ("SMALL.transient(1, initial=np.ones(16))", "sum of initial is 16"),
        ("SMALL.transient(1, (0, 0), tol=1e-18)", "tol is 1e-18"),
        ("SMALL.expected_reward(lambda q: np.inf, 1, (0, 0))", r"inf in state \(0, 0\)"),
        ("RUIN.transient(1.5, 3)", "whole number of steps"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)


def test_rules_without_an_end_are_stopped():
    with pytest.raises(qc.TooLargeError, match="max_states from 1,000"):
        qc.CTMC.from_rules(0, lambda k: [(k + 1, 1)], max_states=1000)


def test_an_error_inside_the_rules_names_its_state():
    with pytest.raises(ZeroDivisionError, match="state 3"):
        qc.CTMC.from_rules(0, lambda k: [(k + 1, 1 / (3 - k))])
