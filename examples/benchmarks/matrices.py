"""Cost matrices against POT."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import lap
import numpy as np
import ot
import scipy.sparse
from harness import NO_CAP, duration, geometric_mean, in_new_process, race, speed_up, table, times
from scipy.optimize import linear_sum_assignment
from workloads import EQUAL_WEIGHTS, MORE_WEIGHTED, WEIGHTED, make

import otexact

HERE = Path(__file__).parent
SIZES = (8, 64, 128, 256, 440, 1024, 4096)
ASSIGNMENT_SIZES = (256, 1024, 2048)  # SciPy and lap each need minutes at 4096


def against_pot(
    a: np.ndarray, b: np.ndarray, M: np.ndarray, seconds: float = 1.5, **options: str
) -> list[float]:
    ours, theirs = (
        partial(otexact.emd2, a, b, M, **options),
        partial(ot.emd2, a, b, M, numItermax=NO_CAP),
    )
    return race(ours, theirs, seconds=seconds)


def families(sizes: Sequence[int] = SIZES) -> None:
    """Eight weighted families, and four with equal weights."""

    def timings(family: str, n: int, **options: str) -> list[float]:
        seeds, seconds = (range(3), 0.1) if n < 1000 else (range(1), 1.5)
        draws = [against_pot(*make(family, n, seed), seconds, **options) for seed in seeds]
        return [geometric_mean(side) for side in zip(*draws, strict=True)]

    def rows() -> Iterator[list[str]]:
        for name, group in ("weighted", WEIGHTED + MORE_WEIGHTED), ("equal", EQUAL_WEIGHTS):
            cells = {family: [timings(family, n) for n in sizes] for family in group}
            for family, row in cells.items():
                yield [family, *(speed_up(*pair) for pair in row)]
            means = np.exp(np.log(list(cells.values())).mean(axis=0))
            yield [f"**mean, {name}**", *(speed_up(*pair) for pair in means)]
        by_iio = (speed_up(*timings("integer", n, method="iio")) for n in sizes)
        yield ['integer, `method="iio"`', *by_iio]

    table("`emd2` against POT", ["Family", *(f"n = {n}" for n in sizes)], rows())


def assignments() -> None:
    """Equal weights against the faster of SciPy's and lap's assignment solvers."""

    def cell(family: str, n: int) -> str:
        a, b, M = make(family, n)
        rivals = lambda: M[linear_sum_assignment(M)].mean(), lambda: lap.lapjv(M)[0] / n
        ours, *theirs = race(partial(otexact.emd2, a, b, M), *rivals)
        return times(min(theirs) / ours)

    rows = ([family, *(cell(family, n) for n in ASSIGNMENT_SIZES)] for family in EQUAL_WEIGHTS)
    table(
        "Against the faster of `linear_sum_assignment` and `lapjv`",
        ["Family", *(f"n = {n}" for n in ASSIGNMENT_SIZES)],
        rows,
    )


def shapes() -> None:
    """Tiny, lopsided and sparse problems."""
    rng = np.random.default_rng(0)

    def weighted(m: int, n: int) -> str:
        return speed_up(
            *against_pot(rng.dirichlet(np.ones(m)), rng.dirichlet(np.ones(n)), rng.random((m, n)))
        )

    def digit_pairs() -> str:
        timings = np.mean(
            [against_pot(*make("digit-pair", 784, seed), seconds=0.2) for seed in range(20)], axis=0
        )
        return speed_up(*timings)

    def sparse(n: int = 20000, per_row: int = 20) -> str:
        rows = np.repeat(np.arange(n), per_row)
        columns = np.column_stack([rng.permutation(n) for _ in range(per_row)]).ravel()
        plan = scipy.sparse.coo_array((rng.random(n * per_row), (rows, columns)), (n, n))
        plan.sum_duplicates()
        M = scipy.sparse.coo_array((rng.random(plan.nnz), (plan.row, plan.col)), (n, n))
        a, b = (plan.sum(axis=axis) / plan.sum() for axis in (1, 0))
        return speed_up(*against_pot(a, b, M))

    cases = {
        "16 × 16, weighted": partial(weighted, 16, 16),
        "digit-pair, mean of 20": digit_pairs,
        "5000 × 50": partial(weighted, 5000, 50),
        "50 × 5000": partial(weighted, 50, 5000),
        "sparse, 20000 a side, 20 arcs a row": sparse,
    }
    table(
        "Other shapes",
        ["Problem", "`emd2` against POT"],
        ([name, case()] for name, case in cases.items()),
    )


def footprint() -> None:
    """Memory beyond the input, and the time to a first answer."""

    def memory(family: str) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(f"{folder}/problem.npz", *make(family, 8192))
            setup = f"a, b, M = np.load('{folder}/problem.npz').values()"
            _, _, added = in_new_process(
                setup, "otexact.emd2(a, b, M)", f"otexact.emd2(*workloads.make('{family}', 1600))"
            )
        return [f"Memory beyond the matrix, {family}, n = 8192", f"{added / 8 / 8192**2:.1%} of it"]

    def seconds(*arguments: str, **environment: str) -> float:
        start, command = time.perf_counter(), [sys.executable, *arguments]
        subprocess.run(
            command, env=os.environ | environment, check=True, capture_output=True, cwd=HERE
        )
        return time.perf_counter() - start

    def first_answers() -> Iterator[list[str]]:
        solve = "import otexact; otexact.emd2([0.5, 0.5], [0.25, 0.75], [[0, 1], [1, 0]])"
        turns = [(seconds("-c", solve), seconds("-c", "import numpy")) for _ in range(10)]
        ours, numpy = np.min(turns, axis=0)
        yield [
            "A new process and a small solve",
            f"{duration(ours)}, {times(ours / numpy)} `import numpy`",
        ]
        yield ["The quickstart", duration(seconds("../quickstart.py"))]
        with tempfile.TemporaryDirectory() as cache:
            for state in ("an empty", "a full"):
                took = seconds("-c", solve, OTEXACT_KERNELS="jit", NUMBA_CACHE_DIR=cache)
                yield [f"The same small solve by the JIT, with {state} cache", duration(took)]

    table(
        "Footprint",
        ["Measure", "Figure"],
        [*map(memory, ("uniform", "plane-weighted", "gauss64")), *first_answers()],
    )
