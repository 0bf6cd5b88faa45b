import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from oracles import close, exact_m_matrix
from scipy import sparse, special, stats

import qbdcore as qc

INITIAL, GENERATOR = [0.5, 0.5, 0], [[-4, 2, 1], [0, -3, 2], [1, 0, -5]]
GENERAL = qc.PhaseType(INITIAL, GENERATOR)
WITH_ATOM = qc.PhaseType([0.25], [[-2]])


def test_a_general_distribution_has_the_values_of_its_enumerated_chain():
    found = GENERAL.mean(), GENERAL.var(), GENERAL.sf(2.0), GENERAL.ppf(0.99)
    close(found, [0.5754716981132074, 0.25266998932004275, 0.019893984964367072, 2.32639878599089])


@pytest.mark.parametrize("stages", [1, 2, 50, 400, 20_000])
def test_erlang_is_gamma_in_both_tails(stages):
    erlang, gamma = qc.Erlang(stages, rate=3.0), stats.gamma(stages, scale=1 / 3)
    levels = np.array([1e-250, 1e-60, 1e-9, 0.3])
    times = np.concatenate([gamma.ppf(levels), gamma.isf(levels)])
    for name in ("pdf", "cdf", "sf"):
        close(getattr(erlang, name)(times), getattr(gamma, name)(times), 2e-10)
    close(np.concatenate([erlang.ppf(levels), erlang.isf(levels)]), times)
    close([erlang.mean(), erlang.moment(3)], [gamma.mean(), gamma.moment(3)])
    close(erlang.scv(), 1 / stages)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_random_rates_twelve_orders_apart_agree_with_mpmath(seed, size):
    rng = np.random.default_rng(seed)
    # Powers of two, so that the diagonal holds each exit exactly.
    rates = 2.0 ** rng.integers(-20, 21, (size, size)) * (rng.random((size, size)) < 0.5)
    rates += np.eye(size, k=1) * 2.0 ** rng.integers(-20, 21)
    exits = 2.0 ** rng.integers(-20, 21, size) * (np.arange(size) >= rng.integers(size))
    duration = qc.PhaseType(np.eye(size)[0], rates - np.diag(rates.sum(axis=1) + exits))
    matrix = exact_m_matrix(rates, exits)
    close(duration.mean(), float(sum((matrix**-1)[0, :])))
    for level in (1e-8, 0.4):
        for time, side in ((duration.ppf(level), "cdf"), (duration.isf(level), "sf")):
            alive = mp.expm(-matrix * time)[0, :]
            exact = {"sf": sum(alive), "cdf": 1 - sum(alive), "pdf": mp.fdot(alive, exits)}
            close([getattr(duration, name)(time) for name in exact], [*map(float, exact.values())])
            close(float(exact[side]), level)


def test_a_fast_cycle_with_a_slow_leak_keeps_its_transform_and_far_tail():
    leak = 2.0**-20
    duration = qc.PhaseType([1, 0], [[-(2.0**20), 2.0**20], [2.0**20, -(2.0**20) - leak]])
    matrix = exact_m_matrix([[0, 2.0**20], [2.0**20, 0]], [0, leak])
    close(duration.sf(1e9), float(sum(mp.expm(-matrix * 1e9)[0, :])))
    for s in (1e-7, -1e-7, 1e-7 + 3e-7j, -1e-7 - 1j):
        close(duration.lst(s), complex(((matrix + s * mp.eye(2)) ** -1)[0, 1] * leak))


def test_nearly_equal_rates_lose_nothing():
    close(qc.HypoExponential([1, 1 + 1e-13, 1 + 2e-13]).sf(2), special.gammaincc(3, 2))


@pytest.mark.parametrize("unit", [1e-200, 1e-12, 1e12, 1e200])
def test_the_unit_of_time_does_not_matter(unit):
    scaled = qc.Erlang(3, mean=3 * unit)
    close(scaled.sf(2 * unit), special.gammaincc(3, 2))
    close([scaled.std(), scaled.ppf(0.9)], unit * np.array([3**0.5, special.gammaincinv(3, 0.9)]))


