import itertools
import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from effort import cases
from oracles import close
from priority_oracle import enumerated, queue, random_queue

import qbdcore as qc


def working(part, machines, in_repair):
    """Selen's (4.28), in whole numbers."""
    empty = min(max(in_repair - part.stock, 0), machines * part.installed)
    ways = sum(
        math.comb(part.installed, own) * math.comb((machines - 1) * part.installed, empty - own)
        for own in range(min(part.installed - part.needed, empty) + 1)
    )
    return ways / math.comb(machines * part.installed, empty)


def availability_from(joint, machines, parts):
    for part in reversed(parts):
        joint = joint @ [working(part, machines, n) for n in range(joint.shape[-1])]
    return joint


def shop_of(parts):
    return queue([part.failure_rate for part in parts], [part.repair_rate for part in parts])


def random_fleet(rng, kinds, loads):
    shop, installed = random_queue(rng, kinds, loads, 1, 0.4), rng.integers(1, 7, kinds)
    failures = shop.arrival_rates * (rng.random(kinds) > 0.1)
    needed, stocks = rng.integers(1, installed + 1), rng.integers(0, 4, kinds)
    parts = list(map(qc.Part, failures, shop.service_rates, installed, needed, stocks))
    return qc.SpareParts(machines=rng.choice([1, 2, 5, 1000]), parts=parts)


def test_the_example_prints_selens_table():
    table = runpy.run_path(str(Path(__file__).parents[2] / "examples/spare_parts.py"))["table"]
    published = [9999, 9996, 9999, 9996, 9995, 9994, 9995, 9965, 9995, 9965, 9930, 9928]
    assert [round(availability * 1e4) for _, availability in table.values()] == published
    close(table[0.9, "MLH"][0], [1.3408, 10.7998, 1.6531], 2e-4)


@pytest.mark.parametrize("seed", cases(25))
def test_availability_is_the_mean_over_the_joint_distribution(seed):
    rng = np.random.default_rng(seed)
    fleet = random_fleet(rng, int(rng.integers(1, 5)), [1e-6, 0.2, 0.5])
    solution = fleet.solve()
    close(solution.availability, availability_from(solution.joint, fleet.machines, fleet.parts))


@pytest.mark.parametrize("stock", [0, 7])
@pytest.mark.parametrize("load", [0.5, 1 - 2**-30])
@pytest.mark.parametrize(("installed", "needed"), [(1, 1), (300, 1), (300, 140), (300, 300)])
def test_one_machine_works_while_a_geometric_count_is_small(installed, needed, load, stock):
    fleet = qc.SpareParts(machines=1, parts=[qc.Part(load, 1, installed, needed, stock)])
    close(
        fleet.solve().availability, -math.expm1((stock + installed - needed + 1) * math.log(load))
    )


def test_a_small_availability_keeps_its_digits():
    parts = [qc.Part(0.25, 1, 3, 2, 1), qc.Part(0.75 - 2**-30, 1, 2, 1, 2)]
    shop = shop_of(parts).solve()
    joint = np.reshape([shop.probability(state) for state in np.ndindex(14, 11)], (14, 11))
    found = qc.SpareParts(machines=4, parts=parts).solve(tol=1e-6).availability
    close(found, availability_from(joint, 4, parts), 1e-6)


def test_a_large_fleet_under_heavy_load_needs_only_short_series():
    parts = [qc.Part(0.3, 1, 2, 1), qc.Part(0.69, 1, 2, 1, 50)]
    solution = qc.SpareParts(machines=400, parts=parts).solve()
    close(solution.availability, availability_from(solution.joint, 400, parts))


def test_thirty_kinds_need_no_joint_array():
    # A lone machine without spares works only while the shop is empty.
    parts = [qc.Part(0.03 * rate, rate) for rate in range(1, 31)]
    close(qc.SpareParts(machines=1, parts=parts).solve().availability, 0.1)


def test_a_huge_fleet_lacks_one_machine_for_each_backorder():
    fleet = qc.SpareParts(machines=10**9, parts=[qc.Part(0.9, 1)])
    close(1 - fleet.solve(tol=1e-16).availability, 9e-9, 1e-6)


