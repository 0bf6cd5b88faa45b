import mpmath as mp
import numpy as np
import pytest
from oracles import close

import qbdcore as qc

BURSTY = qc.MMPP([[-0.5, 0.5], [1.0, -1.0]], [0.5, 3.0])


def test_a_bursty_stream_has_the_values_of_its_enumerated_chain():
    gap = BURSTY.interarrival
    close([BURSTY.rate, gap.var(), gap.sf(1)], [4 / 3, 1.0089285714285712, 0.23896229198986205])
    close(BURSTY.autocorrelation(2), 0.04063572331587497)


def test_the_correlation_of_two_phases_decays_geometrically_into_the_far_tail():
    ratio = float(mp.det(BURSTY.D1.tolist()) / mp.det(BURSTY.D0.tolist()))
    lags = np.array([1, 3, 50, 400])
    close(BURSTY.autocorrelation(lags), 0.04063572331587497 * ratio ** (lags - 2.0), 1e-10)


def test_gaps_that_alternate_are_correlated_at_every_lag():
    stream = qc.MAP([[-4, 0], [0, -0.5]], [[0, 4], [0.5, 0]])
    between, within = ((2 - 0.25) / 2) ** 2, (2**2 + 0.25**2) / 2
    share = between / (between + within)
    close(stream.autocorrelation([0, 1, 2, 1001]), [1, -share, share, -share])


def test_an_interrupted_stream_has_the_known_rate_and_variability():
    stream = qc.IPP(rate=6, on_rate=1, off_rate=2)
    close([stream.rate, stream.interarrival.scv()], [2, 1 + 2 * 6 * 2 / 3**2])
    assert stream.autocorrelation(1) == 0


def test_a_renewal_stream_keeps_its_gaps():
    stream = qc.Renewal(qc.Erlang(3, mean=0.5))
    close(stream.rate, 2)
    close(qc.MAP(stream.D0, stream.D1).interarrival.scv(), 1 / 3)
    assert qc.Renewal(qc.Exponential(rate=2)) == qc.Poisson(2)


def test_phases_that_are_left_for_good_do_not_count():
    close(qc.MMPP([[0, 0], [1, -1]], [2, 100]).rate, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("qc.Poisson(np.nan)", "rate is nan"),
        ("qc.Poisson(0)", "above 0"),
        ("qc.MAP([[-1]], [[2]])", r"row 0 of D0 \+ D1 sums to 1"),
        ("qc.MAP([[2]], [[-2]])", r"D1\[0, 0\] is -2"),
        ("qc.MAP([[-1]], np.eye(2))", r"D1 has shape \(2, 2\)"),
        ("qc.MMPP([[-1, 2], [1, -2]], [1, 1])", "transpose"),
        ("qc.MMPP([[-1, 1], [1, -1]], [1])", "rates has 1"),
        ("qc.MMPP([[-1, 1], [0, 0]], [1, 0])", "no arrivals"),
        ("qc.MMPP(np.zeros((2, 2)), [1, 2])", "never lead to each other"),
        ("qc.IPP(1, 1, -1)", "off_rate is -1"),
        ("qc.Renewal(2.0)", "bare number"),
        ("qc.Renewal(qc.PhaseType([0], [[-1]]))", "every gap is 0"),
        ("BURSTY.autocorrelation(1.5)", "lag is 1.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)
