"""Three ways to share arrivals between a slow server and one that is four times as fast.

Shortest delay is the best at each of these loads. Shortest queue sends half of a light load to the
slow server, and is then worse than the best random split, which needs no view of the queues at all.
"""

import math

import qbdcore as qc

RATES = 1.0, 4.0
LOADS = 0.1, 0.3, 0.5, 0.7, 0.9, 0.99


def routed(arrival_rate, routing):
    model = qc.ParallelQueues(arrival_rate=arrival_rate, service_rates=RATES, routing=routing)
    return model.solve().sojourn


def split_at_random(arrival_rate):
    """The split with the least mean: spare capacities in the ratio of the rates' square roots."""
    roots = [math.sqrt(rate) for rate in RATES]
    slow_spare = (sum(RATES) - arrival_rate) * roots[0] / sum(roots)
    to_slow = max(RATES[0] - slow_spare, 0)
    shares, sojourns = [], []
    for arrivals, rate in zip((to_slow, arrival_rate - to_slow), RATES, strict=True):
        if arrivals:
            queue = qc.Queue(arrivals=qc.Poisson(arrivals), service=qc.Exponential(rate=rate))
            shares.append(arrivals / arrival_rate)
            sojourns.append(queue.solve().sojourn)
    return qc.mixture(shares, sojourns)


print("The sojourn's mean and its 99th percentile\n")
print(f"load{'shortest delay':>20}{'shortest queue':>20}{'best random split':>20}")
for load in LOADS:
    rate = load * sum(RATES)
    found = routed(rate, "shortest_delay"), routed(rate, "shortest_queue"), split_at_random(rate)
    print(f"{load:<4}" + "".join(f"{x.mean():12.3f}{x.ppf(0.99):8.2f}" for x in found))
