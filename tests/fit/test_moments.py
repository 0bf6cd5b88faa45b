import pytest
from oracles import close

import qbdcore as qc


@pytest.mark.parametrize(
    ("scv", "phases"),
    [
        *[(0.001, 1000), (0.249001, 5), (0.25, 4), (1 / 3, 3), (1 / 49, 49), (0.5 + 1e-12, 2)],
        *[(0.5 - 1e-12, 3), (1 - 1e-12, 2), (1, 1), (1 + 1e-12, 2), (25, 2), (1e14, 2)],
    ],
)
def test_both_moments_are_met_in_the_fewest_phases(scv, phases):
    fitted = qc.fit.moments(mean=3.0, scv=scv)
    close([fitted.mean(), fitted.scv()], [3, scv], 1e-10)
    assert (fitted.phases, fitted.cdf(0)) == (phases, 0)


def test_impossible_moments_are_refused():
    with pytest.raises(qc.ModelError, match="scv is 0"):
        qc.fit.moments(mean=1, scv=0)
    with pytest.raises(qc.TooLargeError, match="scv of 1e-15"):
        qc.fit.moments(mean=1, scv=1e-15)
