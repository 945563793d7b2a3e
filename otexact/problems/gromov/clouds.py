"""The Gromov-Wasserstein loss between the squared distances within two clouds, with no matrix.

The squared distances within a cloud in d dimensions have rank d + 2. So the loss depends on a plan
only through its *moments*, the plan's sums of products of the two clouds' factors. The loss's
gradient is then a squared distance between two clouds of *features*, which the linear solve takes
without a matrix too.
"""

from typing import Any

import numpy as np

from otexact.arrays.metrics import read_distance
from otexact.compiled.arrays import Floats, Matrix
from otexact.engine.flat_batch import Wanted
from otexact.engine.plan import Plan
from otexact.engine.problem import Start
from otexact.geometry.clouds import two_clouds
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import Options
from otexact.linear.solutions import Solutions
from otexact.problems.gromov.descent import Terms

# A singular value of the moments below this share of the largest is rounding.
_NEGLIGIBLE = 2.0**-46

# The rest affect speed, and which local optimum is found.
# A step starts from the last one's solution if the moments have moved by less than this share.
_MAX_WARM_CHANGE = 0.04
_MOMENTUM_MIN_NODES = 10_000  # below this, take the same steps as the matrix solver
_STEPS_BEFORE_MOMENTUM = 3
_MOMENTUM_DELAY = 2  # after k more steps, the momentum is k / (k + this)


class Cloud:
    """A centred cloud, whose matrix of squared distances is `outer @ inner.T`."""

    def __init__(self, points: Matrix, mass: Floats) -> None:
        self.mass, self.points = mass, points - mass @ points / mass.sum()
        #: For a cloud with more dimensions than points: the directions that its points span.
        self.axes = None
        if points.shape[1] > len(points):
            self.axes, triangle = np.linalg.qr(self.points.T)
            self.points = triangle.T
        self.norms, ones = np.square(self.points).sum(axis=1), np.ones(len(points))
        self.outer = np.column_stack((self.norms, ones, -2 * self.points))
        self.inner = np.column_stack((ones, self.norms, self.points))
        self.own_moments = (self.inner.T * mass) @ self.inner
        #: Per point: the sum of its fourth powers of distances, by mass.
        self.fourth_powers = (self.outer @ self.own_moments * self.outer).sum(axis=1)

    def spreads(self, features: Matrix) -> Floats:
        return np.sqrt(self.mass @ np.square(features))


def _outer_moments(moments: Matrix) -> Matrix:
    """Turn the moments of the `inner` factors into those of the `outer` factors."""
    for _ in range(2):
        moments = np.vstack((moments[1], moments[0], -2 * moments[2:])).T
    return moments


def _form(moments: Matrix, others: Matrix) -> float:
    return -4 * float(np.vdot(moments, _outer_moments(others)))


def _is_near(moments: Matrix, others: Matrix) -> bool:
    return bool(
        np.linalg.norm((moments - others)[2:, 2:])
        < _MAX_WARM_CHANGE * np.linalg.norm(moments[2:, 2:])
    )


