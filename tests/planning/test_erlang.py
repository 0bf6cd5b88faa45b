import mpmath as mp
import numpy as np
import pytest
from oracles import close

import qbdcore as qc


@pytest.mark.parametrize(
    ("agents", "erlangs"), [(0.5, 2), (12.5, 10), (3.5, 5000), (9000.5, 14_000), (10_000, 9500)]
)
def test_erlang_b_continues_to_any_number_of_agents(agents, erlangs):
    a = mp.mpf(erlangs)
    expected = a**agents * mp.exp(-a) / mp.gammainc(agents + 1, a)
    close(qc.erlang_b(agents, erlangs), float(expected), 1e-10)


@pytest.mark.parametrize("patience", [None, 0.7])
def test_the_formulas_agree_with_the_chain_at_whole_numbers(patience):
    agents = [11, 14]
    found = qc.erlang_a(agents, 5, 2, patience) if patience else qc.erlang_c(agents, 5, 2)
    for i, servers in enumerate(agents):
        chain = qc.Queue(
            arrivals=qc.Poisson(5),
            service=qc.Exponential(mean=2),
            servers=servers,
            patience=patience and qc.Exponential(mean=patience),
        ).solve("level_reduction")
        close(found.service_level(0.2)[i], chain.service_level(0.2), 1e-10)
        close(found.average_speed_of_answer[i], chain.served_wait.mean(), 1e-10)
        close(found.occupancy[i], chain.utilization, 1e-10)
        close(found.delay_probability[i], chain.delay_probability, 1e-10)


def test_erlang_a_for_half_an_agent_more_has_palms_closed_form():
    x, y, loss = 12.5 * 2, 13 * 2, qc.erlang_b(12.5, 13)
    line = float(mp.hyp1f1(1, x + 1, y))
    delayed = line * loss / (1 + (line - 1) * loss)
    found = qc.erlang_a(12.5, 13, 1, 2)
    close(found.abandonment_probability, delayed * (x / y / line + 1 - x / y), 1e-10)


def test_an_interval_without_calls_is_answered_at_once():
    for found in (qc.erlang_c([1, 2], 0, 1), qc.erlang_a([1, 2], 0, 1, 1)):
        np.testing.assert_array_equal(found.service_level(0), 1)


def test_too_few_agents_are_named():
    with pytest.raises(qc.UnstableError, match=r"agents\[1\] is 9.5, for 10 erlangs"):
        qc.erlang_c([11, 9.5], 5, 2)
    with pytest.raises(qc.ModelError, match="handle_time is -1"):
        qc.erlang_a(1, 1, -1, 1)
