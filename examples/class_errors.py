"""The errors of MultiClassQueue's approximation against simulation, in per cent, class by class.

It compiles class_errors.c, and takes about a minute.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import qbdcore as qc

CUSTOMERS = 8_000_000
DISCIPLINES = ["fcfs", "priority", "preemptive"]
# Servers, load, mean services, their stages, and rates of giving up. The classes share the load.
CASES = [
    (50, 0.9, (0.5, 1, 2), 1, None),
    (50, 0.9, (2, 1, 0.5), 1, None),
    (10, 0.85, (0.2, 1, 3), 1, None),
    (10, 0.85, (3, 1, 0.2), 1, None),
    (20, 0.9, (1, 2, 1), 3, None),
    (100, 0.95, (1, 0.25, 1.5), 1, None),
    (30, 0.8, (1.5, 3, 1), 2, None),
    (50, 1.0, (0.5, 1, 2), 1, (1, 0.5, 0.25)),
    (20, 1.0, (2, 1, 0.5), 2, (0.5, 1, 2)),
]


def simulated(program, discipline, servers, load, means, stages, quitting):
    words = [CUSTOMERS, servers, DISCIPLINES.index(discipline)]
    for mean, rate in zip(means, quitting or (0, 0, 0), strict=True):
        words += [servers * load / 3 / mean, mean, stages, rate]
    output = subprocess.check_output([program, *map(str, words)], text=True)
    return np.loadtxt(output.splitlines())


def approximated(discipline, servers, load, means, stages, quitting):
    solution = qc.MultiClassQueue(
        arrivals=[qc.Poisson(servers * load / 3 / mean) for mean in means],
        services=[qc.Erlang(stages, mean=mean) for mean in means],
        patience=quitting and [qc.Exponential(rate=rate) for rate in quitting],
        servers=servers,
        discipline=discipline,
    ).solve("approximation")
    return np.array([[x.wait.mean(), x.wait.ppf(0.95), x.mean_sojourn] for x in solution.classes])


def errors(found, expected):
    """A wait under a thousandth of the sojourn is too rare to be simulated well."""
    pairs = zip(found.T, expected.T, strict=True)
    is_seen = expected[:, 0] > 1e-3 * expected[:, 2]
    return [
        " ".join(
            f"{100 * (x / y - 1):+4.0f}" if y and seen else "   -"
            for x, y, seen in zip(*pair, is_seen, strict=True)
        )
        for pair in pairs
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/simulate", Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O2", source, "-lm", "-o", program], check=True)
        print("mean wait | 95th percentile | mean sojourn")
        for case in ((discipline, *each) for discipline in DISCIPLINES for each in CASES):
            print(*errors(approximated(*case), simulated(program, *case)), case, sep=" | ")
