"""Fill the kernel cache ahead of time."""

import numpy as np
import scipy

from otexact.api.solve import solve, solve_grid, solve_sample
from otexact.methods.small.stack import MOST_AUCTION_NODES
from otexact.methods.textbook.pivot_rules import PIVOT_RULES
from otexact.methods.textbook.start_rules import START_RULES


def precompile(*, everything: bool = False) -> None:
    """Compile and cache the kernels of the default method, so that no later solve waits for them.

    Call it while building a container image, on the kind of CPU that will run it.

    Parameters
    ----------
    everything : bool
        Also compile the methods that "auto" never picks.
    """
    rng, size = np.random.default_rng(0), MOST_AUCTION_NODES // 2 + 1
    weights = rng.random(size) * (np.arange(size) > 0)
    x, y = rng.random((2, size, 16))
    solve(rng.random((4, 4)))
    solve(scipy.sparse.eye_array(4), [0, 1, 1, 1], [0, 1, 1, 1])
    for matrix in (x[:, :2] @ y[:, :2].T, (x[:, :2] @ y[:, :2].T).astype(np.float32)):
        solve(matrix)
        solve(matrix, weights, weights[::-1])
    for axes in (1, 2, 16):
        solve_sample(x[:, :axes], y[:, :axes], weights, weights[::-1], lazy=True)
    solve_sample(x[:, :2], y[:, :2])
    solve_grid(*rng.random((2, 24, 24)), normalize=True)
    if not everything:
        return
    matrix = rng.random((8, 8))
    solve(matrix, method="iio")
    solve(matrix, method="mechanical")
    solve_sample(x, y, method="auction", lazy=True)
    for delta in (0.1, 1e-3, 1e-6):
        for dtype in (np.float32, np.float64):
            solve(matrix.astype(dtype), method="additive", delta=delta)
    for start, pivot in zip(START_RULES, 2 * list(PIVOT_RULES), strict=False):
        solve(matrix, method="simplex", start=start, pivot=pivot)
