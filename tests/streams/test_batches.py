import numpy as np
import pytest
from oracles import close

import qbdcore as qc


def test_gaps_within_a_batch_are_zero():
    stream = qc.BatchPoisson([0.5, 0.25, 0.125, 0])
    close([stream.rate, stream.interarrival.mean()], [1.375, 1 / 1.375])
    close(stream.interarrival.cdf(0), 1 - 0.875 / 1.375)


def test_pairs_alternate_a_gap_and_none():
    # Means 1 and 0: a variance of 1/4 between them, of 3/4 in all.
    close(qc.BatchPoisson([0, 1]).autocorrelation([0, 1, 2, 7]), [1, -1 / 3, 1 / 3, -1 / 3])


def test_batches_of_one_are_a_map():
    stream = qc.BMAP([[-1, 0.5], [1, -4]], [np.diag([0.5, 3])])
    close(stream.autocorrelation(2), 0.04063572331587497)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("qc.BMAP([[-1]], [[[0.5]], [[0.25]]])", "sums to -0.25"),
        ("qc.BMAP([[-1]], [[1]])", r"batches\[0\]"),
        ("qc.BMAP([[-1]], [])", "list of matrices"),
        ("qc.BatchPoisson([0, 0])", "no arrivals"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)
