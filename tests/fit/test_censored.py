import numpy as np
import pytest
from oracles import close
from scipy import stats

import qbdcore as qc
from qbdcore.fit._censored import kaplan_meier


def test_the_estimate_is_scipys_where_many_are_at_risk():
    true, limit = np.random.default_rng(0).gamma(2, 10, (2, 2000)).round()
    x, unfinished = np.minimum(true, limit), limit < true
    values, weights = kaplan_meier(x, unfinished)
    expected = stats.ecdf(stats.CensoredData.right_censored(x, unfinished)).sf.evaluate([3, 9, 15])
    close([weights[values > t].sum() / len(x) for t in (3, 9, 15)], expected)


def test_a_censored_erlang_is_recovered():
    random = np.random.default_rng(1)
    true, limit = random.gamma(3, 60, 10000), random.exponential(200, 10000)
    fitted = qc.fit.censored(np.minimum(true, limit), limit < true, phases=3)
    close([fitted.mean(), fitted.scv()], [180, 1 / 3], 0.05)


def test_a_fit_needs_some_durations_that_finished():
    with pytest.raises(qc.ModelError, match="no duration finished"):
        qc.fit.censored([1, 2], [True, True])
