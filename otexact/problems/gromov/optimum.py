"""Check a Gromov-Wasserstein problem and descend on it, all in numpy.

Each problem class checks shapes when it is made, and values when it is solved. Under JAX, `blank`
gives the shapes of its `Optimum` before any values are known.
"""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.labels import COLUMNS, ROWS, warn_unless_alike, warn_unless_square_alike
from otexact.arrays.matrices import in_floats, read_costs
from otexact.arrays.scalars import at_least
from otexact.arrays.tables import is_labelled
from otexact.arrays.validation import read_cloud, read_finite, read_numbers, require_size
from otexact.arrays.wide_numbers import is_wide, subtract_exactly, to_float64
from otexact.compiled.arrays import Floats, Matrix
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric
from otexact.engine.flat_batch import centre
from otexact.engine.plan import Plan, joined
from otexact.errors import InvalidInputError
from otexact.geometry.padding import filled
from otexact.limits import require_memory
from otexact.linear.weights import Weights, balanced, require_weights, shared_weights
from otexact.problems.gromov.clouds import (
    Cloud,
    CloudObjective,
    loss_between_clouds,
    point_gradient,
)
from otexact.problems.gromov.descent import Descent, Objective, Stops, descend
from otexact.problems.gromov.matrices import MatrixObjective, Structures, loss_between_matrices
from otexact.problems.steps import Loop

# The loss sums products of four coordinates, or of two entries. Larger ones could overflow.
_MAX_COORDINATE = 1e60
_MAX_ENTRY = 1e120
# The descent holds this many matrices of the plan's shape at once.
_MATRICES_HELD = 6
# A first plan may misplace this share of the mass, as one in float32 does.
_MAX_MISPLACED = 1e-5
# The descent finds the quadratic term as a difference. Below this share of the terms that cancel
# in it, it is computed again from the plan.
_MIN_UNCANCELLED = 1e-4
# Clouds with at most this many points for each dimension are solved through their matrices of
# squared distances. Affects only speed.
_MAX_POINTS_PER_DIM = 4


class GromovInputs(NamedTuple):
    """The user's own objects. `x` and `y` are the two matrices, or the two clouds."""

    x: Any
    y: Any
    a: Any
    b: Any
    M: Any = None
    alpha: Any = 1.0
    first_plan: Any = None


class Optimum(NamedTuple):
    """Where a descent has ended."""

    #: The whole "loss" and, for a fused problem, its "linear" and "quad" terms.
    values: dict[str, float]
    #: For each of `values`, its gradient by each of the requested inputs, with the plan held fixed.
    gradients: dict[str, dict[str, Any]]
    #: A matrix, or for clouds a `Plan`.
    plan: Any
    u: Floats
    v: Floats
    #: a . u + b . v
    dual_value: float
    has_converged: bool
    losses: Any


def _bounded(name: str, array: np.ndarray, largest: float) -> Floats:
    array = np.ascontiguousarray(to_float64(name, array))
    if not np.vdot(array, array) <= largest**2:
        read_finite(name, array)
        raise InvalidInputError(f"{name} is so large that the loss overflows; scale it down")
    return array


def _checked_cloud(name: str, cloud: np.ndarray, weights: Floats) -> Matrix:
    cloud = filled(cloud, weights)
    cloud = subtract_exactly(name, cloud, cloud[0]) if is_wide(cloud) else cloud
    return _bounded(name, cloud, _MAX_COORDINATE)


def _read_fused_costs(given: Any, shape: tuple[int, int]) -> np.ndarray:
    costs = read_costs("M", given)
    if is_sparse(costs) and in_floats("M", costs).matrix.nnz < math.prod(costs.shape):
        raise InvalidInputError(
            "M is sparse, and its absent entries would forbid their arcs, which fused "
            "Gromov-Wasserstein cannot do. Pass a dense M, with a large cost where mass must not go"
        )
    return _read_matrix("M", costs, shape)


