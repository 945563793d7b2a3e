"""Threads, forks, interrupts, memory, and the kernel cache."""

import multiprocessing
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from reference import planar, pot_value, weights

import otexact


def solve_seed(seed):
    n = (20, 400)[seed % 2]
    return otexact.emd2(*weights(n, seed=seed), planar(n, seed=seed))


def test_many_threads_agree():
    expected = [solve_seed(seed) for seed in range(16)]
    assert expected[3] == pytest.approx(pot_value(*weights(400, seed=3), planar(400, seed=3)))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve_seed, range(16))) == expected


def test_threads_that_share_their_inputs_agree(rng):
    """On free-threaded Python, they run the Python between the kernels at the same time too."""
    (x, y), (a, b) = rng.normal(size=(2, 400, 30)), weights(400, empty=0.1)
    grid, points = otexact.GridCost((20, 20)), otexact.PointCost(x, "euclidean")
    M, rows = otexact.dist(x, y), rng.random((4, 400))
    calls = [
        lambda: otexact.solve(M, a, b, unbalanced=30.0).value,
        lambda: otexact.solve(grid, a, b, mass=0.9).value,
        lambda: otexact.solve(points, a, b).value,
        lambda: otexact.solve_sample(x, y, a, b, lazy=True, n_threads=2).log["route"],
        lambda: otexact.solve_sample(x[:, :2], y[:, :2], lazy=True).value,
        lambda: otexact.solve_batch(M.reshape(-1, 20, 20), n_jobs=2).value.sum(),
        lambda: otexact.pairwise_wasserstein(rows, ground=grid, n_jobs=2).sum(),
        lambda: otexact.linear_sum_assignment(M[:300])[1].tolist(),
    ]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda call: call(), [call for call in calls for _ in range(8)]))
    assert together == [alone for call in calls for alone in [call()] * 8]


@pytest.mark.needs("fork")
def test_forks_agree():
    expected = [solve_seed(seed) for seed in range(16)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(solve_seed, range(16)).get(200) == expected


@pytest.mark.needs("signals")
@pytest.mark.parametrize(
    "call",
    [
        "otexact.solve_grid(A, B, normalize=True)",
        "otexact.solve_batch(otexact.GridCost(A.shape), a=[A] * 4, b=A.T, n_jobs=2)",
    ],
)
def test_ctrl_c_stops_a_solve_and_leaves_the_solver_usable(start_python, call):
    script = f"""
        import signal, numpy as np, otexact
        signal.signal(signal.SIGINT, signal.default_int_handler)
        A, B = np.random.default_rng(0).random((2, 40, 40)) + np.arange(40) * [[[1]], [[0]]]
        before = {call}.value
        small = A, B
        A, B = np.random.default_rng(0).random((2, 1500, 1500)) + np.arange(1500) * [[[1]], [[0]]]
        print("solving", flush=True)
        try:
            {call}
        except KeyboardInterrupt:
            A, B = small
            print("stopped", np.array_equal({call}.value, before))
    """
    with start_python(script) as process:
        assert process.stdout.readline() == "solving\n"
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=200)[0] == "stopped True\n"


@pytest.mark.slow
@pytest.mark.needs("/proc")
def test_memory_stays_flat_over_100000_solves(run_python):
    script = """
        import numpy as np, otexact
        M, a = np.random.default_rng(0).random((6, 6)), np.arange(1, 7) / 21
        def resident_after(solves):
            for k in range(solves):
                otexact.emd(a, a[::-1], M, method="iio" if k % 50 == 0 else "auto")
            return int(open("/proc/self/statm").read().split()[1]) * 4096
        print(-resident_after(5000) + resident_after(100000))
    """
    assert int(run_python(script)) < 2e6


def test_import_loads_no_optional_package(run_python):
    script = """
        import sys, otexact
        otexact.emd([], [], [[1.0]])
        print(sorted({"torch", "sklearn", "ot", "matplotlib", "joblib", "tqdm"} & set(sys.modules)))
    """
    assert run_python(script) == "[]"
