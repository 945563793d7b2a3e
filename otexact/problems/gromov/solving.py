"""Check a Gromov-Wasserstein problem, descend on it, and tie the loss to the user's arrays."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Matrix
from otexact.engine.flat_batch import centre
from otexact.engine.problem import Plan, joined
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks
from otexact.problems.gromov.clouds import CloudLandscape
from otexact.problems.gromov.descent import Descent, Stops, descend
from otexact.problems.gromov.matrices import MatrixLandscape, Structures
from otexact.problems.libraries import Array, Library, Slopes, library_for
from otexact.problems.offsets import rounded
from otexact.problems.repetition import Loop
from otexact.problems.results import CONVERGED, STOPPED, Result, status_entries
from otexact.problems.settings import at_least
from otexact.problems.weights import balanced, require_masses, shared_weights

# The loss sums products of four coordinates, or of two entries.
_LARGEST_COORDINATE, _LARGEST_ENTRY = 1e60, 1e120
# So many matrices of the plan's shape are held at once.
_MATRICES_HELD = 6
# A first plan may misplace this share of the mass, as one in float32 does.
_MISPLACED = 1e-5
# Under a smaller alpha, the quadratic term drowns in the linear one, and is computed anew.
_LEAST_DIVISOR = 1e-3


def _weights(
    names: tuple[str, str], given: tuple[Any, Any], shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    a, b = (shared_weights(*side) for side in zip(names, given, shape, strict=True))
    if a.given is None and b.given is None:
        return a.values, b.values
    require_masses(names[0], a.values)
    require_masses(names[1], b.values)
    balanced(a.values, b.values, max(a.rounding, b.rounding), True, "Normalise them", names)
    return a.values, b.values * (a.values.sum() / b.values.sum())


def _bounded(name: str, given: Any, largest: float) -> Floats:
    array = np.ascontiguousarray(rounded(name, checks.numbers(name, given)))
    if not np.vdot(array, array) <= largest**2:
        checks.finite(name, array)
        raise InvalidInputError(f"{name} is so large that the loss overflows; scale it down")
    return array


def _matrix(name: str, given: Any, shape: tuple[int, int] | None = None) -> Matrix:
    """Without a `shape`, it must be square."""
    matrix = _bounded(name, given, _LARGEST_ENTRY)
    if matrix.shape != (shape or matrix.shape[:1] * 2) or matrix.ndim != 2 or not matrix.size:
        wanted = f"have shape {shape}" if shape else "be square and not empty"
        raise InvalidInputError(f"{name} must {wanted}, but has shape {matrix.shape}")
    return matrix


def _first_plan(name: str, given: Any, p: Floats, q: Floats) -> Matrix:
    plan = _matrix(name, given, (len(p), len(q)))
    misplaced = np.abs(plan.sum(axis=1) - p).sum() + np.abs(plan.sum(axis=0) - q).sum()
    if misplaced - plan[plan < 0].sum() > _MISPLACED * p.sum():
        raise InvalidInputError(f"{name} must be a plan between the two weights")
    return plan.clip(min=0.0)


def _alpha(given: Any) -> float:
    if (alpha := at_least("alpha", given, 0)) > 1:
        raise InvalidInputError(f"alpha must be at most 1, not {alpha}")
    return alpha


class Given(NamedTuple):
    """The user's own objects for `Structures`."""

    C1: Any
    C2: Any
    p: Any
    q: Any
    M: Any
    alpha: Any
    G0: Any


class Names(NamedTuple):
    """What errors call the arguments."""

    C1: str = "C1"
    C2: str = "C2"
    p: str = "p"
    q: str = "q"
    G0: str = "G0"


class Optimum:
    """Where a descent has ended. A subclass adds the loss's `slopes`."""

    def __init__(
        self, descent: Descent, library: Library, weights: Any, a: Floats, b: Floats
    ) -> None:
        self.descent, self.library, self.shape = descent, library, (len(a), len(b))
        self.u, self.v = descent.duals
        centre(self.u, self.v, a, b)
        self._by_weights = [
            (given, lambda duals=duals: duals - duals.mean())
            for given, duals in zip(weights, descent.duals, strict=True)
        ]
        # Only rounding makes a sum of squares negative.
        self.quadratic = max(descent.losses[-1] - descent.terms.linear, 0.0)
        self.loss = self.quadratic + descent.terms.linear

    @cached_property
    def arcs(self) -> Plan:
        parts = (x._replace(mass=share * x.mass) for share, x in self.descent.vertices if share)
        return joined(*parts).merged(self.shape[1])

    def slopes(self) -> Slopes:
        return self._by_weights

    def value(self) -> Array:
        return self.library.number(self.loss, self.slopes())

    def log(self) -> dict[str, Any]:
        return {"loss": list(np.array(self.descent.losses))}

    def terms(self, value: Array) -> dict[str, Array]:
        return {"linear": None, "quad": value}

    def result(self) -> Result:
        result = Result(
            self.value(),
            self.arcs,
            (self.u, self.v),
            self.library.like,
            lower_bound=-np.inf,
            method="conditional gradient",
            n_iter=len(self.descent.losses) - 1,
            status=CONVERGED if self.descent.has_converged else STOPPED,
            log=self.log(),
        )
        result._terms = self.terms(result.value)
        return result


