import numpy as np
import pytest
from reference import assert_optimal, pixel_cost, pixels, pot_value
from scipy.spatial.distance import cdist

import otexact
from otexact import GridCost


def image(rng, shape, empty=0.0):
    values = rng.random(shape) * (rng.random(shape) >= empty)
    return values / values.sum()


@pytest.mark.parametrize("shape", [(1,), (701,), (1, 40), (23, 29), (3, 211), (7, 9, 11)])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "euclidean"])
@pytest.mark.parametrize("method", ["auto", "iio"])
def test_any_shape_and_spacing(shape, metric, method, rng):
    (A, B), spacing = (
        (image(rng, shape, 0.2 * (shape[-1] > 1)) for _ in "AB"),
        (0.3, 1.7, 1.0)[: len(shape)],
    )
    result = otexact.solve_grid(A, B, metric, spacing=spacing, method=method)
    assert_optimal(result, pixel_cost(shape, metric, spacing), A, B)
    assert otexact.verify(result, GridCost(shape, metric, spacing), A, B).ok


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_two_resolutions_cover_one_area(metric, rng):
    A, B = image(rng, (32, 32)), image(rng, (16, 24))
    M = cdist(pixels(A.shape) + 0.5, (pixels(B.shape) + 0.5) * (2, 4 / 3), metric)
    assert_optimal(otexact.solve_grid(A, B, metric), M, A, B)


@pytest.mark.parametrize("side", [5, 40])
@pytest.mark.parametrize("shift", [(0, 0), (1, 0), (150, 160)])
def test_a_shifted_patch_on_an_empty_ground(side, shift, rng):
    A = np.zeros((200, 210), np.uint8)
    A[:side, :side] = rng.integers(1, 256, (side, side))
    B = np.roll(A, shift, (0, 1))
    result = otexact.solve_grid(A, B)
    assert result.value == A.sum(dtype=int) * np.dot(shift, shift)
    assert otexact.verify(result, GridCost(A.shape), A, B).ok
    np.testing.assert_allclose(result.barycentric_map()[A > 0], np.argwhere(A) + shift)
    if shift[0] != 1:
        np.testing.assert_allclose(
            result.interpolate_image(0.5), np.roll(A, np.array(shift) // 2, (0, 1))
        )


def test_unequal_totals_ask_for_normalize(rng):
    A, B = rng.integers(0, 256, (2, 20, 20), dtype=np.uint8)
    with pytest.raises(otexact.InvalidInputError, match="normalize=True"):
        otexact.solve_grid(A, B)
    expected = pot_value(A.ravel() / A.sum(), B.ravel() / B.sum(), pixel_cost((20, 20)))
    assert otexact.solve_grid(A, B, normalize=True).value == pytest.approx(expected)


def test_a_grid_cost_goes_wherever_a_matrix_does(rng):
    grid, M, (A, B) = GridCost((24, 25)), pixel_cost((24, 25)), (image(rng, (24, 25)) for _ in "AB")
    value = pot_value(A.ravel(), B.ravel(), M)
    assert (otexact.emd(A.ravel(), B, grid) * M).sum() == pytest.approx(value)
    assert otexact.emd2(A, B, grid) == pytest.approx(value)
    assert otexact.solve_batch(grid, a=A, b=np.stack((B, A))).value == pytest.approx([value, 0])
    for options in ({"mass": 0.9}, {"maximize": True}, {"warm_start": otexact.solve(grid, B, A)}):
        assert otexact.verify(otexact.solve(grid, A, B, **options), M, A.ravel(), B.ravel()).ok


@pytest.mark.parametrize(
    "arguments",
    [
        ((0, 3),),
        ((2, 2, 2, 2),),
        ((2.5,),),
        (3, "cosine"),
        (3, "euclidean", 0),
        ((3, 3), "cityblock", (1,)),
    ],
)
def test_bad_grids(arguments):
    with pytest.raises(otexact.InvalidInputError):
        GridCost(*arguments)
