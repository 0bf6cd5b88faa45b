import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import close

import qbdcore as qc

MM1 = qc.Queue(arrivals=qc.Poisson(0.5), service=qc.Exponential(rate=1))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_count_is_bars_of_its_probabilities(ax):
    assert qc.plot.distribution(MM1.solve().customers, ax=ax) is ax
    close([bar.get_height() for bar in ax.patches], 0.5 ** np.arange(1, 11))


def test_a_duration_is_its_density_with_the_mass_at_zero_named(ax):
    t, density = qc.plot.distribution(MM1.solve().wait, ax=ax).lines[0].get_data()
    close(density, np.exp(-t / 2) / 4)
    assert ax.get_legend_handles_labels()[1] == ["50% at zero"]


def test_a_tail_is_on_a_log_scale(ax):
    t, tail = qc.plot.tail(MM1.solve().sojourn, down_to=1e-30, ax=ax).lines[0].get_data()
    close([*tail, tail[-1]], [*np.exp(-t / 2), 1e-30], 1e-9)
    assert ax.get_yscale() == "log"


def test_a_heat_map_sums_over_the_other_axes(ax):
    masses = np.arange(1, 25).reshape(2, 3, 4) / 300
    image = qc.plot.joint(masses, axes=(2, 0), ax=ax).images[0]
    close(image.get_array().data, masses.sum(axis=1))


def test_a_mean_is_followed_over_time(ax):
    lossy = qc.Queue(arrivals=qc.Poisson(1), service=MM1.service, capacity=1)
    t, mean = qc.plot.over_time(lossy, [0.5, 1, 2], ax=ax).lines[0].get_data()
    close(mean, (1 - np.exp(-2 * t)) / 2)


def test_a_sweep_has_a_line_for_each_other_parameter(ax):
    table = qc.sweep(MM1, {"arrivals.rate": [0.4, 0.2], "servers": [1, 2]}, ["utilization"])
    close(
        [line.get_ydata() for line in qc.plot.sweep(table, ax=ax).lines], [[0.2, 0.4], [0.1, 0.2]]
    )
    assert ax.get_legend_handles_labels()[1] == ["servers = 1", "servers = 2"]


def test_a_stream_is_set_against_its_gaps(ax):
    data, fit = qc.plot.fit(qc.Poisson(0.5), [0, 1, 4], ax=ax).lines
    close(data.get_ydata(), np.full(300, 0.5))
    close(fit.get_ydata(), np.exp(-fit.get_xdata() / 2))


def test_a_number_is_no_distribution(ax):
    with pytest.raises(qc.ModelError, match="only a distribution"):
        qc.plot.tail(0.5, ax=ax)