def test_availability_over_time_is_that_of_the_enumerated_chain():
    parts = [qc.Part(0.5, 1, 2, 1, 0), qc.Part(1.0, 1, 3, 3, 1)]
    start, later = qc.SpareParts(machines=3, parts=parts).transient([0, 2])
    assert start.availability == 1
    close(later.availability, availability_from(enumerated(shop_of(parts), (18, 22), 2), 3, parts))


@pytest.mark.parametrize("seed", cases(10))
def test_no_order_and_stocks_beat_the_best_plan(seed):
    rng = np.random.default_rng(seed)
    kinds, reorder = int(rng.integers(1, 4)), bool(rng.integers(4))
    fleet, prices = random_fleet(rng, kinds, [0.3, 0.6, 0.7]), rng.uniform(1, 3, kinds)
    budget, best = rng.uniform(0, 8), 0
    for order in itertools.permutations(range(kinds)) if reorder else [range(kinds)]:
        parts = [fleet.parts[k] for k in order]
        joint = shop_of(parts).solve(tol=1e-9).joint
        for stocks in np.ndindex((9,) * kinds):
            if 0 <= budget - prices[list(order)] @ stocks < 3 or not any(stocks):
                stocked = [
                    qc.Part(1, 1, p.installed, p.needed, n)
                    for p, n in zip(parts, stocks, strict=True)
                ]
                best = max(best, availability_from(joint, fleet.machines, stocked))
    plan = fleet.best_plan(budget, prices, reorder=reorder)
    assert plan.optimal
    close(plan.cost, prices @ plan.stocks)
    assert plan.cost <= budget
    assert [part.stock for part in plan.model.parts] == [plan.stocks[k] for k in plan.order]
    close(plan.availability, best, 2e-6)


def test_rounding_of_prices_costs_no_spare():
    fleet = qc.SpareParts(machines=1, parts=[qc.Part(0.5, 1)])
    assert fleet.best_plan(0.3, [0.1]).stocks == (3,)


def test_an_ample_budget_buys_only_what_helps():
    plan = qc.SpareParts(machines=1, parts=[qc.Part(0.5, 1), qc.Part(0, 1)]).best_plan(1e300)
    assert plan.optimal
    assert plan.stocks[1] == 0
    assert 1e-8 < 0.5 ** (plan.stocks[0] + 1) < 1e-6


def test_a_plan_for_many_kinds_beats_even_stocks_but_claims_no_proof():
    parts = [qc.Part(0.08 * rate, rate, stock=2) for rate in range(1, 10)]
    fleet = qc.SpareParts(machines=10, parts=parts)
    plan = fleet.best_plan(18)
    assert not plan.optimal
    assert plan.availability > fleet.solve().availability


PART = qc.Part(1, 2)
FLEET = qc.SpareParts(machines=2, parts=[PART])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: qc.Part(-1, 1), qc.ModelError, "failure_rate is -1"),
        (lambda: qc.Part(1, 0), qc.ModelError, "repair_rate is 0"),
        (lambda: qc.Part(1, 2, 2, 3), qc.ModelError, "needed is 3"),
        (lambda: qc.Part(1, 2, stock=0.5), qc.ModelError, "stock is 0.5"),
        (lambda: qc.SpareParts(machines=0, parts=[PART]), qc.ModelError, "machines is 0"),
        (lambda: qc.SpareParts(machines=1, parts=[]), qc.ModelError, "one or more Part"),
        (lambda: qc.SpareParts(machines=1, parts=[3]), qc.ModelError, r"parts\[0\] is 3"),
        (lambda: qc.SpareParts(machines=1, parts=[PART] * 2).solve(), qc.UnstableError, "repair"),
        (lambda: FLEET.best_plan(-1), qc.ModelError, "budget is -1"),
        (lambda: FLEET.best_plan(1, [1, 2]), qc.ModelError, "prices has 2"),
        (lambda: FLEET.best_plan(1, [0]), qc.ModelError, r"prices\[0\] is 0"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_fleets_print_and_their_answers_pickle():
    assert eval(repr(FLEET), {"SpareParts": qc.SpareParts, "Part": qc.Part}) == FLEET
    for answer in (FLEET.solve(), FLEET.transient(1), FLEET.best_plan(2)):
        assert pickle.loads(pickle.dumps(answer)).availability == answer.availability
