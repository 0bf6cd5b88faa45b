"""Streams and services that several tests of queues share."""

import numpy as np

import qbdcore as qc

ONE = qc.Exponential(rate=1)
BURSTY = qc.MMPP([[-0.5, 0.5], [1.0, -1.0]], [0.5, 3.0])
BATCHES = qc.BMAP(
    [[-2, 0.5], [0.25, -1]],
    [[[0.5, 0.25], [0, 0.5]], np.zeros((2, 2)), [[0, 0.75], [0.25, 0]]],
)
CYCLIC = qc.PhaseType([0.5, 0.5], [[-4, 2], [1, -2]])
SOMETIMES_INSTANT = qc.PhaseType([0.5, 0.125], [[-2, 1], [0, -1]])
