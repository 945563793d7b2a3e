"""All the distances between two collections, in blocks that joblib runs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import (
    Floats,
    Integers,
)
from otexact.limits import require_memory
from otexact.problems.distributions import Ground, Samples, require_comparable, samples_from
from otexact.problems.progress import progress_bar
from otexact.problems.settings import Settings, positive, settings_from, thread_count

_LONGEST_SIDE = 32
_BLOCKS_PER_WORKER = 16


class _Block(NamedTuple):
    """A tuple: joblib would scatter another object to one Dask worker, and lose it with that."""

    X: Samples
    Y: Samples
    p: float
    settings: Settings
    is_above_diagonal: bool


def _solve_block(block: _Block) -> tuple[Integers, Integers, Floats]:
    X, Y = block.X, block.Y
    wanted = (
        X.names[:, None] < Y.names if block.is_above_diagonal else np.ones((len(X), len(Y)), bool)
    )
    rows, columns = np.nonzero(wanted)
    return X.names[rows], Y.names[columns], X.distances(rows, Y, columns, block.p, block.settings)


def in_parallel(function: Any, jobs: Any, n_jobs: int | None) -> Iterator[Any]:
    """`function` of each job in order: on threads, or as `joblib.parallel_config` says."""
    import joblib

    thread_count("n_jobs", n_jobs)
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator")
    return parallel(joblib.delayed(function)(job) for job in jobs)


def distance_matrix(
    X: Samples,
    Y: Samples,
    p: float,
    settings: Settings,
    n_jobs: int | None,
    *,
    is_symmetric: bool = False,
) -> Floats:
    import joblib

    require_comparable(X, Y, p)
    require_memory(
        "the distance matrix",
        (len(X), len(Y)),
        8,
        "WassersteinKNeighborsTransformer keeps only the nearest",
    )
    thread_count("n_jobs", n_jobs)
    pairs = len(X) * (len(X) - 1) // 2 if is_symmetric else len(X) * len(Y)
    side = min(
        1 + math.isqrt(pairs // (_BLOCKS_PER_WORKER * joblib.effective_n_jobs(n_jobs))),
        _LONGEST_SIDE,
    )
    X_parts, Y_parts = (
        [S.take(np.arange(at, min(at + side, len(S)))) for at in range(0, len(S), side)]
        for S in (X, Y)
    )
    blocks = (
        _Block(rows, columns, p, settings._replace(progress=False), is_symmetric)
        for at, rows in enumerate(X_parts)
        for columns in Y_parts[at if is_symmetric else 0 :]
    )
    distances = np.zeros((len(X), len(Y)))
    with progress_bar(settings.progress, "pairs", pairs) as advance:
        for rows, columns, found in in_parallel(_solve_block, blocks, n_jobs):
            distances[rows, columns] = found
            if is_symmetric:
                distances[columns, rows] = found
            if advance:
                advance(len(found))
    return distances


def pairwise_wasserstein(
    X: Any,
    Y: Any = None,
    *,
    ground: Any = None,
    p: float = 2,
    n_jobs: int | None = None,
    progress: bool = False,
    normalize: bool = True,
    **options: Any,
) -> Floats:
    """The distance W_p from each distribution in `X` to each in `Y`.

    Parameters
    ----------
    X, Y : dense or sparse arrays with one histogram per row, or lists of clouds
        A cloud is an (n, d) array, or a pair (points, weights). Without `Y`, `X` is compared with
        itself, and each pair is solved once if the ground cost is symmetric.
    ground : cost matrix or GridCost, optional
        The cost between bins, which is the ground distance to the power `p`. By default bin k lies
        at k on a line. Clouds use the Euclidean distance.
    p : float
        The result is the p-th root of the transport cost.
    n_jobs : int, optional
        Threads, or the workers of the backend that `joblib.parallel_config` names.
    progress : bool
        Show a tqdm bar.
    normalize : bool
        Scale each distribution to mass 1.
    **options
        As in `solve`.

    Examples
    --------
    >>> pairwise_wasserstein([[1, 0, 0], [0, 0, 5]])
    array([[0., 2.],
           [2., 0.]])
    """
    settings, bins = settings_from(options | {"progress": progress}), Ground(ground)
    rows = samples_from("X", X, bins, normalize)
    columns = samples_from(
        "X" if Y is None else "Y", X if Y is None else Y, bins, normalize, side=1
    )
    is_symmetric = Y is None and bins.is_symmetric and not settings.maximize
    return distance_matrix(
        rows, columns, positive("p", p), settings, n_jobs, is_symmetric=is_symmetric
    )
