import numpy as np
import pytest
from effort import cases
from oracles import close, erlang_c, marginal
from servers_oracle import Setup, check_balance

import qbdcore as qc


def queue(arrival_rate, setup_rate, servers, unit=1.0):
    return qc.SetupQueue(
        arrival_rate=arrival_rate * unit,
        service_rate=unit,
        setup_rate=setup_rate * unit,
        servers=servers,
    )


# In the last two, the two ratios of the product form are equal.
@pytest.mark.parametrize("rates", [(0.3, 2, 1), (2, 1.5, 5), (0.5, 0.5, 1), (2, 2, 4)])
def test_every_measure_is_that_of_the_enumerated_chain(rates):
    model = queue(*rates)
    solution, chain = model.solve(), Setup(model, qc.Poisson(model.arrival_rate), 110)
    chain.check(solution)
    for (present, on, _), share in chain.steady.items():
        if present < 12:
            close([solution.probability((present, on)), solution.joint[present, on]], share)
    on = marginal(chain.steady, lambda state: state[1])
    close(solution.servers_on.pmf(range(len(on))), on)
    starting = marginal(chain.steady, lambda state: int(state[1] < min(state[0], model.servers)))
    close(solution.servers_starting.pmf([0, 1]), starting)


@pytest.mark.parametrize("seed", cases(15))
def test_any_queue_is_in_balance_and_waits_one_setup_longer_than_mmc(seed):
    rng = np.random.default_rng(seed)
    servers, unit = int(rng.choice([1, 2, 4, 8])), 2.0 ** rng.integers(-40, 40)
    offered = servers * rng.choice([1e-6, 0.3, 0.95, 1 - 1e-9])
    model = queue(offered, 10 ** rng.uniform(-7, 7), servers, unit)
    solution, rate = model.solve(), model.arrival_rate
    check_balance(Setup(model, qc.Poisson(rate), 1000), solution, servers + 3)
    wait = erlang_c(servers, offered) / (servers - offered) / unit + 1 / model.setup_rate
    close([solution.wait.mean(), solution.waiting.mean() / rate], wait)
    close([solution.sojourn.mean(), solution.mean_sojourn], wait + 1 / unit)
    close(solution.servers_on.mean(), offered)


@pytest.mark.parametrize("servers", [1000, 4000])
def test_many_servers_do_not_overflow(servers):
    offered = servers - 20
    solution = queue(offered, 0.5, servers).solve()
    close(solution.waiting.mean(), offered * (erlang_c(servers, offered) / 20 + 2))
    close(solution.customers.mean(), solution.waiting.mean() + offered)


def test_the_counts_at_a_time_are_those_of_the_matrix_exponential():
    model = queue(3.5, 0.8, 3)
    customers, waiting = Setup(model, qc.Poisson(3.5), 60).at(2.0)
    later = model.transient(2.0)
    close(later.customers.pmf(range(12)), customers[:12], 1e-9)
    close(later.waiting.pmf(range(12)), waiting[:12], 1e-9)


def test_under_a_long_line_servers_start_as_a_poisson_stream():
    later = queue(4000, 20, 10_000, unit=1.0).transient(0.25)
    # The first start waits for the first arrival.
    close(later.servers_on.mean(), 20 * (0.25 - 1 / 4000), 1e-5)


def test_bad_input_is_named():
    with pytest.raises(
        qc.UnstableError, match="3 erlangs are offered to 3 servers. Use at least 4"
    ):
        queue(3, 1, 3).solve()
    with pytest.raises(qc.ModelError, match="setup_rate is 0.0, but must be above 0"):
        queue(1, 0, 3)
    with pytest.raises(qc.ModelError, match=r"must be a pair \(present, servers on\)"):
        queue(1, 1, 3).solve().probability(2)
    with pytest.raises(qc.TooLargeError):
        queue(1, 1, 10**13).solve()
