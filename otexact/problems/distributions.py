"""Collections of distributions: histograms over one ground cost, or point clouds."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from otexact.compiled.arrays import (
    Floats,
    Integers,
)
from otexact.costs.base import Cost
from otexact.engine.stack import Wanted
from otexact.errors import InvalidInputError
from otexact.lazy import scipy
from otexact.problems import checks
from otexact.problems.batch import Batch
from otexact.problems.clouds import Clouds, Points, shared_points
from otexact.problems.costs import Costs
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import is_sparse, untensored
from otexact.problems.matrices import OneCost, one_cost
from otexact.problems.road import solve_all
from otexact.problems.settings import Settings
from otexact.problems.solutions import ranges
from otexact.problems.weights import (
    DOUBLE_ROUNDING,
    Weights,
    flat,
    require_masses,
    rounding_of,
    shared_weights,
)

Cloud = tuple[Floats, Floats]
# Sparse histograms are written out about this many bins at a time.
_MOST_DENSE_BINS = 2**22


class Ground:
    """A cost between bins, checked once in each process. None means bins on a line."""

    def __init__(self, given: Any) -> None:
        self.given = untensored(given)

    def __getstate__(self) -> dict[str, Any]:
        return {"given": self.given}

    @cached_property
    def costs(self) -> OneCost:
        costs = one_cost(self.given, "ground")
        costs.check()
        return costs

    @property
    def cost(self) -> Cost:
        return self.costs.cost()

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
            return given is None or given == GridCost(given.shape, given.metric, given.spacing)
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
    def _weights(self, which: Integers) -> Weights: ...

    @abstractmethod
    def _costs(self, rows: Integers, others: Any, columns: Integers, p: float) -> Costs: ...

    def _pairs_per_batch(self) -> int:
        return sys.maxsize

    def distances(
        self, rows: Integers, others: Samples, columns: Integers, p: float, settings: Settings
    ) -> Floats:
        """W_p from each sample `rows[k]` to the sample `columns[k]` of `others`."""
        found, step = np.empty(len(rows)), min(self._pairs_per_batch(), others._pairs_per_batch())
        for part in (slice(first, first + step) for first in range(0, len(rows), step)):
            batch = self._batch(rows[part], others, columns[part], p, settings)
            found[part] = solve_all(batch, Wanted()).roots(p)
        return found

    def _batch(
        self, rows: Integers, others: Samples, columns: Integers, p: float, settings: Settings
    ) -> Batch:
        def naming(error: ValueError, item: int) -> ValueError:
            error.args = (
                f"rows {self.names[rows[item]]} and {others.names[columns[item]]}: {error}",
            )
            return error

        costs, a, b = (
            self._costs(rows, others, columns, p),
            self._weights(rows),
            others._weights(columns),
        )
        batch = Batch(costs, a, b, settings, len(rows), naming)
        batch.unbalanced_hint = "Use normalize=True"
        return batch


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

    def _pairs_per_batch(self) -> int:
        return 1 + _MOST_DENSE_BINS // self.rows.shape[1]

    def _weights(self, which: Integers) -> Weights:
        rows = self.rows
        if is_sparse(rows):
            distinct, which = np.unique(which, return_inverse=True)
            rows = self.dense(distinct)
        return Weights(flat(rows), which * rows.shape[1], self._rounding)

    def _costs(self, rows: Integers, others: Histograms, columns: Integers, p: float) -> Costs:
        if self.ground.given is not None:
            return self.ground.costs
        bins = shared_points("bins", np.arange(self.rows.shape[1], dtype=np.float64), len(rows))
        return Clouds(bins, bins, "euclidean", p)


class CloudSamples(Samples):
    """`mass` has the weight of each of `points.values`."""

    def __init__(self, points: Points, mass: Floats, names: Integers) -> None:
        self.points, self._mass, self.names = points, mass, names

    def take(self, which: Integers) -> CloudSamples:
        size = self.points.size[which]
        kept = ranges(self.points.first[which], size)
        points = Points(self.points.values[kept], size.cumsum() - size, size)
        return CloudSamples(points, self._mass[kept], self.names[which])

    def plain(self) -> list[Cloud]:
        return [self.cloud(k, None) for k in range(len(self))]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        return self.points.of(k), self._mass[self.points.first[k] :][: self.points.size[k]]

    def _weights(self, which: Integers) -> Weights:
        return Weights(flat(self._mass), self.points.first[which], DOUBLE_ROUNDING)

    def _costs(self, rows: Integers, others: CloudSamples, columns: Integers, p: float) -> Costs:
        return Clouds(self.points.take(rows), others.points.take(columns), "euclidean", p)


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
        X = checks.numbers(name, X)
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
    values, mass = map(np.concatenate, zip(*clouds, strict=True))
    size = np.array([len(points) for points, _ in clouds])
    return CloudSamples(Points(values, size.cumsum() - size, size), mass, np.arange(len(clouds)))


def _cloud(name: str, item: Any, normalize: bool) -> Cloud:
    is_weighted = (
        isinstance(item, tuple | list) and len(item) == 2 and np.ndim(untensored(item[0])) == 2
    )
    points = checks.finite(name, checks.points(name, item[0] if is_weighted else item))
    weights = shared_weights(name, item[1] if is_weighted else None, len(points)).values
    require_masses(name, weights)
    return points, weights / (weights.sum() if normalize else 1.0)


def _histograms(name: str, X: Any, ground: Ground, normalize: bool, side: int) -> Histograms:
    if is_sparse(X):
        checks.numbers(name, X.dtype.type(0))
        rows = scipy.sparse.csr_array(X.tocoo(copy=True).astype(np.float64))
    else:
        rows = np.array(checks.numbers(name, X), np.float64, order="C")
    if rows.ndim != 2 or 0 in rows.shape:
        raise InvalidInputError(
            f"{name} must have one histogram per row and not be empty, but has shape {rows.shape}"
        )
    if ground.given is not None and rows.shape[1] != (bins := ground.cost.shape[side]):
        raise InvalidInputError(f"{name} has {rows.shape[1]} bins, but ground has {bins}")
    with np.errstate(all="ignore"):
        totals = rows.sum(axis=1)
    has_negative = (rows < 0).sum(axis=1) > 0
    faults = {
        "holds NaN or infinity": ~np.isfinite(totals),
        "holds a negative weight. Negative values in data cannot be masses": has_negative,
        "has no mass: all its weights are zero": totals == 0,
    }
    for fault, is_at_fault in faults.items():
        if is_at_fault.any():
            raise InvalidInputError(f"row {is_at_fault.argmax()} of {name} {fault}")
    if normalize and is_sparse(rows):
        rows.data /= np.repeat(totals, np.diff(rows.indptr))
    elif normalize:
        rows /= totals[:, None]
    return Histograms(rows, ground, np.arange(rows.shape[0]), rounding_of(None if normalize else X))


def require_comparable(X: Samples, Y: Samples, p: float) -> None:
    def describe(samples: Samples) -> str:
        if isinstance(samples, CloudSamples):
            return f"clouds in {samples.points.values.shape[1]} dimensions"
        assert isinstance(samples, Histograms)
        return "histograms" + (
            f" of {samples.rows.shape[1]} bins" if samples.ground.given is None else ""
        )

    if describe(X) != describe(Y):
        raise InvalidInputError(f"cannot compare {describe(X)} with {describe(Y)}")
    if isinstance(X, Histograms) and p != 1 and X.ground.least < 0:
        raise InvalidInputError(f"ground holds negative costs, which have no root for p = {p:g}")
