"""Inputs that are easily misread without a word: stored zeros, wide integers, labels and masks."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from reference import pot_value

import otexact
from otexact.sklearn import LinearOTEmbedding, WassersteinFeatures, WassersteinKNeighborsTransformer
from otexact.torch import WassersteinLoss, pair_minibatch

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BANDED = scipy.sparse.diags([[0.0] * 4, [1.0] * 3, [1.0] * 3], [0, 1, -1])
EQUAL = np.full(4, 0.25)


@pytest.mark.parametrize(
    "cost",
    [
        lambda M: otexact.solve(M).value,
        lambda M: otexact.solve_batch([M, M]).value.sum(),
        lambda M: otexact.pairwise_wasserstein([EQUAL], [EQUAL], ground=M).item(),
        lambda M: WassersteinLoss(M)(EQUAL, EQUAL),
        lambda M: otexact.verify(otexact.solve(1 - np.eye(4)), M).gap,
        lambda M: otexact.more_for_less([], [], M).value,
    ],
)
@pytest.mark.parametrize("kind", [scipy.sparse.dia_matrix, scipy.sparse.dia_array])
def test_zeros_on_a_stored_diagonal_are_arcs(cost, kind):
    assert cost(kind(BANDED)) == 0


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "bsr"])
def test_stored_zeros_in_the_other_formats(form):
    M = scipy.sparse.coo_array(([0, 0, 0, 5], ([0, 1, 2, 0], [0, 1, 2, 1]))).asformat(form)
    assert otexact.solve(M).value == 0


def test_diagonals_that_reach_outside_the_matrix():
    M = scipy.sparse.dia_array(([[7, 0, 0, 7, 7], [3, 3, 7, 7, 7]], [1, 0]), shape=(2, 3))
    assert otexact.emd2([1, 2], [1, 1, 1], M) == 6


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.bool_])
def test_duplicate_entries_add_up_beyond_their_type(dtype):
    entries = np.full(3, 100).astype(dtype)
    assert otexact.solve(scipy.sparse.coo_array((entries, ([0] * 3, [0] * 3)))).value == 3 * int(
        entries[0]
    )


T = 1_700_000_000_000_000_000 + np.arange(10)
WIDE_FORMS = {
    "int64": lambda t: t,
    "negative": lambda t: t - 3 * T[0],
    "uint64": lambda t: t.astype(np.uint64) + np.uint64(2**63),
    "list": lambda t: t.tolist(),
    "object": lambda t: t.astype(object),
    "pandas": lambda t: pd.Series(t) if t.ndim == 1 else pd.DataFrame(t),
    "tensor": torch.tensor,
    "long double": lambda t: t.astype(np.longdouble if np.finfo(np.longdouble).nmant > 60 else int),
}
PLANE = np.c_[T, T[::-1]]
SHIFTED_BY_100 = {
    "wasserstein_1d": lambda f: otexact.wasserstein_1d(f(T), f(T + 100)),
    "its batch": lambda f: otexact.wasserstein_1d(f(PLANE // [1, 7]), f(PLANE // [1, 7] + 100))[1],
    "emd2_1d": lambda f: otexact.emd2_1d(f(T), f(T + 100), metric="cityblock"),
    "dist": lambda f: otexact.dist(f(PLANE), f(PLANE + [60, 80]), "euclidean")[3, 3],
    "chebyshev": lambda f: otexact.dist(f(PLANE), f(PLANE + 100), "chebyshev")[3, 3],
    "solve_sample": lambda f: otexact.solve_sample(f(PLANE), f(PLANE + [60, 80])).value ** 0.5,
    "lazy": lambda f: otexact.emd2_lazy(f(PLANE), f(PLANE + [60, 80]))[0] ** 0.5,
    "batch": lambda f: otexact.solve_sample_batch([f(PLANE)], [f(PLANE + [0, 10])]).value[0],
    "pairwise": lambda f: otexact.pairwise_wasserstein([f(PLANE), f(PLANE + [0, 100])])[0, 1],
}


@pytest.mark.parametrize("form", WIDE_FORMS.values(), ids=WIDE_FORMS)
@pytest.mark.parametrize("call", SHIFTED_BY_100.values(), ids=SHIFTED_BY_100)
def test_timestamps_keep_their_digits(call, form):
    assert float(call(form)) == pytest.approx(100, rel=1e-13)


def test_timestamps_in_torch_and_scikit_learn():
    x = torch.tensor(PLANE)
    assert WassersteinLoss(root=True)(x, x + torch.tensor([60, 80])).item() == pytest.approx(100)
    assert torch.equal(pair_minibatch(x, x.flip(0))[1], x)
    clouds = [PLANE + [0, shift] for shift in (120, 0, 50, 7)]
    search = WassersteinKNeighborsTransformer(n_neighbors=2).fit(clouds[:3])
    distances, indices = search.kneighbors(clouds[3:])
    assert indices.tolist() == [[1, 2]] and distances[0] == pytest.approx([7, 43])


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no type here holds both")
def test_integers_beside_floats():
    frame = pd.DataFrame({"time": T, "height": 0.5})
    assert otexact.solve_sample(frame, frame.assign(time=T + 10)).value == pytest.approx(100)
    big = 2**60
    M = [[big + 1, big, np.inf], [big, big + 1, big + 1], [big + 1, big + 1, big]]
    assert otexact.solve(M).permutation.tolist() == [1, 0, 2]


def test_integers_against_floats():
    assert otexact.wasserstein_1d([2**60 + 3], np.array([2.0**60])) == 3


@pytest.mark.parametrize("offset", [2**60, -(2**60)])
@pytest.mark.parametrize(
    "form", [np.asarray, np.ndarray.tolist, torch.tensor, scipy.sparse.coo_array]
)
@pytest.mark.parametrize("n", [2, 400])
def test_a_common_offset_of_the_costs(offset, form, n):
    M = form(offset + 1 - np.eye(n, dtype=int)[::-1])
    result = otexact.solve(M)
    assert result.permutation.tolist() == list(range(n))[::-1]
    assert float(result.value) == pytest.approx(offset) == result.lower_bound
    assert otexact.verify(result, M)
    assert otexact.solve_batch([M])[0].permutation.tolist() == list(range(n))[::-1]
    assert not otexact.solve(M, maximize=True).plan[0, -1]
    assert float(otexact.solve(M, mass=0.5).value) == pytest.approx(offset / 2)


def test_an_offset_in_a_stack_and_in_a_ground():
    M = 2**60 + np.eye(2, dtype=int)
    assert otexact.solve_batch(np.stack((M, M[::-1]))).plan[:, 0, 0].tolist() == [0, 0.5]
    assert otexact.pairwise_wasserstein(np.eye(2), ground=M) == pytest.approx(
        np.full((2, 2), 2**30)
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: otexact.wasserstein_1d([0, T[1]], [5, T[2]]),
        lambda: otexact.wasserstein_1d([10**30 + 1], [10**30]),
        lambda: otexact.emd2([], [], [[0, T[1]], [T[2], T[3]]]),
        lambda: otexact.dist(PLANE, metric="cosine"),
        lambda: otexact.solve_sample(PLANE, PLANE, metric=lambda p, q: abs(p - q).sum()),
        lambda: otexact.pairwise_wasserstein([PLANE, PLANE * 1.0]),
        lambda: LinearOTEmbedding(n_points=2).fit([PLANE]),
        lambda: otexact.solve_graph([[0, T[1]], [T[2], 0]], [1, 0], [0, 1]),
    ],
)
def test_digits_that_are_still_lost_are_warned_of(call):
    with pytest.warns(UserWarning, match="last digits are lost"):
        call()


PLACES = pd.DataFrame([[1.0, 5], [2, 7], [4, 6]], list("pqr"), ["lat", "lon"])
SWAPPED = PLACES[["lon", "lat"]]
COST = pd.DataFrame(np.arange(9.0).reshape(3, 3) ** 2, list("pqr"), list("pqr"))
MASS = pd.Series([0.5, 0.3, 0.2], list("rqp"))
ROWS = pd.DataFrame([MASS, MASS])


def bare(x):
    return [bare(item) for item in x] if isinstance(x, list) else x.to_numpy()


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        (lambda x, y: otexact.solve_sample(x, y).value, (PLACES, SWAPPED)),
        (lambda x, y: otexact.emd2_lazy(x, y)[0], (PLACES, SWAPPED)),
        (otexact.dist, (PLACES, SWAPPED)),
        (lambda x, w: otexact.dist(x, w=w), (PLACES, SWAPPED.iloc[0])),
        (lambda x, y: otexact.wasserstein_1d(x, y, return_plans=True)[0], (PLACES, SWAPPED)),
        (lambda x, y: otexact.solve_grid(x, y).value, (PLACES, SWAPPED)),
        (lambda x, y: otexact.solve_sample_batch(x, y).value, ([PLACES], [SWAPPED])),
        (otexact.pairwise_wasserstein, (PLACES, SWAPPED)),
        (otexact.pairwise_wasserstein, ([PLACES, SWAPPED],)),
        (lambda a, M: otexact.emd(a, [], M), (MASS, COST)),
        (lambda b, M: otexact.solve(M, None, b).value, (MASS, COST)),
        (lambda b, M: otexact.emd2([], b, M), (ROWS.T, COST)),
        (lambda a, M: otexact.solve_batch(M, a=a).value, (ROWS, COST)),
        (lambda a, M: otexact.solve_batch(M, a=a).value, ([MASS], [COST])),
        (lambda a, x: otexact.solve_sample(x, x, a).value, (MASS, PLACES)),
        (lambda a, x: otexact.emd2_1d(x, [0], a), (MASS, PLACES["lat"])),
        (lambda a, x: otexact.wasserstein_1d(x, [0], a), (MASS, PLACES["lat"])),
        (lambda X, M: otexact.pairwise_wasserstein(X, ground=M), (ROWS, COST)),
        (lambda X, M: WassersteinFeatures(M).fit_transform(X), (ROWS, COST)),
    ],
)
def test_reordered_labels_are_matched_by_position_with_a_warning(call, arguments):
    with pytest.warns(UserWarning, match=r"different orders: \[.*'(lon|r)'") as caught:
        answer = call(*arguments)
    assert caught[0].filename == __file__ or "sklearn" in caught[0].filename
    np.testing.assert_array_equal(answer, call(*map(bare, arguments)))


def test_labels_that_agree_or_are_unrelated_draw_no_warning():
    with warnings.catch_warnings(action="error"):
        otexact.solve_sample(PLACES, PLACES[::-1], MASS[::-1], MASS)
        otexact.solve_sample(PLACES, SWAPPED.rename(columns=str.upper))
        assert otexact.emd2(MASS[::-1], [], COST) == pytest.approx(pot_value(MASS[::-1], [], COST))


MASKED = np.ma.array([[1.0, 2], [3, 4]], mask=[[0, 1], [0, 0]])


@pytest.mark.parametrize(
    "call",
    [
        lambda: otexact.pairwise_wasserstein(list(MASKED)),
        lambda: otexact.pairwise_wasserstein([MASKED, MASKED]),
        lambda: otexact.pairwise_wasserstein([(MASKED.data, MASKED[0])]),
        lambda: otexact.pairwise_wasserstein([MASKED], ground=otexact.GridCost((2, 2))),
        lambda: otexact.emd([], [], list(MASKED)),
        lambda: otexact.solve_batch([list(MASKED)]),
        lambda: otexact.solve_batch(np.eye(2), a=list(MASKED)),
        lambda: otexact.solve_sample(tuple(MASKED), MASKED.data),
        lambda: otexact.solve_sample(MASKED.data, MASKED.data).barycentric_map(MASKED),
        lambda: otexact.wasserstein_1d(list(MASKED), MASKED.data),
        lambda: WassersteinLoss()([MASKED], [MASKED.data]),
        lambda: WassersteinFeatures().fit(MASKED),
        lambda: WassersteinFeatures().fit(list(MASKED)),
    ],
)
def test_masked_entries_are_refused_wherever_they_lie(call):
    with pytest.raises(otexact.InvalidInputError, match="masked entries"):
        call()


def test_column_weights():
    a, M = np.arange(1, 6)[:, None] / 15, np.arange(25.0).reshape(5, 5) ** 2
    assert otexact.emd2(a, a[::-1], M) == pytest.approx([pot_value(a[:, 0], a[::-1, 0], M)])
    with pytest.raises(otexact.InvalidInputError, match="flatten"):
        otexact.emd(a, a, M)


def test_a_time_limit_is_named():
    with pytest.warns(UserWarning, match="numItermax reached.*time_limit") as caught:
        result = otexact.solve(np.random.default_rng(0).random((50, 50)), time_limit=0)
    assert str(caught[0].message).startswith(result.status) and "time" not in result.status


def test_an_oversized_image_names_its_pixels():
    image = np.broadcast_to(1.0, (20000, 20000))
    with pytest.raises(otexact.InvalidInputError, match="A has 400000000 pixels"):
        otexact.solve_grid(image, image)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y, **p: (
            otexact.solve_sample_batch(x[None], y[None], metric="euclidean", **p).value
        ),
        lambda x, y, **p: otexact.dist(x, y, "cityblock", **p),
        lambda x, y, **p: otexact.emd2_1d(x, y, metric="euclidean", **p),
    ],
)
def test_a_p_that_is_ignored_is_warned_of(call):
    x, y = np.array([[0.0]]), np.array([[2.0]])
    with warnings.catch_warnings(action="error"):
        assert call(x, y) == 2
        assert call(x, y, p=1) == 2
    for p in (2, 3):
        with pytest.warns(UserWarning, match=f"p={p} is ignored"):
            assert call(x, y, p=p) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda z: WassersteinLoss()(z, z.real),
        lambda z: WassersteinLoss()([z.real], [z]),
        lambda z: WassersteinLoss()(z.real, z.real, z[0]),
        lambda z: WassersteinLoss(z)(z.real, z.real),
        lambda z: WassersteinLoss(z.real)(z, z.real),
        lambda z: pair_minibatch(z.real, z),
    ],
)
def test_complex_tensors_are_refused(call):
    with pytest.raises(otexact.InvalidInputError, match="real numbers"):
        call(torch.full((2, 2), 0.5 + 1j))


@pytest.mark.parametrize(
    "call",
    [otexact.wasserstein_1d, otexact.emd2_1d, otexact.solve_sample, otexact.solve_gromov_sample],
)
@pytest.mark.parametrize("size", [2**26 + 1, 2**33])
def test_too_many_points_are_refused_before_anything_is_allocated(call, size):
    points = np.broadcast_to(0.0, size)
    tracemalloc.start()
    with pytest.raises(otexact.InvalidInputError, match="limit"):
        call(points, points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_a_vectorizers_rows_are_weights(kind):
    Z, cost = kind([[1, 1, 0], [0, 1, 1]]), otexact.PointCost([0, 1, 3], "euclidean")
    assert otexact.emd2(Z[[0]], Z[[1]], cost) == otexact.solve(cost, Z[0], Z[1]).value == 3
    assert otexact.emd2([1], kind([[1, 1]]), [[5]]) == [5, 5]


HUGE = np.array([[1, 1.7], [1.7, 1.7]]) * 1e308


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: otexact.emd2([2, 2], [2, 2], HUGE), "M"),
        (lambda: WassersteinLoss(HUGE)(np.full(2, 2), np.full(2, 2)), "ground"),
        (lambda: otexact.wasserstein_1d([0, 1], [0, 1], [2, -1]), "u_weights"),
        (lambda: WassersteinLoss(np.eye(2))(np.ones(2), -np.ones(2)), "target"),
        (lambda: otexact.solve_grid([1, 1], [1, 2]), "A and B"),
    ],
)
def test_an_error_names_the_argument_as_the_user_knows_it(call, name):
    with pytest.raises(otexact.InvalidInputError, match=f"^(item 0: )?{name}[: ]"):
        call()
