from qbdcore._types import Floats, Indices

def offered_waits(
    times: Floats,
    durations: Floats,
    patience: Floats,
    starts: Floats,
    servers: Indices,
    free: Floats,
    winner: Indices,
    waits: Floats,
) -> None:
    """Fill `waits` with the time until a server is free for each of the ascending `times`.

    There are `servers[k]` from `starts[k]` on. `patience` is empty if nobody gives up. The tree
    has two entries for each server: `free` comes full of infinity, and `winner` of ones.
    """

def sample_gaps(totals: Floats, phase: int, random: int, gaps: Floats) -> None:
    """Fill `gaps` from a MAP that starts in `phase`, with `random` as the seed.

    `totals` has the running totals along each row of [D0 D1], without the diagonal of D0.
    """
