"""All the distances between two collections, in blocks that joblib runs."""

import math
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.limits import require_memory
from otexact.problems.distributions import Samples, require_comparable
from otexact.problems.ground import Ground
from otexact.problems.labels import warn_of_any_reordered
from otexact.problems.progress import progress_bar
from otexact.problems.reading import samples_from
from otexact.problems.settings import Settings, positive, settings_from
from otexact.problems.workers import workers_for

# In pairs. Many blocks keep the workers evenly busy, and short ones let Ctrl-C be heard.
_LARGEST_BLOCK, _BLOCKS_PER_WORKER = 1024, 16


class _Comparison(NamedTuple):
    """What every block shares."""

    X: Samples
    Y: Samples
    p: float
    settings: Settings
    is_symmetric: bool


def _solve_block(
    shared: _Comparison, block: tuple[range, range]
) -> tuple[Integers, Integers, Floats]:
    rows, columns = (places.ravel() for places in np.meshgrid(*block, indexing="ij"))
    if shared.is_symmetric:
        rows, columns = rows[rows < columns], columns[rows < columns]
    return rows, columns, shared.X.distances(rows, shared.Y, columns, shared.p, shared.settings)


def distance_matrix(
    X: Samples,
    Y: Samples,
    p: float,
    settings: Settings,
    n_jobs: int | None,
    *,
    is_symmetric: bool = False,
) -> Floats:
    require_comparable(X, Y, p)
    instead = "WassersteinKNeighborsTransformer keeps only the nearest"
    require_memory("the distance matrix", (len(X), len(Y)), 8, instead)
    workers = workers_for(n_jobs)
    pairs = len(X) * (len(X) - 1) // 2 if is_symmetric else len(X) * len(Y)
    area = min(1 + pairs // (_BLOCKS_PER_WORKER * workers.size), _LARGEST_BLOCK)
    height = min(max(math.isqrt(area), area // len(Y)), len(X))
    width = max(area // height, 1)
    blocks = (
        (range(top, min(top + height, len(X))), range(left, min(left + width, len(Y))))
        for top in range(0, len(X), height)
        for left in range(top if is_symmetric else 0, len(Y), width)
    )
    shared = _Comparison(X, Y, p, settings._replace(progress=False), is_symmetric)
    distances = np.zeros((len(X), len(Y)))
    with progress_bar(settings.progress, "pairs", pairs) as bar:
        for rows, columns, found in workers.map(_solve_block, shared, blocks):
            distances[rows, columns] = found
            if is_symmetric:
                distances[columns, rows] = found
            if bar is not None:
                bar.update(len(found))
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
    warn_of_any_reordered(("X", "Y"), X, Y)
    rows = samples_from("X", X, bins, normalize)
    columns = samples_from(
        "X" if Y is None else "Y", X if Y is None else Y, bins, normalize, side=1
    )
    is_symmetric = Y is None and bins.is_symmetric and not settings.maximize
    return distance_matrix(
        rows, columns, positive("p", p), settings, n_jobs, is_symmetric=is_symmetric
    )
