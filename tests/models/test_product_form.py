import mpmath as mp
import numpy as np
import pytest
from effort import cases, load_and_unit
from oracles import close, marginal, steady_state

import qbdcore as qc

RATES = [2, 2.5, 1, 6, 3]


def test_the_published_example():
    solution = qc.ProductFormQueue(arrival_rate=1 / 3, service=qc.HypoExponential(RATES)).solve()
    close(solution.stage_ratios, [1, 0.84624, 2.4503, 0.41791, 0.87569], 1e-4)
    close(solution.first_level_rates, [4.1571, 4.5791, 1.2481, 6.9847], 1e-4)
    close([solution.reversed_rate, solution.empty_arrival_rate], [1.86339, 0.54643], 1e-4)
    assert not solution.accuracy.exact


@pytest.mark.parametrize(
    ("arrival_rate", "rates"), [(0.1, RATES), (0.4, [3, 3]), (0.3, [1]), (1e-7, [2, 1])]
)
def test_the_perturbed_tandem_has_the_product_form(arrival_rate, rates):
    model = qc.ProductFormQueue(arrival_rate=arrival_rate, service=qc.HypoExponential(rates))
    first, last = model.solve(), len(rates) - 1
    second_rate = 6 * first.reversed_rate

    def rules(state):
        n, stage, m = state
        more = min(m + 1, 18)
        yield (min(n + 1, 20), stage, m), arrival_rate if n else first.empty_arrival_rate
        yield (n, stage, m - 1), second_rate * (m > 0)
        if n and stage < last:
            yield (n, stage + 1, m), rates[stage] if n > 1 else first.first_level_rates[stage]
        elif n:
            yield (n - 1, 0, more), rates[stage]
        # The self-loops, where no departure leads in at the reversed rate.
        if stage or not n:
            yield (n, stage, more), first.reversed_rate - (n == 0) * first.empty_arrival_rate

    steady = steady_state((0, 0, 0), rules)
    tandem = first.tandem(qc.Exponential(rate=second_rate))
    for n, m in [(0, 0), (1, 2), (3, 1)]:
        exact = sum(p for state, p in steady.items() if state[::2] == (n, m))
        close(tandem.probability((n, m)), exact, 1e-9)
    close(
        marginal(steady, lambda state: state[0])[0],
        1 - arrival_rate * np.sum(1 / np.array(rates)),
        1e-9,
    )


def test_other_service_and_overload_are_refused():
    with pytest.raises(qc.ModelError, match="stages in a row"):
        qc.ProductFormQueue(arrival_rate=0.1, service=qc.Coxian([1, 2], [0.5]))
    with pytest.raises(qc.UnstableError, match="below 0.5"):
        qc.ProductFormQueue(arrival_rate=1, service=qc.Erlang(2, mean=2)).solve()


@pytest.mark.parametrize("seed", cases(8))
def test_two_stages_decay_as_their_queue_does_in_any_unit(seed):
    random = np.random.default_rng(seed)
    load, unit, rtol = load_and_unit(random)
    rates = np.array([1, random.choice([1, 1 + 1e-9, 10 ** random.uniform(-3, 3)])])
    arrival_rate = load / (1 / rates).sum()
    scaled, plain = (
        qc.ProductFormQueue(arrival_rate=arrival_rate / x, service=qc.HypoExponential(rates / x))
        for x in (unit, 1)
    )
    scaled, plain = scaled.solve(), plain.solve()
    close(scaled.reversed_rate * unit, plain.reversed_rate, rtol)
    close(scaled.customers.pmf([0, 1, 9]), plain.customers.pmf([0, 1, 9]), rtol)
    # Above the lowest levels it is the M/Hypo/1 queue, whose decay solves a quadratic.
    a, (b, c) = mp.mpf(arrival_rate), map(mp.mpf, rates)
    decay = 2 * a / (a + b + c - mp.sqrt((a + b + c) ** 2 - 4 * b * c))
    close(scaled.customers.pmf(31) / scaled.customers.pmf(30), float(decay), rtol)
