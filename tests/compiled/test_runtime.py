"""Threads, forks, interrupts, memory, and the kernel cache."""

import multiprocessing
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import planar, pot_value, weights

import otexact


def solve_seed(seed):
    n = (20, 400)[seed % 2]
    return otexact.emd2(*weights(n, seed=seed), planar(n, seed=seed))


def test_many_threads_and_forks_agree():
    expected = [solve_seed(seed) for seed in range(16)]
    assert expected[3] == pytest.approx(pot_value(*weights(400, seed=3), planar(400, seed=3)))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve_seed, range(16))) == expected
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(solve_seed, range(16)).get(200) == expected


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


ONE_KERNEL = """
    import numpy as np
    from otexact.basis.potentials import in_one_float, slacks_of
    from otexact.basis.arcs import arcs_between
    arcs = arcs_between(np.array([0]), np.array([0]), np.array([5.0]), 1)
    slack = slacks_of(in_one_float(np.array([2.0, 0.0])), arcs)[0]
    print(round(slack), sum(slacks_of.from_python.stats.cache_hits.values()))
"""


def test_a_damaged_cache_is_a_miss(run_python, start_python, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    racers = [start_python(ONE_KERNEL, **cache) for _ in range(2)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == ["3", "3"]
    assert run_python(ONE_KERNEL, **cache) == "3 1"
    (entry,) = (tmp_path / "cache").rglob("*.kernel")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [run_python(ONE_KERNEL, **cache) for _ in range(2)] == ["3 0", "3 1"]


def test_no_writable_folder_only_costs_time(run_python, tmp_path):
    (tmp_path / "file").touch()  # even root cannot make a folder inside a file
    assert run_python(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache")) == "3 0"


def test_editing_any_kernel_source_empties_the_cache(run_python, tmp_path, root):
    shutil.copytree(
        root / "otexact", tmp_path / "otexact", ignore=shutil.ignore_patterns("__pycache__")
    )
    assert [run_python(ONE_KERNEL, NUMBA_CACHE_DIR="") for _ in range(2)] == ["3 0", "3 1"]
    with open(tmp_path / "otexact" / "compiled" / "lanes.py", "a") as source:
        source.write("# edited\n")
    assert run_python(ONE_KERNEL, NUMBA_CACHE_DIR="") == "3 0"
    assert len(list(tmp_path.rglob("*.kernel"))) == 1


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" in os.environ, reason="it would compile everything again")
def test_after_precompile_nothing_compiles(run_python):
    otexact.precompile(everything=True)
    script = """
        import numpy as np, otexact
        from numba.core import event
        rng = np.random.default_rng(1)
        with event.install_recorder("numba:compile") as compiled:
            otexact.emd2([], [], rng.random((900, 900), np.float32))
            otexact.solve(rng.random((800, 900)), mass=0.5)
            otexact.solve_sample(*rng.random((2, 3000, 3)))
            otexact.solve_grid(*rng.random((2, 30, 31, 3)), "cityblock", normalize=True)
            otexact.emd_1d(*rng.random((2, 50)))
            otexact.pairwise_wasserstein(rng.random((5, 9)), ground=otexact.GridCost((3, 3)))
        print({e.data["dispatcher"].py_func.__name__ for _, e in compiled.buffer})
    """
    assert run_python(script) == "set()"


def test_kernels_also_run_as_plain_python(run_python):
    script = """
        import numpy as np, otexact
        M, a = np.random.default_rng(0).random((33, 33)), np.arange(1, 34) / 561
        print(otexact.emd2([], [], M), otexact.emd2(a, a, M), otexact.emd2(a, a, M, method="iio"))
    """
    M, a = np.random.default_rng(0).random((33, 33)), np.arange(1, 34) / 561
    values = list(map(float, run_python(script, NUMBA_DISABLE_JIT="1").split()))
    assert values == pytest.approx([pot_value([], [], M), pot_value(a, a, M), pot_value(a, a, M)])
