"""Check a result against its problem by linear-programming duality."""

from typing import Any, NamedTuple

from otexact.arrays.kinds import eager
from otexact.arrays.libraries import metric_for
from otexact.arrays.metrics import MetricInput, read_distance
from otexact.arrays.types import ArrayInput
from otexact.geometry.clouds import two_clouds
from otexact.geometry.reading import CostInput, read_cost
from otexact.problems.certificate.claims import judge


class Certificate(NamedTuple):
    """The evidence that a plan is optimal. It is true if, and only if, `ok` is.

    Attributes
    ----------
    ok : bool
        Whether the plan is feasible and proved optimal, `value` is what it costs, and the
        result's potentials agree.
    marginal_error : float
        The most by which a row or column sum misses its weight, or a mass is negative.
    dual_violation : float
        The most by which u[i] + v[j] exceeds a cost.
    gap : float
        The plan's cost less a lower bound on the optimum: the one that the result's potentials
        prove once made feasible, unless rounding has spoilt that.
    """

    ok: bool
    marginal_error: float
    dual_violation: float
    gap: float

    def __bool__(self) -> bool:
        return self.ok


Certificate.__module__ = "otexact"


@eager
def verify(
    result: Any,
    M: CostInput[Any, Any],
    a: ArrayInput[Any, Any] | None = None,
    b: ArrayInput[Any, Any] | None = None,
    *,
    rtol: float = 1e-9,
) -> Certificate:
    """Check that `result` is optimal for the cost `M` and the weights `a` and `b`.

    A plan passes if it misplaces at most `rtol` of the mass, and is proved to cost at most
    `rtol * sum(plan * abs(M))` more than the optimum. Nothing about the potentials loosens that.
    Weights, or a plan, in a type narrower than float64 are held only to its precision; so is
    such a matrix of the points that were solved, and one that an accelerator computed from them.

    It takes a pass or two over the cost, which a `GridCost` makes linear in the pixels.

    Parameters
    ----------
    result : Result
        It may also be POT's, or any object with a `plan`, `potentials` and a `value`.
    M : (m, n) array, tensor, sparse matrix, GridCost or PointCost
        The costs.
    a, b : (m,) and (n,) arrays or tensors, optional
        The weights; uniform by default.
    rtol : float
        The relative tolerance on the marginals and on the cost.

    Returns
    -------
    Certificate
        It is true if the result is proved optimal.

    Examples
    --------
    >>> import otexact
    >>> M = [[4, 1], [2, 6]]
    >>> result = otexact.solve(M)
    >>> verify(result, M).ok, verify(result, [[1, 4], [6, 2]]).ok
    (True, False)
    """
    return Certificate(*judge(result, read_cost(M), a, b, rtol, M))


@eager
def verify_sample(
    result: Any,
    X_a: ArrayInput[Any, Any],
    X_b: ArrayInput[Any, Any],
    a: ArrayInput[Any, Any] | None = None,
    b: ArrayInput[Any, Any] | None = None,
    metric: MetricInput = "sqeuclidean",
    *,
    p: float | None = None,
    rtol: float = 1e-9,
) -> Certificate:
    """`verify` between two point clouds, in no more memory than `solve_sample` takes.

    Parameters
    ----------
    result : Result
        It may also be POT's, or any object with a `plan`, `potentials` and a `value`.
    X_a, X_b : (m, d) and (n, d) arrays or tensors
        The points.
    a, b : (m,) and (n,) arrays or tensors, optional
        The weights; uniform by default.
    metric, p
        The cost, as in `solve_sample`.
    rtol : float
        The relative tolerance on the marginals and on the cost.

    Returns
    -------
    Certificate
        It is true if the result is proved optimal.

    Examples
    --------
    >>> import otexact
    >>> x, y = [[0, 0], [1, 0]], [[1, 3], [0, 3]]
    >>> verify_sample(otexact.solve_sample(x, y), x, y).ok
    True
    """
    clouds = two_clouds(X_a, X_b, read_distance(metric_for(metric, X_a, X_b), p))
    return Certificate(*judge(result, clouds, a, b, rtol, None))