class CloudObjective:
    is_concave = True

    def __init__(self, x: Cloud, y: Cloud) -> None:
        self._x, self._y, a, b = x, y, x.mass, y.mass
        self.nodes = len(a) + len(b)
        self.constant = float(a @ self._x.fourth_powers + b @ self._y.fourth_powers)
        self._moments = np.outer(a @ self._x.inner, b @ self._y.inner) / a.sum()
        self._moments[2:], self._moments[:, 2:] = 0.0, 0.0  # the clouds are centred
        #: The gradient is taken at `_lookahead`, which momentum moves ahead of the plan's moments.
        self._vertex_moments = self._lookahead = self._last_lookahead = self._moments
        self._good_steps = 0
        self.is_at_plan = True
        self._features = np.empty((len(a), 0)), np.zeros((len(b), 1))

    def terms(self) -> Terms:
        return Terms(0.0, _form(self._moments, self._moments))

    def _make_features(self) -> tuple[Matrix, Matrix]:
        """Two clouds whose squared distances are the gradient.

        Each feature is scaled to the same spread on both sides, so that the transport is short.
        """
        x, y, total = self._x, self._y, self._moments[0, 0]
        left, weights, right = np.linalg.svd(self._lookahead[2:, 2:], full_matrices=False)
        kept = weights > _NEGLIGIBLE * weights[0]
        of_x = np.column_stack((x.norms - x.mass @ x.norms / total, x.points @ left[:, kept]))
        of_y = np.column_stack((y.norms - y.mass @ y.norms / total, y.points @ right[kept].T))
        roots = np.sqrt(np.append(2 * total, 8 * weights[kept]))
        x_spreads, y_spreads = x.spreads(of_x), y.spreads(of_y)
        is_varied = (x_spreads > 0) & (y_spreads > 0)
        ratios = np.sqrt(np.divide(y_spreads, x_spreads, out=np.ones(len(roots)), where=is_varied))
        return of_x * (roots * ratios), of_y * (roots / ratios)

    def solve_linearised(self, options: Options, starts: dict[int, Start]) -> Solutions:
        before, self._features = self._features[1], self._make_features()
        costs = two_clouds(*self._features, read_distance("sqeuclidean"))
        batch = single_problem(costs, self._x.mass, self._y.mass, options)
        if starts and _is_near(self._lookahead, self._last_lookahead):
            # The features' squared norms have changed, and the potentials include those.
            shift = np.square(self._features[1]).sum(axis=1) - np.square(before).sum(axis=1)
            batch.hints = {0: starts[0]._replace(v=starts[0].v + shift)}
        return solve_all(batch, Wanted(plans=True, potentials=True))

    def _moments_of(self, plan: Plan) -> Matrix:
        return (self._x.inner[plan.rows].T * plan.mass) @ self._y.inner[plan.columns]

    def compare_with(self, vertex: Plan) -> tuple[Terms, float]:
        self._vertex_moments = moments = self._moments_of(vertex)
        return Terms(0.0, _form(moments, moments)), _form(moments, self._moments)

    def move(self, share: float, has_stalled: bool) -> None:
        """Between round clouds, the plan rotates a little at each of hundreds of steps.

        So large problems take the gradient further ahead, by Nesterov's momentum, for as long as
        that lowers the loss.
        """
        step = share * (self._vertex_moments - self._moments)
        self._moments = self._moments + step
        self._good_steps = (
            0 if has_stalled or self.nodes < _MOMENTUM_MIN_NODES else self._good_steps + 1
        )
        ahead = max(self._good_steps - _STEPS_BEFORE_MOMENTUM, 0)
        self._last_lookahead, self._lookahead = (
            self._lookahead,
            self._moments + step * (ahead / (ahead + _MOMENTUM_DELAY)),
        )
        self.is_at_plan = not ahead

    def duals(self, solutions: Solutions) -> tuple[Floats, Floats]:
        """The first column and the first row of the whole gradient give its omitted terms."""
        x, y, (of_x, of_y), (u, v) = self._x, self._y, self._features, solutions.potentials(0)
        column = -4 * x.outer @ (self._lookahead @ y.outer[0]) - np.square(of_x - of_y[0]).sum(
            axis=1
        )
        row = -4 * y.outer @ (x.outer[0] @ self._lookahead) - np.square(of_y - of_x[0]).sum(axis=1)
        return u + column + 2 * x.fourth_powers, v + (row - row[0]) + 2 * y.fourth_powers


def point_gradient(own: Cloud, other: Cloud, plan: Plan) -> Matrix:
    """The loss's gradient by the points of `own`, with `plan` from those to `other` held fixed."""
    ends, partners, mass = plan
    outer, inner = (np.zeros((len(own.mass), other.outer.shape[1])) for _ in range(2))
    np.add.at(outer, ends, mass[:, None] * other.outer[partners])
    np.add.at(inner, ends, mass[:, None] * other.inner[partners])
    # Each point's misfits to the others, summed as weights of their `inner` factors.
    sums = own.mass[:, None] * own.outer @ own.own_moments - outer @ (inner.T @ own.inner)
    gradient = 8 * (sums[:, :1] * own.points - sums[:, 2:])
    return gradient if own.axes is None else gradient @ own.axes.T


def loss_between_clouds(x: Cloud, y: Cloud, plan: Plan) -> float:
    """The loss of `plan`, as precisely as the squared distances themselves are known.

    It is the squared norm of a matrix of low rank. A QR factorisation shrinks that matrix to its
    rank, so that its terms cancel before they are squared.
    """
    rows, columns, mass = plan
    gaps = x.norms[rows] - y.norms[columns]
    factors = np.column_stack((np.ones(len(mass)), gaps, x.points[rows], y.points[columns]))
    small: Any = np.linalg.qr(np.sqrt(mass)[:, None] * factors, "r")
    ones, gaps, of_x, of_y = np.split(small, [1, 2, 2 + x.points.shape[1]], axis=1)
    misfits = ones @ gaps.T + gaps @ ones.T - 2 * (of_x @ of_x.T - of_y @ of_y.T)
    return float(np.vdot(misfits, misfits))