def test_mass_at_zero_is_in_the_cdf_but_not_the_density():
    close(WITH_ATOM.cdf([-1, 0, 1, np.inf]), [0, 0.75, 1 - 0.25 * math.exp(-2), 1])
    close(WITH_ATOM.sf([-np.inf, 0, 1e305]), [1, 0.25, 0])
    close(WITH_ATOM.pdf([-1, 0]), [0, 0.5])
    close(WITH_ATOM.ppf([0, 0.75, 0.875, 1]), [0, 0, math.log(2) / 2, np.inf])
    close(WITH_ATOM.lst([0, 2, np.inf]), [1, 0.875, 0.75])
    close([WITH_ATOM.moment(0), WITH_ATOM.var()], [1, 0.125 - 0.125**2])


def test_a_duration_can_be_always_zero():
    never = qc.PhaseType([0], [[-1]])
    assert [never.cdf(0), never.sf(0), never.ppf(1), never.mean(), never.std()] == [1, 0, 0, 0, 0]


def test_a_coxian_is_a_mixture_of_its_first_stages():
    times = np.array([0.01, 1, 30])
    expected = 0.25 * np.exp(-3 * times) + 0.75 * (3 * np.exp(-times) - np.exp(-3 * times)) / 2
    close(qc.Coxian([3, 1], [0.75]).sf(times), expected)


def test_a_phase_that_is_never_entered_does_not_bound_the_transform():
    close(qc.HyperExponential([1, 0], [5, 1]).lst(-2), 5 / 3)


def test_minima_maxima_and_mixtures_combine_the_distribution_functions():
    parts = GENERAL, WITH_ATOM, qc.Erlang(4, mean=1), WITH_ATOM
    times = np.array([0, 1e-6, 0.5, 40])
    cdfs, sfs = (np.array([getattr(p, name)(times) for p in parts]) for name in ("cdf", "sf"))
    close(qc.minimum(*parts).sf(times), sfs.prod(axis=0))
    close(qc.maximum(*parts).cdf(times), cdfs.prod(axis=0))
    close(qc.maximum(WITH_ATOM, WITH_ATOM).cdf(times), cdfs[1] ** 2)
    close(qc.mixture([0.1, 0.2, 0.3, 0.4], parts).sf(times), [0.1, 0.2, 0.3, 0.4] @ sfs)


def test_a_sum_multiplies_the_transforms():
    s = np.array([0.5, 2 + 3j])
    total = sum([WITH_ATOM, qc.Erlang(2, rate=3), WITH_ATOM])
    close(total.lst(s), (0.75 + 0.5 / (2 + s)) ** 2 * (3 / (3 + s)) ** 2)


def test_a_factor_stretches_time():
    one = qc.Exponential(rate=1)
    close([(one * 2).sf(2), (np.float64(2) * one).sf(2), (one / 0.5).sf(2)], math.exp(-1))


