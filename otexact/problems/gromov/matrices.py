"""The Gromov-Wasserstein loss between two matrices, perhaps fused with a linear cost."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Matrix
from otexact.engine.flat_batch import Wanted, add_weighted_rows
from otexact.engine.plan import Plan
from otexact.engine.problem import Start
from otexact.engine.quadratic import cost_of, loss_at_columns, replace_vertex, symmetrise
from otexact.geometry.reading import read_cost
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import Options
from otexact.linear.solutions import Solutions
from otexact.problems.gromov.descent import Terms

# The two matrices' antisymmetric parts enter the loss as a product. If its square is below this
# share of the matrices' own, it is rounding.
_NEGLIGIBLE = 2.0**-92


# One call of a kernel sums about this many terms, so that Ctrl-C works.
_TERMS_PER_CALL = 2**27


class Structures(NamedTuple):
    """Checked input. The loss is `alpha` times the quadratic term plus `1 - alpha` times the
    cost of the plan under `M`."""

    C1: Matrix
    C2: Matrix
    p: Floats
    q: Floats
    M: Matrix | None
    alpha: float
    G0: Matrix | None


class MatrixObjective:
    """The gradient is linear in the plan, so a step updates it by one matrix product.

    That product involves only the rows in which the new vertex differs from the last.
    """

    is_at_plan = True

    def __init__(self, structures: Structures, *, is_concave: bool = False) -> None:
        self.is_concave = is_concave
        C1, C2, p, q, M, alpha, G0 = self._structures = structures
        m, n = len(p), len(q)
        left = np.empty((m, m))
        right = np.empty((n, n))
        self._squares = np.zeros(m), np.zeros(n)
        left_size, left_asymmetry = symmetrise(C1, p, -alpha, left, self._squares[0])
        right_size, right_asymmetry = symmetrise(C2, q, 1.0, right, self._squares[1])
        #: The quadratic term's gradient is the sum of L G R over these pairs (L, R), but for terms
        #: of a row or a column.
        self._factors = [(left, right)]
        if left_asymmetry / (left_size or 1) * right_asymmetry > _NEGLIGIBLE * right_size:
            self._factors.append((alpha * (C1.T - C1), np.subtract(C2.T, C2, order="C")))
        self.nodes = m + n
        self.constant = alpha * float(p @ self._squares[0] + q @ self._squares[1]) / 2
        self._gradient = self._linear = np.zeros((m, n)) if M is None else (1 - alpha) * M
        self._shares = q / p.sum()
        for left, right in self._factors:
            term = (left @ p)[:, None] * (self._shares @ right) if G0 is None else left @ G0 @ right
            self._gradient = np.add(term, self._gradient, out=term)
        #: The last vertex, and the gradient there.
        self._vertex, self._vertex_gradient = np.zeros((m, n)), self._linear
        # A plan that a time limit has cut short can have twice the arcs of a vertex.
        self._changed, room = np.empty(m, np.int64), 4 * (m + n)
        self._change = Plan(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))

    def _first_cost(self, matrix: Matrix) -> float:
        p, G0 = self._structures.p, self._structures.G0
        return float(p @ matrix @ self._shares if G0 is None else np.vdot(G0, matrix))

    def terms(self) -> Terms:
        linear = 0.0 if self._structures.M is None else self._first_cost(self._linear)
        return Terms(linear, self._first_cost(self._gradient) - linear)

    def solve_linearised(self, options: Options, starts: dict[int, Start]) -> Solutions:
        cost = read_cost(self._gradient, "the gradient of the loss")
        batch = single_problem(cost, self._structures.p, self._structures.q, options)
        batch.hints = starts
        return solve_all(batch, Wanted(plans=True, potentials=True))

    def compare_with(self, vertex: Plan) -> tuple[Terms, float]:
        rows, arcs = replace_vertex(vertex, self._vertex, self._changed, self._change)
        for left, right in self._factors if rows else ():
            thin = np.zeros((rows, len(right)))
            add_weighted_rows(self._change.take(slice(arcs)), right, thin)
            product = left.take(self._changed[:rows], axis=1) @ thin
            self._vertex_gradient = np.add(product, self._vertex_gradient, out=product)
        linear = cost_of(vertex, self._linear)
        there = Terms(linear, cost_of(vertex, self._vertex_gradient) - linear)
        return there, cost_of(vertex, self._gradient) - linear

    def move(self, share: float, has_stalled: bool) -> None:
        if share == 1:
            self._gradient = self._vertex_gradient
        else:
            self._gradient = self._gradient + share * (self._vertex_gradient - self._gradient)

    def duals(self, solutions: Solutions) -> tuple[Floats, Floats]:
        (u, v), alpha = solutions.potentials(0), self._structures.alpha
        return u + alpha * self._squares[0], v + alpha * self._squares[1]


def loss_between_matrices(C1: Matrix, C2: Matrix, plan: Matrix) -> float:
    """The quadratic loss of `plan`, with no cancellation."""
    rows, columns = np.divmod(np.flatnonzero(plan), len(C2))
    arcs, width = Plan(rows, columns, plan[rows, columns]), 1 + _TERMS_PER_CALL // len(rows)
    return sum(
        loss_at_columns(C1, C2, arcs, first, min(first + width, len(C2)))
        for first in range(0, len(C2), width)
    )
