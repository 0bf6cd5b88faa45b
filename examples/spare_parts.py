"""A fleet's availability under each order of repair priority (Selen, table 4.1)."""

import itertools

import qbdcore as qc

FAILURE_RATES, SPEEDS = (1 / 300, 2 / 300, 3 / 300), (3, 2, 1)


def row(load, priorities):
    """Each part's mean number in repair, and the availability if that many are stocked."""
    scale = sum(rate / speed for rate, speed in zip(FAILURE_RATES, SPEEDS, strict=True)) / load
    order = [priorities.index(letter) for letter in "HML"]
    shop = qc.PriorityQueue(
        arrival_rates=[FAILURE_RATES[k] for k in order],
        service_rates=[SPEEDS[k] * scale for k in order],
    )
    means = [each.customers.mean() for each in shop.solve().classes]
    parts = [
        qc.Part(failure_rate, repair_rate, installed=4, needed=2, stock=int(mean))
        for failure_rate, repair_rate, mean in zip(
            shop.arrival_rates, shop.service_rates, means, strict=True
        )
    ]
    fleet = qc.SpareParts(machines=100, parts=parts).solve(tol=1e-6)
    return [means[order.index(k)] for k in range(3)], fleet.availability


table = {
    (load, "".join(priorities)): row(load, priorities)
    for load in (0.9, 0.95)
    for priorities in itertools.permutations("HML")
}
print("load  priorities   mean number in repair   availability")
for (load, priorities), (means, availability) in table.items():
    numbers = "".join(f"{mean:9.4f}" for mean in means)
    print(f"{load:4.2f}  {' '.join(priorities):7}{numbers}{availability:15.4f}")
