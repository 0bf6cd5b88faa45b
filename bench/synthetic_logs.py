"""Made-up logs of many kinds, each a function of a random generator: times and durations."""

import numpy as np


def poisson(random, rates, length):
    """At each of the rates in turn, for so long each."""
    lengths = np.broadcast_to(length, len(rates))
    counts = random.poisson(rates * lengths)
    starts = np.cumsum(lengths) - lengths
    return np.sort(starts.repeat(counts) + lengths.repeat(counts) * random.random(counts.sum()))


def lognormal(random, count, mean, sigma):
    return mean * random.lognormal(-(sigma**2) / 2, sigma, count)


def wave(count, cycles, swing):
    return 1 + swing * np.sin(np.linspace(0, 2 * np.pi * cycles, count))


def steady(random):
    times = random.exponential(1, 30_000).cumsum()
    return times, random.exponential(8, len(times))


def constant_work(random):
    times = random.exponential(1, 30_000).cumsum()
    return times, np.full(len(times), 150.0)


def bursts(random):
    times = poisson(random, np.resize([0.5, 6], 1200), random.exponential(np.resize([40, 5], 1200)))
    return times, lognormal(random, len(times), 3, 0.8)


def long_work_in_bursts(random):
    lengths = random.exponential(np.resize([40, 10], 1000))
    times = poisson(random, np.resize([0.7, 2.5], 1000), lengths)
    is_busy = np.searchsorted(lengths.cumsum(), times) % 2
    return times, random.exponential(2 + 5 * is_busy)


def batches(random):
    starts = random.exponential(5, 4000).cumsum()
    times = starts.repeat(random.geometric(0.2, len(starts)))
    return times + random.exponential(0.01, len(times)), lognormal(random, len(times), 6, 0.6)


def growing_work(random):
    times = random.exponential(1, 20_000).cumsum()
    return times, random.gamma(2, np.linspace(4, 8, len(times)))


def hundreds_of_servers(random):
    times = poisson(random, 30 * wave(200, 2, 0.25), 10)
    return times, lognormal(random, len(times), 10, 0.7) * wave(len(times), 5, 0.1)


def whole_seconds(random):
    times = poisson(random, 8 * np.exp(np.cumsum(random.normal(0, 0.04, 200))), 20)
    return np.floor(times), lognormal(random, len(times), 0.8, 1)


def whole_days(random):
    times = poisson(random, 12 * wave(1095, 3, 0.2) * np.resize([1.1] * 5 + [0.75] * 2, 1095), 1)
    return np.floor(times), np.ceil(lognormal(random, len(times), 6, 0.9))


def heavy_tails(random):
    times = poisson(random, random.gamma(2, 0.5, 400), 50)
    return times, lognormal(random, len(times), 40, 2)


def heavy_tailed_spells(random):
    times = poisson(random, np.resize([0.1, 3], 800), 5 * (1 + random.pareto(1.3, 800)))
    return times, random.exponential(5, len(times))


LOGS = (
    steady,
    constant_work,
    bursts,
    long_work_in_bursts,
    batches,
    growing_work,
    hundreds_of_servers,
    whole_seconds,
    whole_days,
    heavy_tails,
    heavy_tailed_spells,
)
