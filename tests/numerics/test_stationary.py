import numpy as np
import pytest
from oracles import close

from qbdcore._numerics.perron import spectral_radius
from qbdcore._numerics.stationary import stationary_distributions


@pytest.mark.parametrize("direction", [1, -1])
def test_probabilities_may_span_more_than_the_range_of_doubles(direction):
    rates = 1e-3 * np.eye(200, k=direction) + np.eye(200, k=-direction)
    (found,) = stationary_distributions(rates)
    close(found[::direction][:90], 0.999 * 1e-3 ** np.arange(90))


def test_each_closed_class_has_a_distribution_of_its_own():
    rates = np.array([[0, 0, 3, 0], [0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0.0]])
    close(stationary_distributions(rates), [[0.25, 0, 0.75, 0], [0, 1, 0, 0]])


def test_the_spectral_radius_of_a_lopsided_matrix_keeps_its_digits():
    matrix = np.eye(60, k=1) + 1e-4 * np.eye(60, k=-1)
    close(spectral_radius(matrix), 2e-2 * np.cos(np.pi / 61))
