import math

import numpy as np
import pytest
from oracles import close
from scipy import stats

import qbdcore as qc


def trials_until(successes, chance):
    steps = (1 - chance) * np.eye(successes) + chance * np.eye(successes, k=1)
    return qc.DiscretePhaseType(np.eye(successes)[0], steps)


@pytest.mark.parametrize("successes", [1, 4, 40])
def test_trials_until_some_successes_are_negative_binomial(successes):
    count, exact = trials_until(successes, 0.25), stats.nbinom(successes, 0.25, loc=successes)
    values = np.array([2000, -3, 0, 1, 2.5, 4, 41, 160, 41])
    for name in ("pmf", "cdf", "sf"):
        close(getattr(count, name)(values), getattr(exact, name)(values))
    levels = [1e-12, 0.3, 0.6, 1 - 1e-9]
    assert (count.ppf(levels) == exact.ppf(levels)).all()
    assert (count.isf(levels) == exact.isf(levels)).all()
    close(
        [count.mean(), count.std(), count.moment(4)], [exact.mean(), exact.std(), exact.moment(4)]
    )


def test_a_tail_that_is_a_trillion_steps_long_keeps_its_digits():
    chance = 2.0**-40
    count = trials_until(1, chance)
    close(count.sf(1e14), math.exp(1e14 * math.log1p(-chance)))
    close(count.cdf(3), -math.expm1(3 * math.log1p(-chance)))
    assert count.ppf(0.5) == math.ceil(math.log(0.5) / math.log1p(-chance))


def test_the_quantile_of_a_value_is_that_value():
    count, values = trials_until(3, 0.3), np.arange(3, 25)
    assert (count.ppf(count.cdf(values)) == values).all()
    assert (count.isf(count.sf(values)) == values).all()


def test_the_last_quantile_is_the_end_of_the_support():
    assert trials_until(3, 1.0).ppf(1) == 3
    assert trials_until(3, 0.5).ppf(1) == np.inf
    assert trials_until(3, 0.5).cdf(np.inf) == 1


def test_what_the_initial_vector_lacks_is_mass_at_zero():
    close(qc.DiscretePhaseType([0.25], [[0.5]]).pmf([0, 1, 2]), [0.75, 0.125, 0.0625])


@pytest.mark.parametrize(
    ("transitions", "message"),
    [([[1.0]], "never ends"), ([[1.5]], "sums to 1.5, above 1"), ([[-0.5]], "is -0.5")],
)
def test_bad_transitions_are_named(transitions, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.DiscretePhaseType([1], transitions)
