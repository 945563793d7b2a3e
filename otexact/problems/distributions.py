"""Collections of distributions: histograms over one ground cost, or point clouds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from otexact.compiled.jit import Floats, Integers
from otexact.costs.base import Cost
from otexact.engine.staircase import monotone_plan
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.methods.small import stack as small
from otexact.problems import checks as inputs
from otexact.problems import quick
from otexact.problems.batch import matrix_for_small_kernel
from otexact.problems.clouds import CloudTask, weighted_norm
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import is_sparse, untensored
from otexact.problems.settings import Settings
from otexact.problems.task import Task

Cloud = tuple[Floats, Floats]
_MOST_STACKED_BINS = 2**20
_MOST_STACKED_PAIRS = 128


class Ground:
    """A cost between bins, checked once in each process. None means bins on a line."""

    def __init__(self, given: Any) -> None:
        self.given = untensored(given)

    def __getstate__(self) -> dict[str, Any]:
        return {"given": self.given}

    @cached_property
    def cost(self) -> Cost:
        return inputs.cost_of(self.given, name="ground")

    @cached_property
    def stack(self) -> Floats | None:
        return matrix_for_small_kernel(self.cost)

    @cached_property
    def least(self) -> float:
        if self.given is None or isinstance(self.given, GridCost):
            return 0.0
        return float(self.cost.row_minima(np.zeros(self.cost.shape[1])).min())

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether d(x, y) = d(y, x) and d(x, x) = 0."""
        given = self.given
        if given is None or isinstance(given, GridCost):
            return given is None or (given.shape, given.spacing) == (
                given.target_shape,
                given.target_spacing,
            )
        (m, n), cost = self.cost.shape, self.cost
        if m != n or self.least < 0 or cost.values(np.arange(m), np.arange(m)).any():
            return False
        if not is_sparse(given):
            return np.array_equal(cost.rows(0, m), cost.rows(0, m).T)
        arcs = given.tocoo()
        rows, columns = arcs.row.astype(np.int64), arcs.col.astype(np.int64)
        return np.array_equal(cost.values(rows, columns), cost.values(columns, rows))


class Samples(ABC):
    """Distributions that have been checked, with their positions `names` in the user's input."""

    names: Integers

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def take(self, which: Integers) -> Samples: ...

    @abstractmethod
    def plain(self) -> Any:
        """Arrays from which `samples_from` makes these samples again."""

    @abstractmethod
    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        """The points and weights of a sample. Histograms need their bins' `coordinates`."""

    @abstractmethod
    def _distance(self, i: int, others: Any, j: int, p: float, settings: Settings) -> float: ...

    def distances(
        self, rows: Integers, others: Any, columns: Integers, p: float, settings: Settings
    ) -> Floats:
        """W_p from each sample `rows[k]` to the sample `columns[k]` of `others`."""
        found = np.empty(len(rows))
        for k, (i, j) in enumerate(zip(rows, columns, strict=True)):
            try:
                found[k] = self._distance(i, others, j, p, settings)
            except (InvalidInputError, InfeasibleError) as error:
                error.args = (f"rows {self.names[i]} and {others.names[j]}: {error}",)
                raise
        return found


