"""How far the approximations of `Queue` are from a simulation, over shapes, loads and sizes.

The argument is the number of customers to simulate for each queue. The manual uses 20 million.
"""

import heapq
import itertools
import math
import sys

import numpy as np
from scipy import stats

import qbdcore as qc

SHAPES = {
    "gamma, scv 0.1": stats.gamma(10),
    "lognormal, scv 0.28": stats.lognorm(0.5),
    "Weibull, scv 0.46": stats.weibull_min(1.5),
    "lognormal, scv 0.9": stats.lognorm(0.8),
    "lognormal, scv 1.7": stats.lognorm(1.0),
    "gamma, scv 3": stats.gamma(1 / 3),
    "lognormal, scv 4.4": stats.lognorm(1.3),
}
SERVERS = (5, 50, 500)
# The spare servers, in square roots of their number; and the mean patience, in mean services.
LOADS = ((0.5, None), (1.0, None), (0.0, 1.0), (-1.0, 1.0))


def simulated_waits(times, services, patiences, servers):
    free, waits = [0.0] * servers, []
    for time, service, patience in zip(times.data, services.data, patiences.data, strict=True):
        offered = max(free[0] - time, 0)
        if offered < patience:
            heapq.heapreplace(free, time + offered + service)
        waits.append(min(offered, patience))
    return np.array(waits)


def errors(service, servers, spare, patience, customers):
    """Relative: of the delay probability, the mean wait, and its 95th percentile."""
    mean, random = service.mean(), np.random.default_rng(1)
    rate = (servers - spare * math.sqrt(servers)) / mean
    solution = qc.Queue(
        arrivals=qc.Poisson(rate),
        service=service,
        servers=servers,
        patience=patience and qc.Exponential(mean=patience * mean),
    ).solve()
    waits = simulated_waits(
        random.exponential(1 / rate, customers).cumsum(),
        service.rvs(customers, random),
        random.exponential((patience or math.inf) * mean, customers),
        servers,
    )[customers // 50 :]
    found = solution.delay_probability, solution.wait.mean(), solution.wait.ppf(0.95)
    return np.divide(found, [np.mean(waits > 0), waits.mean(), np.quantile(waits, 0.95)]) - 1


def main(customers):
    print("| service | delay probability | mean wait | 95th percentile |\n|---|---|---|---|")
    for name, service in SHAPES.items():
        grid = itertools.product(SERVERS, LOADS)
        found = np.abs([errors(service, servers, *load, customers) for servers, load in grid])
        print(f"| {name} | {' | '.join(f'{x:.0%}' for x in found.max(axis=0))} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
