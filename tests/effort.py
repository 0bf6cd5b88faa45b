"""How many cases the seeded property tests draw: QBDCORE_LONG_TESTS=1 asks for many."""

import os

LONG = os.environ.get("QBDCORE_LONG_TESTS") == "1"


def cases(quick):
    """The seeds of a property test."""
    return range(quick * 25 if LONG else quick)


def load_and_unit(random):
    """A load from 1e-6 to 1 - 1e-9, a unit of time, and the error that rounding then explains."""
    light, heavy = 10 ** random.uniform(-6, 0), 1 - 10 ** random.uniform(-9, -0.1)
    load = light if random.random() < 0.4 else heavy
    return load, 10 ** random.uniform(-12, 12), 1e-10 + 1e-14 / (1 - load)
