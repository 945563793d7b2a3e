"""Read a collection of distributions as a user gives it."""

from __future__ import annotations

from typing import Any

import numpy as np

from otexact.arrays import labels
from otexact.arrays.kinds import is_sparse, ndim_of
from otexact.arrays.precision import precision_of
from otexact.arrays.sparse import from_entries, stored_entries
from otexact.arrays.tables import is_frame
from otexact.arrays.validation import (
    from_tensor,
    read_cloud,
    read_finite,
    read_numbers,
    require_convertible,
    require_real,
)
from otexact.arrays.wide_numbers import concatenate_exactly, is_wide
from otexact.errors import InvalidInputError
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.padding import filled
from otexact.geometry.point_cost import PointCost, bins_of
from otexact.geometry.points import Points
from otexact.lazy import scipy
from otexact.linear.weights import require_weights, shared_weights
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.histograms import Histograms
from otexact.problems.pairwise.samples import Cloud, CloudSamples, Samples


def holds_clouds(X: Any) -> bool:
    if is_frame(X) or is_sparse(X) or (hasattr(X, "ndim") and X.ndim != 1):
        return len(X.shape) == 3
    first: Any = next(iter(X), None) if np.iterable(X) and not isinstance(X, str) else None
    if is_frame(first):
        return True
    is_sequence = np.iterable(first) and not isinstance(first, str)
    return is_sequence and np.iterable(next(iter(first), None))


def samples_from(
    name: str, X: Any, ground: Ground, normalize: bool, side: int = 0, metric: Any = "euclidean"
) -> Samples:
    """Check `X`. Histograms lie along the axis `side` of the ground cost, and clouds use
    `metric`."""
    labels.warn_of_bins(name, X, ground.given, side)
    require_convertible(name, X)
    X, grid = from_tensor(X), ground.given
    if isinstance(grid, GridCost) and not is_sparse(X):
        X = read_numbers(name, X)
        if X.shape[1:] == (grid.shape, grid.target_shape)[side] and len(X):
            X = X.reshape(len(X), -1)
    if not holds_clouds(X):
        if metric != "euclidean":
            raise InvalidInputError(
                "metric cannot be combined with histograms; give their cost as ground"
            )
        return _histograms(name, X, ground, normalize, side)
    if ground.given is not None:
        raise InvalidInputError(
            f"{name} must have one histogram per row to go with ground; clouds take no ground"
        )
    clouds = [_cloud(f"row {k} of {name}", item, normalize) for k, item in enumerate(X)]
    if len(dims := {points.shape[1] for points, _ in clouds}) != 1:
        raise InvalidInputError(f"{name} must hold clouds of one dimension, not {sorted(dims)}")
    values = concatenate_exactly(name, [points for points, _ in clouds])
    values = values if is_wide(values) else values.astype(np.float64, copy=False)
    mass = np.concatenate([weights for _, weights in clouds])
    size = np.array([len(points) for points, _ in clouds])
    return CloudSamples(
        Points(values, size.cumsum() - size, size), mass, np.arange(len(clouds)), metric
    )


def _cloud(name: str, item: Any, normalize: bool) -> Cloud:
    is_weighted = isinstance(item, tuple | list) and len(item) == 2 and ndim_of(item[0]) == 2
    points = read_cloud(name, item[0] if is_weighted else item)
    if is_weighted:
        labels.warn_if_reordered(
            (name, item[0], labels.ROWS), ("its weights", item[1], labels.ROWS)
        )
    weights = shared_weights(name, item[1] if is_weighted else None, len(points)).values
    require_weights(name, weights)
    if not np.isfinite(points := filled(points, weights)).all():
        read_finite(name, points)
    return points, weights / (weights.sum() if normalize else 1.0)


def _histograms(name: str, X: Any, ground: Ground, normalize: bool, side: int) -> Histograms:
    if is_sparse(X) and X.ndim == 2:
        require_real(name, X.dtype)
        at, columns, mass = stored_entries(X)
        rows = from_entries(X.shape, at, columns, mass.astype(np.float64))
    else:
        rows = np.array(read_numbers(name, X), np.float64, order="C")
    if rows.ndim != 2 or 0 in rows.shape:
        raise InvalidInputError(
            f"{name} must have one histogram per row and not be empty, but has shape {rows.shape}"
        )
    if isinstance(ground.given, PointCost):
        rows = scipy.sparse.csr_array(rows)  # so that the empty bins take no time
    if ground.given is not None and rows.shape[1] != (size := ground.cost.shape[side]):
        raise InvalidInputError(f"{name} has {rows.shape[1]} bins, but ground has {size}")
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
    if isinstance(ground.given, PointCost) and len((bins := bins_of(ground.given)).undefined):
        row = int(rows[:, bins.undefined].sum(axis=1).astype(bool).argmax())
        bins.require_defined(f"row {row} of {name}", rows[[row]][:, bins.undefined].toarray())
    if normalize and is_sparse(rows):
        rows.data /= np.repeat(totals, np.diff(rows.indptr))
    elif normalize:
        rows /= totals[:, None]
    return Histograms(
        rows, ground, np.arange(rows.shape[0]), precision_of(None if normalize else X).sum_error
    )