def test_random_durations_follow_the_distribution_and_the_seed():
    erlang = qc.Erlang(3, rate=2)
    sample = erlang.rvs(20_000, random_state=1)
    assert stats.kstest(sample, stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert (sample == erlang.rvs(20_000, np.random.default_rng(1))).all()
    assert erlang.rvs((2, 3)).shape == (2, 3)
    assert type(erlang.rvs()) is float


def test_a_number_gives_a_float_and_an_array_keeps_its_shape():
    assert type(GENERAL.sf(np.int32(1))) is float
    assert GENERAL.cdf(np.ones((2, 0, 3))).shape == (2, 0, 3)
    assert GENERAL.ppf([[0.1], [0.2]]).shape == (2, 1)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_any_form_of_array_gives_the_same_distribution():
    rows, columns = [0, 0, 0, 0, 1, 1, 1, 2, 2], [0, 1, 1, 2, 0, 1, 2, 0, 2]
    untidy = sparse.coo_array(([-4, 3, -1, 1, 0, -3, 2, 1, -5], (rows, columns)))
    strided = np.asfortranarray(np.repeat(GENERATOR, 2, axis=1))[:, ::2]
    for form in (np.matrix(GENERATOR), strided, untidy, sparse.lil_matrix(np.array(GENERATOR))):
        assert qc.PhaseType(np.matrix(INITIAL), form) == GENERAL
    assert sparse.issparse(qc.PhaseType(INITIAL, untidy).generator)


def test_a_large_sparse_chain_in_any_order_is_never_made_dense():
    size = 200_000
    order = np.random.default_rng(0).permutation(size)
    generator = (sparse.eye_array(size, k=1) - sparse.eye_array(size)).tocsr()[order][:, order]
    close(qc.PhaseType(1.0 * (order == 0), generator).mean(), size)


def test_rounding_in_a_row_is_not_an_exit():
    generator = [[-0.3, 0.1, 0.2], [0.7, -0.8, 0.1], [0.1, 0.2, -0.3]]
    with pytest.raises(qc.ModelError, match="never ends"):
        qc.PhaseType([1, 0, 0], generator)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("qc.PhaseType([1, 0], [[-1, 1], [1, -1]])", "never ends.*phase 0"),
        ("qc.PhaseType([1, 0], [[-1, 0], [3, -1.5]])", "row 1 of generator sums to 1.5"),
        ("qc.PhaseType([1, 0], [[-3, 0], [3, -1]])", "transpose"),
        ("qc.PhaseType([1, 0], [[-1, -2], [0, -1]])", r"generator\[0, 1\] is -2"),
        ("qc.PhaseType([1], [[np.nan]])", "is nan"),
        ("qc.PhaseType([1], [[-1, 0], [0, -1]])", "initial has 1 entries"),
        ("qc.PhaseType([1], [[-1, 0]])", "square"),
        ("qc.PhaseType([1, 0], [[-1, 0], [0]])", "equal length"),
        ("qc.PhaseType([0.7, 0.7], -np.eye(2))", "sums to 1.4"),
        ("qc.PhaseType([1], [[-1 + 1j]])", "real numbers"),
        ("qc.Exponential(rate=1, mean=1)", "both"),
        ("qc.Exponential()", "neither"),
        ("qc.Exponential(rate='2')", "rate is '2'"),
        ("qc.Exponential(mean=np.inf)", "finite"),
        ("qc.Erlang(2.5, mean=1)", "stages is 2.5"),
        ("qc.Erlang(True, mean=1)", "stages is True"),
        ("qc.HypoExponential([])", "one or more"),
        ("qc.HypoExponential([1, 0])", r"rates\[1\] is 0"),
        ("qc.HyperExponential([0.5, 0.4], [1, 2])", "sum of probabilities is 0.9"),
        ("qc.Coxian([1, 2], [0.5, 0.5])", "2 stages need 1"),
        ("qc.Coxian([1, 2], [1.5])", "is 1.5"),
        ("qc.mixture([1], [GENERAL, GENERAL])", "2 durations"),
        ("qc.minimum()", "one or more"),
        ("GENERAL + 2.0", "bare number"),
        ("GENERAL * 1e200 * 1e200", "scaled duration"),
        ("qc.minimum([GENERAL, GENERAL])", "Unpack"),
        ("GENERAL * -1", "is -1"),
        ("GENERAL.ppf(95)", "q is 95"),
        ("GENERAL.sf([1, np.nan])", r"x\[1\] is nan"),
        ("GENERAL.moment(-1)", "k is -1"),
        ("GENERAL.rvs(-1)", "size"),
        ("WITH_ATOM.lst(-2)", "infinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        eval(call)


def test_too_many_stages_are_refused():
    with pytest.raises(qc.TooLargeError, match="fewer stages"):
        qc.Erlang(10**15, mean=1)


def test_a_phase_that_is_never_entered_does_not_swamp_the_moments():
    duration = qc.HyperExponential([1, 0], [1, 1e-200])
    close([duration.moment(27), duration.std()], [float(math.factorial(27)), 1])


def test_the_variance_of_a_million_stages_does_not_cancel():
    close(qc.Erlang(10**6, mean=1).scv(), 1e-6, 1e-9)


def test_the_transform_at_the_ends_of_its_range():
    assert qc.Erlang(2000, rate=1).lst(-0.5) == np.inf
    assert qc.Exponential(rate=1).lst(complex(0, np.inf)) == 0