def _read_matrix(name: str, given: Any, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Without a `shape`, it must be square."""
    matrix = read_numbers(name, given)
    if matrix.shape != (shape or matrix.shape[:1] * 2) or matrix.ndim != 2 or not matrix.size:
        wanted = f"have shape {shape}" if shape else "be square and not empty"
        raise InvalidInputError(f"{name} must {wanted}, but has shape {matrix.shape}")
    return matrix


def _warn_of_labels(given: GromovInputs, names: GromovInputs) -> None:
    if not any(map(is_labelled, given)):
        return
    for space, weights, axis in ((0, 2, ROWS), (1, 3, COLUMNS)):
        own = [(names[at], given[at], ROWS) for at in (space, weights)]
        warn_unless_alike([*own, ("M", given.M, axis), (names.first_plan, given.first_plan, axis)])


def _checked_weights(names: GromovInputs, a: Weights, b: Weights) -> tuple[Floats, Floats]:
    if a.given is None and b.given is None:
        return a.values, b.values
    require_weights(names.a, a.values)
    require_weights(names.b, b.values)
    sum_error = max(a.sum_error, b.sum_error)
    balanced(a.values, b.values, sum_error, True, "Normalise them", (names.a, names.b))
    return a.values, b.values * (a.values.sum() / b.values.sum())


def _quadratic_term(descent: Descent, objective: Objective) -> float | None:
    """With its factor alpha; or None if too many of its digits have cancelled."""
    linear, form = descent.terms
    quadratic = objective.constant + form / 2
    return quadratic if quadratic > _MIN_UNCANCELLED * (objective.constant + abs(linear)) else None


def _optimum(
    descent: Descent,
    loss: float,
    weights: tuple[Floats, Floats],
    plan: Any,
    tracked: Collection[str],
) -> Optimum:
    """With only the loss and its gradients by the weights."""
    (u, v), (a, b) = descent.duals, weights
    centre(u, v, a, b)
    return Optimum(
        values={"loss": loss},
        gradients={
            "loss": {name: x - x.mean() for name, x in (("a", u), ("b", v)) if name in tracked}
        },
        plan=plan,
        u=u,
        v=v,
        dual_value=float(a @ u + b @ v),
        has_converged=descent.has_converged,
        losses=[*descent.losses[:-1], loss],
    )


def _squared_distances(points: Matrix) -> Matrix:
    return CloudCost(points, points, Metric(is_cityblock=False)).rows(0, len(points))


def _blank(
    shape: tuple[int, int],
    plan: Any,
    gradients: dict[str, dict[str, Any]],
    tracked: Collection[str],
) -> Optimum:
    u, v = np.zeros(shape[0]), np.zeros(shape[1])
    gradients["loss"] |= {name: x for name, x in (("a", u), ("b", v)) if name in tracked}
    return Optimum(dict.fromkeys(gradients, 0.0), gradients, plan, u, v, 0.0, False, [])


class CloudProblem:
    def __init__(self, given: GromovInputs, names: GromovInputs) -> None:
        self._names = names
        self._x, self._y = read_cloud(names.x, given.x), read_cloud(names.y, given.y)
        require_size(f"{names.x} and {names.y}", len(self._x), len(self._y))
        self._a = shared_weights(names.a, given.a, len(self._x))
        self._b = shared_weights(names.b, given.b, len(self._y))
        _warn_of_labels(given, names)

    def blank(self, tracked: Collection[str]) -> Optimum:
        by_points = {"x": np.zeros(self._x.shape), "y": np.zeros(self._y.shape)}
        plan = Plan(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        gradients = {"loss": {name: by for name, by in by_points.items() if name in tracked}}
        return _blank((len(self._x), len(self._y)), plan, gradients, tracked)

    def solve(self, stops: Stops, loop: Loop, tracked: Collection[str]) -> Optimum:
        a, b = _checked_weights(self._names, self._a, self._b)
        x, y = _checked_cloud(self._names.x, self._x, a), _checked_cloud(self._names.y, self._y, b)
        clouds = functools.cache(lambda: (Cloud(x, a), Cloud(y, b)))
        objective: Objective
        if max(len(x), len(y)) <= _MAX_POINTS_PER_DIM * max(x.shape[1], y.shape[1]):
            matrices = Structures(
                _squared_distances(x), _squared_distances(y), a, b, None, 1.0, None
            )
            objective = MatrixObjective(matrices, is_concave=True)
        else:
            objective = CloudObjective(*clouds())
        descent = descend(objective, stops, loop)
        plan = joined(*(vertex for share, vertex in descent.vertices if share)).merged(len(b))
        loss = _quadratic_term(descent, objective) or loss_between_clouds(*clouds(), plan)
        optimum = _optimum(descent, loss, (a, b), plan, tracked)
        if "x" in tracked:
            optimum.gradients["loss"]["x"] = point_gradient(*clouds(), plan)
        if "y" in tracked:
            back = Plan(plan.columns, plan.rows, plan.mass)
            optimum.gradients["loss"]["y"] = point_gradient(clouds()[1], clouds()[0], back)
        return optimum


class MatrixProblem:
    def __init__(self, given: GromovInputs, names: GromovInputs) -> None:
        self._names = names
        self._C1, self._C2 = _read_matrix(names.x, given.x), _read_matrix(names.y, given.y)
        self._shape = shape = len(self._C1), len(self._C2)
        instead = "Between clouds, use solve_gromov_sample"
        require_memory("Gromov-Wasserstein's matrices", (_MATRICES_HELD, *shape), 8, instead)
        self._a = shared_weights(names.a, given.a, shape[0])
        self._b = shared_weights(names.b, given.b, shape[1])
        self._M = None if given.M is None else _read_fused_costs(given.M, shape)
        self._G0 = None
        if given.first_plan is not None:
            self._G0 = _read_matrix(names.first_plan, given.first_plan, shape)
        _warn_of_labels(given, names)
        warn_unless_square_alike(names.x, given.x)
        warn_unless_square_alike(names.y, given.y)
        self._alpha = 1.0 if given.M is None else at_least("alpha", given.alpha, 0)
        if self._alpha > 1:
            raise InvalidInputError(f"alpha must be at most 1, not {self._alpha}")

    def _structures(self, M: np.ndarray | None) -> Structures:
        names, C1, C2 = self._names, self._C1, self._C2
        if is_wide(C1) or is_wide(C2):  # The loss depends only on the differences between them.
            C1, C2 = (
                subtract_exactly(names.x, C1, C1[0, :1]),
                subtract_exactly(names.y, C2, C1[0, :1]),
            )
        C1, C2 = _bounded(names.x, C1, _MAX_ENTRY), _bounded(names.y, C2, _MAX_ENTRY)
        p, q = _checked_weights(names, self._a, self._b)
        M = None if M is None else _bounded("M", M, _MAX_ENTRY)
        if self._G0 is None:
            return Structures(C1, C2, p, q, M, self._alpha, None)
        G0 = _bounded(names.first_plan, self._G0, _MAX_ENTRY)
        misplaced = np.abs(G0.sum(axis=1) - p).sum() + np.abs(G0.sum(axis=0) - q).sum()
        if misplaced - G0[G0 < 0].sum() > _MAX_MISPLACED * p.sum():
            raise InvalidInputError(f"{names.first_plan} must be a plan between the two weights")
        return Structures(C1, C2, p, q, M, self._alpha, G0.clip(min=0.0))

    def _gradients(
        self, unweighted: dict[str, Any], linear: float, quadratic: float
    ) -> dict[str, dict[str, Any]]:
        """From the gradients of the two terms without their factors, and those terms' values."""
        alpha = self._alpha
        of_quad = {name: alpha * by for name, by in unweighted.items() if name != "M"}
        if self._M is None:
            return {"loss": of_quad}
        of_linear = {"M": (1 - alpha) * unweighted["M"]} if "M" in unweighted else {}
        return {
            "loss": {**of_linear, **of_quad, "alpha": np.array(quadratic - linear)},
            "linear": {**of_linear, "alpha": np.array(-linear)},
            "quad": {**of_quad, "alpha": np.array(quadratic)},
        }

    def blank(self, tracked: Collection[str]) -> Optimum:
        shapes = {"x": self._C1.shape, "y": self._C2.shape, "M": self._shape}
        zeros = {name: np.zeros(shape) for name, shape in shapes.items() if name in tracked}
        return _blank(self._shape, np.zeros(self._shape), self._gradients(zeros, 0.0, 0.0), tracked)

    def solve(self, stops: Stops, loop: Loop, tracked: Collection[str]) -> Optimum:
        M, offset = (None, 0) if self._M is None else in_floats("M", self._M)
        C1, C2, p, q, M, alpha, _ = structures = self._structures(M)
        objective = MatrixObjective(structures)
        descent = descend(objective, stops, loop)
        plan, weighted = _mixture(descent, structures), _quadratic_term(descent, objective)
        quadratic = loss_between_matrices(C1, C2, plan) if weighted is None else weighted / alpha
        linear = 0.0 if M is None else float(np.vdot(plan, M) + offset * p.sum())
        if rise := (1 - alpha) * float(offset):
            (u, v), losses = descent.duals, [loss + rise * p.sum() for loss in descent.losses]
            descent = descent._replace(duals=(u + rise, v), losses=losses)
        optimum = _optimum(descent, alpha * quadratic + (1 - alpha) * linear, (p, q), plan, tracked)
        if M is not None:
            optimum.values.update(linear=(1 - alpha) * linear, quad=alpha * quadratic)
        unweighted = {"M": plan} if "M" in tracked else {}
        if "x" in tracked:
            unweighted["x"] = 2 * (C1 * np.outer(p, p) - plan @ C2 @ plan.T)
        if "y" in tracked:
            unweighted["y"] = 2 * (C2 * np.outer(q, q) - plan.T @ C1 @ plan)
        gradients = self._gradients(unweighted, linear, quadratic)
        gradients["loss"] |= optimum.gradients["loss"]
        return optimum._replace(gradients=gradients)


def _mixture(descent: Descent, structures: Structures) -> Matrix:
    """The last plan of a descent."""
    p, q, G0 = structures.p, structures.q, structures.G0
    plan = np.zeros((len(p), len(q)))
    if descent.first_share:
        plan += descent.first_share * (np.outer(p, q / p.sum()) if G0 is None else G0)
    for share, (rows, columns, mass) in descent.vertices:
        plan[rows, columns] += share * mass
    return plan
