import numpy as np
import pytest
from oracles import close
from scipy import special, stats

import qbdcore as qc


def mm1(places, rate=0.5):
    def rules(n):
        yield min(n + 1, places), rate, "in" if n < places else "lost"
        yield max(n - 1, 0), float(n > 0), "out"
        yield n, 3.0, "tick"

    return qc.CTMC.from_rules(0, rules)


def test_a_stay_holds_the_move_that_ends_it_but_not_the_one_that_starts_it():
    chain, n = mm1(80), np.arange(1, 30)
    served = special.comb(2 * n - 2, n - 1) / n * 0.5 ** (n - 1) / 1.5 ** (2 * n - 1)
    close(chain.count_during("out", lambda k: k > 0).pmf(n), served)
    close(chain.count_during("in", lambda k: k > 0).pmf(n - 1), served)


def test_events_that_change_nothing_are_geometric_during_a_stay_in_one_state():
    ticks, n = mm1(3).count_during("tick", [0]), np.array([0, 5, 3000])
    close(ticks.sf(n), stats.geom.sf(n + 1, 1 / 7), 1e-10)
    close([ticks.mean(), ticks.var()], [6, 42])


def test_admissions_between_two_losses_have_the_values_of_their_enumerated_chain():
    count = mm1(3, 0.7).count_between("in", "lost")
    close([count.mean(), count.sf(10)], [6.384839650145773, 0.21994241088067493])


def test_a_count_with_a_largest_value_ends_there():
    chain = qc.DTMC.from_rules(0, lambda k: [((k + 1) % 4, 1, "step" if k else "lap")])
    close(chain.count_between("step", "lap").ppf([0.01, 1]), [3, 3])


def test_a_label_that_never_happens_in_the_stay_counts_zero():
    count = mm1(3).count_during("lost", [0, 1])
    close([count.pmf(0), count.mean(), count.sf(1e9), count.ppf(1)], [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("count_between('in', 'in')", "two labels"),
        ("count_between('in', 'lots')", "Did you mean 'lost'"),
        ("count_during('in', range(4))", "never enters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(f"mm1(3).{call}")
