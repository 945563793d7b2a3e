"""All the distances between two collections of distributions."""

from typing import Any, Unpack

from otexact.arrays import labels
from otexact.arrays.kinds import unnested
from otexact.arrays.libraries import metric_for
from otexact.arrays.metrics import MetricInput, read_rooted_distance
from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError
from otexact.geometry.reading import CostInput, warn_unless_of_power
from otexact.linear.batch import is_one_for_each_item
from otexact.linear.options import ProblemOptions, read_options
from otexact.methods.registry import MethodName
from otexact.problems.pairwise.blocks import pairwise_matrix, treats_sides_alike
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.reading import samples_from


class _PairwiseKeywords(ProblemOptions, total=False):
    method: MethodName | None
    check_marginals: bool | None


def pairwise_wasserstein(
    X: Any,
    Y: Any = None,
    *,
    ground: CostInput[Any, Any] | None = None,
    p: float = 2,
    n_jobs: int | None = None,
    progress: bool = False,
    normalize: bool = True,
    metric: MetricInput = "euclidean",
    **options: Unpack[_PairwiseKeywords],
) -> Floats:
    """The distance W_p from each distribution in `X` to each in `Y`.

    Parameters
    ----------
    X, Y : dense or sparse arrays with one histogram per row, or lists of clouds
        A cloud is an (n, d) array, or a pair (points, weights). Without `Y`, `X` is compared with
        itself, and each pair is solved once if the ground cost is symmetric.
    ground : cost matrix, GridCost or PointCost, optional
        The cost between bins, which is the ground distance to the power `p`. By default bin k lies
        at k on a line.
    p : float
        The result is the p-th root of the transport cost. A warning says if `ground` is a
        GridCost or a PointCost of another power.
    n_jobs : int, optional
        Threads, or the workers of the backend that `joblib.parallel_config` names.
    progress : bool
        Show a tqdm bar.
    normalize : bool
        Scale each distribution to mass 1.
    metric : str or callable
        The distance between the points of clouds, as in `solve_sample`.
    **options
        As in `solve`. They apply to each pair.

    Returns
    -------
    (len(X), len(Y)) array
        The distances, always in numpy.

    Examples
    --------
    >>> pairwise_wasserstein([[1, 0, 0], [0, 0, 5]])
    array([[0., 2.],
           [2., 0.]])
    """
    checked, bins = read_options({**options, "progress": progress}), Ground(ground)
    if is_one_for_each_item(checked.warm_start):
        raise InvalidInputError("a list of warm starts cannot be combined with pairwise distances")
    X, Y = unnested(X), unnested(Y)
    metric = metric_for(metric, X, Y)
    distance = read_rooted_distance(metric, p)
    warn_unless_of_power(ground, distance.power)
    labels.warn_of_any_reordered(("X", "Y"), X, Y)
    name, others = ("X", X) if Y is None else ("Y", Y)
    rows = samples_from("X", X, bins, normalize, metric=metric)
    columns = samples_from(name, others, bins, normalize, side=1, metric=metric)
    is_symmetric = Y is None and bins.is_symmetric and distance.entry.is_distance
    is_symmetric &= treats_sides_alike(checked, normalize)
    return pairwise_matrix(
        rows, columns, distance.power, checked, n_jobs, is_symmetric=is_symmetric
    )