class Histograms(Samples):
    def __init__(self, rows: Any, ground: Ground, names: Integers, rounding: float) -> None:
        self.rows, self.ground, self.names, self._rounding = rows, ground, names, rounding

    def take(self, which: Integers) -> Histograms:
        return Histograms(self.rows[which], self.ground, self.names[which], self._rounding)

    def plain(self) -> Any:
        return self.rows

    def dense(self, which: Any) -> Floats:
        return self.rows[which].toarray() if is_sparse(self.rows) else self.rows[which]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        assert coordinates is not None
        (weights,) = self.dense([k])
        return coordinates[weights > 0], weights[weights > 0]

    def _distance(self, i: int, others: Histograms, j: int, p: float, settings: Settings) -> float:
        (a,), (b,) = self.dense([i]), others.dense([j])
        if settings.mass is None:
            b, _ = inputs.balanced(
                a, b, self._rounding, check=settings.check_marginals, hint="Use normalize=True"
            )
            b = b * (a.sum() / b.sum())
        if self.ground.given is not None:
            return _root(Task(self.ground.given, a, b, settings, self.ground.cost).solve().value, p)
        if p >= 1 and settings.is_plain and settings.method == "auto":
            plan = monotone_plan(a, b)
            return weighted_norm(np.abs(plan.rows - plan.columns), plan.mass, p)
        task = CloudTask((np.arange(len(a)), np.arange(len(b))), (a, b), settings, "euclidean", p)
        return task.distance(task.solve())

    def distances(
        self, rows: Integers, others: Any, columns: Integers, p: float, settings: Settings
    ) -> Floats:
        rules = quick.rules_for(settings.method, settings.max_iter, None, None, is_checked=True)
        if (
            self.ground.given is None
            or not (rules and settings.is_plain)
            or self.ground.stack is None
        ):
            return super().distances(rows, others, columns, p, settings)
        outcomes = small.empty_outcomes(len(rows), 0, plans=False)
        rules = rules._replace(tolerance=self._rounding)
        step = min(1 + _MOST_STACKED_BINS // sum(self.ground.cost.shape), _MOST_STACKED_PAIRS)
        for part in (slice(at, at + step) for at in range(0, len(rows), step)):
            a, b = self.dense(rows[part]), others.dense(columns[part])
            small.solve_stack(self.ground.stack, a, b, rules, outcomes.take(part))
        declined = outcomes.summary[:, small.ITERATIONS] == small.DECLINED
        found = _root(np.where(declined, 0.0, outcomes.summary[:, small.VALUE]), p)
        found[declined] = super().distances(rows[declined], others, columns[declined], p, settings)
        return found


class Clouds(Samples):
    def __init__(self, clouds: list[Cloud], names: Integers) -> None:
        self.clouds, self.names = clouds, names

    def take(self, which: Integers) -> Clouds:
        return Clouds([self.clouds[k] for k in which], self.names[which])

    def plain(self) -> list[Cloud]:
        return self.clouds

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        return self.clouds[k]

    def _distance(self, i: int, others: Clouds, j: int, p: float, settings: Settings) -> float:
        (x, a), (y, b) = self.clouds[i], others.clouds[j]
        task = CloudTask((x, y), (a, b), settings, "euclidean", p)
        return task.distance(task.solve())


def _root(values: Any, p: float) -> Any:
    return values if p == 1 else np.power(values, 1 / p)


def holds_clouds(X: Any) -> bool:
    if is_sparse(X) or (hasattr(X, "ndim") and X.ndim != 1):
        return X.ndim == 3
    first = next(iter(X), None) if np.iterable(X) and not isinstance(X, str) else None
    return (
        np.iterable(first) and not isinstance(first, str) and np.iterable(next(iter(first), None))
    )


def samples_from(name: str, X: Any, ground: Ground, normalize: bool, side: int = 0) -> Samples:
    """Check `X`, whose histograms lie along the axis `side` of the ground cost."""
    X, grid = untensored(X), ground.given
    if isinstance(grid, GridCost) and not is_sparse(X):
        X = inputs.numbers(name, X)
        if X.shape[1:] == (grid.shape, grid.target_shape)[side] and len(X):
            X = X.reshape(len(X), -1)
    if not holds_clouds(X):
        return _histograms(name, X, ground, normalize, side)
    if ground.given is not None:
        raise InvalidInputError(
            f"{name} must have one histogram per row to go with ground; clouds take no ground"
        )
    clouds = [_cloud(f"row {k} of {name}", item, normalize) for k, item in enumerate(X)]
    if len(axes := {points.shape[1] for points, _ in clouds}) != 1:
        raise InvalidInputError(f"{name} must hold clouds of one dimension, not {sorted(axes)}")
    return Clouds(clouds, np.arange(len(clouds)))


def _cloud(name: str, item: Any, normalize: bool) -> Cloud:
    is_weighted = (
        isinstance(item, tuple | list) and len(item) == 2 and np.ndim(untensored(item[0])) == 2
    )
    points = inputs.points(name, item[0] if is_weighted else item)
    weights = inputs.weights(name, item[1] if is_weighted else None, len(points))
    return points.copy(), weights / (weights.sum() if normalize else 1.0)


def _histograms(name: str, X: Any, ground: Ground, normalize: bool, side: int) -> Histograms:
    if is_sparse(X):
        inputs.numbers(name, X.dtype.type(0))
        rows = scipy.sparse.csr_array(X.tocoo(copy=True).astype(np.float64))
    else:
        rows = np.array(inputs.numbers(name, X), np.float64, order="C")
    if rows.ndim != 2 or 0 in rows.shape:
        raise InvalidInputError(
            f"{name} must have one histogram per row and not be empty, but has shape {rows.shape}"
        )
    if ground.given is not None and rows.shape[1] != (bins := ground.cost.shape[side]):
        raise InvalidInputError(f"{name} has {rows.shape[1]} bins, but ground has {bins}")
    with np.errstate(all="ignore"):
        totals = rows.sum(axis=1)
    faults = {
        "holds NaN or infinity": ~np.isfinite(totals),
        "holds a negative weight. Negative values in data cannot be masses": (rows < 0).sum(axis=1)
        > 0,
        "has no mass: all its weights are zero": totals == 0,
    }
    for fault, is_at_fault in faults.items():
        if is_at_fault.any():
            raise InvalidInputError(f"row {is_at_fault.argmax()} of {name} {fault}")
    if normalize and is_sparse(rows):
        rows.data /= np.repeat(totals, np.diff(rows.indptr))
    elif normalize:
        rows /= totals[:, None]
    return Histograms(
        rows, ground, np.arange(rows.shape[0]), inputs.rounding_of(None if normalize else X)
    )


def require_comparable(X: Samples, Y: Samples, p: float) -> None:
    def describe(samples: Samples) -> str:
        if isinstance(samples, Clouds):
            return f"clouds in {samples.clouds[0][0].shape[1]} dimensions"
        assert isinstance(samples, Histograms)
        return "histograms" + (
            f" of {samples.rows.shape[1]} bins" if samples.ground.given is None else ""
        )

    if describe(X) != describe(Y):
        raise InvalidInputError(f"cannot compare {describe(X)} with {describe(Y)}")
    if isinstance(X, Histograms) and p != 1 and X.ground.least < 0:
        raise InvalidInputError(f"ground holds negative costs, which have no root for p = {p:g}")
