import matplotlib.pyplot as plt
import numpy as np
import pytest

import otexact
from otexact import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plan_draws_each_arc(rng):
    x = rng.normal(size=(12, 2))
    lines = plot.plan(otexact.solve_sample(x, x + (5, 0))).collections[0].get_segments()
    np.testing.assert_allclose([end - start for start, end in lines], [(5, 0)] * 12, atol=1e-12)


def test_an_images_first_axis_runs_down_the_page():
    A = np.zeros((9, 9))
    A[1:3, 1:4] = 1
    result = otexact.solve_grid(A, np.roll(A, 4, axis=0))
    ax = plot.displacement(result)
    assert (
        ax.yaxis_inverted() and set(ax.collections[0].U) == {0} and set(ax.collections[0].V) == {4}
    )
    np.testing.assert_allclose(
        plot.interpolation(result)[2].images[0].get_array(), np.roll(A, 2, axis=0)
    )


def test_only_the_plane_can_be_drawn(rng):
    with pytest.raises(otexact.InvalidInputError, match="2 dimensions"):
        plot.interpolation(otexact.solve_sample(*rng.normal(size=(2, 5, 3))))