class CloudOptimum(Optimum):
    def __init__(self, X_a: Any, X_b: Any, a: Any, b: Any, stops: Stops, loop: Loop) -> None:
        x = _bounded("X_a", checks.points("X_a", X_a), _LARGEST_COORDINATE)
        y = _bounded("X_b", checks.points("X_b", X_b), _LARGEST_COORDINATE)
        weights = _weights(("a", "b"), (a, b), (len(x), len(y)))
        self._given, self._landscape = (X_a, X_b), CloudLandscape(x, y, *weights)
        descent = descend(self._landscape, stops, loop)
        super().__init__(descent, library_for(a, b, X_a, X_b), (a, b), *weights)

    def _slope(self, side: int) -> Floats:
        return self._landscape.slope(side, self.arcs).reshape(self._given[side].shape)

    def slopes(self) -> Slopes:
        return [*self._by_weights, *((self._given[k], partial(self._slope, k)) for k in (0, 1))]


class MatrixOptimum(Optimum):
    def __init__(self, given: Given, names: Names, stops: Stops, loop: Loop) -> None:
        C1, C2 = _matrix(names.C1, given.C1), _matrix(names.C2, given.C2)
        shape, instead = (len(C1), len(C2)), "Between clouds, use solve_gromov_sample"
        require_memory("Gromov-Wasserstein's matrices", (_MATRICES_HELD, *shape), 8, instead)
        p, q = _weights((names.p, names.q), (given.p, given.q), shape)
        M = None if given.M is None else _matrix("M", given.M, shape)
        G0 = None if given.G0 is None else _first_plan(names.G0, given.G0, p, q)
        self._given = given
        self._checked = Structures(C1, C2, p, q, M, 1.0 if M is None else _alpha(given.alpha), G0)
        descent = descend(MatrixLandscape(self._checked), stops, loop)
        library = library_for(given.C1, given.C2, given.M, given.p, given.q, given.alpha)
        super().__init__(descent, library, (given.p, given.q), p, q)

    @cached_property
    def plan(self) -> Matrix:
        (_, _, p, q, _, _, G0), share = self._checked, self.descent.first_share
        plan = np.zeros(self.shape)
        if share:
            plan += share * (np.outer(p, q / p.sum()) if G0 is None else G0)
        for part, (rows, columns, mass) in self.descent.vertices:
            plan[rows, columns] += part * mass
        return plan

    @cached_property
    def arcs(self) -> Plan:
        rows, columns = self.plan.nonzero()
        return Plan(rows, columns, self.plan[rows, columns])

    @cached_property
    def unweighted(self) -> tuple[float, float]:
        """The linear term and the quadratic one, without their factors."""
        C1, C2, p, q, M, alpha, _ = self._checked
        linear = 0.0 if M is None else float(np.vdot(self.plan, M))
        if alpha > _LEAST_DIVISOR:
            return linear, self.quadratic / alpha
        constant = p @ C1**2 @ p + q @ C2**2 @ q
        return linear, float(constant - 2 * np.vdot(C1 @ self.plan @ C2.T, self.plan))

    def _by_structures(self, factor: float) -> Slopes:
        C1, C2, p, q, *_ = self._checked

        def slope(own: Matrix, weights: Floats, other: Matrix, plan: Matrix) -> Matrix:
            return 2 * factor * (own * np.outer(weights, weights) - plan @ other @ plan.T)

        return [
            (self._given.C1, lambda: slope(C1, p, C2, self.plan)),
            (self._given.C2, lambda: slope(C2, q, C1, self.plan.T)),
        ]

    def _by_cost(self, factor: float) -> Slopes:
        return [(self._given.M, lambda: factor * self.plan)]

    def slopes(self) -> Slopes:
        alpha = self._checked.alpha
        by_alpha = self._given.alpha, lambda: self.unweighted[1] - self.unweighted[0]
        by_terms = [*self._by_structures(alpha), *self._by_cost(1 - alpha)]
        return [*self._by_weights, *by_terms, by_alpha]

    def terms(self, value: Array) -> dict[str, Array]:
        if self._checked.M is None:
            return super().terms(value)
        (linear, quadratic), alpha = self.unweighted, self._checked.alpha
        return {
            "linear": self.library.number((1 - alpha) * linear, self._by_cost(1 - alpha)),
            "quad": self.library.number(alpha * quadratic, self._by_structures(alpha)),
        }

    def log(self) -> dict[str, Any]:
        """POT's: the losses, and the log of the last linear step."""
        return {
            **super().log(),
            "cost": float(self._checked.p @ self.u + self._checked.q @ self.v),
            "u": self.library.array(self.u),
            "v": self.library.array(self.v),
            **status_entries(self.descent.has_converged),
        }
