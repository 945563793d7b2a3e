"""The arguments that a release took through `**options`, which no signature shows."""

import numpy as np
import pytest

import otexact

X, Y = np.array([[0.0, 0], [1, 0]]), np.array([[1.0, 2], [0, 2]])
M, HALVES = otexact.dist(X, Y), np.full(2, 0.5)
SOLVE_OPTIONS = {
    "method": "auto",
    "max_iter": 1000,
    "time_limit": 600,
    "potentials_init": (np.zeros(2), np.zeros(2)),
    "warm_start": None,
    "maximize": False,
    "mass": "min",
    "progress": False,
    "n_threads": 2,
    "check_marginals": False,
}
METHOD_OPTIONS = [
    {"method": "simplex", "start": "north_west", "pivot": "row"},
    {"method": "mechanical", "variant": "A"},
    {"method": "additive", "delta": 1e-3},
]
POT_KEYWORDS = dict.fromkeys(
    [
        "reg",
        "c",
        "reg_type",
        "unbalanced",
        "unbalanced_type",
        "plan_init",
        "tol",
        "verbose",
        "grad",
        "batch_size",
        "rank",
        "scaling",
        "X_init",
        "random_state",
        "n_projections",
        "projections",
        "inner_iter",
        "inner_reg",
        "debias",
        "scaler",
    ]
)
#: Each gives the value 4.
WITH_POT_KEYWORDS = {
    "solve": lambda **k: otexact.solve(M=M, a=HALVES, b=HALVES, **k).value,
    "solve_sample": lambda **k: otexact.solve_sample(X_a=X, X_b=Y, lazy=True, p=2, **k).value,
    "solve_batch": lambda **k: otexact.solve_batch(M=[M], n_jobs=1, **k).value[0],
    "solve_sample_batch": lambda **k: otexact.solve_sample_batch(X_a=[X], X_b=[Y], **k).value[0],
}
SOLVERS = WITH_POT_KEYWORDS | {
    "emd": lambda **k: np.vdot(otexact.emd([], [], M, **k), M),
    "emd2": lambda **k: otexact.emd2([], [], M, **k),
    "emd2_lazy": lambda **k: otexact.emd2_lazy(X, Y, **k)[0],
    "solve_grid": lambda **k: otexact.solve_grid([1, 0], [0, 1], spacing=2, **k).value,
    "solve_graph": lambda **k: otexact.solve_graph([[0, 4], [4, 0]], [1, 0], [0, 1], **k).value,
    "pairwise_wasserstein": lambda **k: otexact.pairwise_wasserstein([X], [Y], **k)[0, 0] ** 2,
}


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_the_options_of_every_solve(solver):
    for options in [SOLVE_OPTIONS, dict.fromkeys(SOLVE_OPTIONS), *METHOD_OPTIONS]:
        assert solver(**options) == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("solver", WITH_POT_KEYWORDS.values(), ids=WITH_POT_KEYWORDS)
def test_pots_keywords(solver):
    assert solver(**POT_KEYWORDS) == 4


def test_pots_positions():
    assert otexact.solve(M, None, None, 0, None, "KL", 1, "TV", "iio", 1, 99).value == 2
    assert (
        otexact.solve_sample(X, Y, None, None, "euclidean", None, None, "KL", 0.5, "TV").value == 1
    )
    assert otexact.solve_batch([M], None, [[1, 0]], [[1, 0]], 99, 1e-5, "iio").value == [5]
    assert otexact.solve_sample_batch([X], [Y], None, [1, 0], [1, 0], "minkowski", 1).value == [3]


def test_the_options_of_gromov_wasserstein():
    C, options = 1 - np.eye(2), {"progress": False, "time_limit": 600, "n_threads": 2}
    assert otexact.gromov_wasserstein2(C, [[0]], verbose=False, **options) == 0.5
    assert otexact.fused_gromov_wasserstein2([[1], [3]], C, [[0]], **options) == 1.25
    assert otexact.solve_gromov(C, [[0]], **options).value == 0.5
