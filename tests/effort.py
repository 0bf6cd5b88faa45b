"""How many cases the seeded property tests draw: QBDCORE_LONG_TESTS=1 asks for many."""

import os

LONG = os.environ.get("QBDCORE_LONG_TESTS") == "1"


def cases(quick):
    """The seeds of a property test."""
    return range(quick * 25 if LONG else quick)
