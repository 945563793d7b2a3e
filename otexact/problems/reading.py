"""Read a collection of distributions as a user gives it."""

from __future__ import annotations

from typing import Any

import numpy as np

from otexact.errors import InvalidInputError
from otexact.lazy import scipy
from otexact.problems import checks, labels, offsets
from otexact.problems.clouds import Points
from otexact.problems.distributions import Cloud, CloudSamples, Histograms, Samples
from otexact.problems.grid_cost import GridCost
from otexact.problems.ground import Ground
from otexact.problems.libraries import axes_in, is_sparse, untensored
from otexact.problems.sparse import stored_entries
from otexact.problems.weights import require_masses, rounding_of, shared_weights


def holds_clouds(X: Any) -> bool:
    if is_sparse(X) or (hasattr(X, "ndim") and X.ndim != 1):
        return X.ndim == 3
    first: Any = next(iter(X), None) if np.iterable(X) and not isinstance(X, str) else None
    if hasattr(first, "columns"):
        return True
    is_sequence = np.iterable(first) and not isinstance(first, str)
    return is_sequence and np.iterable(next(iter(first), None))


def samples_from(name: str, X: Any, ground: Ground, normalize: bool, side: int = 0) -> Samples:
    """Check `X`, whose histograms lie along the axis `side` of the ground cost."""
    labels.warn_of_bins(name, X, ground.given, side)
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
    values = offsets.joined(name, [points for points, _ in clouds])
    values = values if offsets.is_wide(values) else values.astype(np.float64)
    mass = np.concatenate([weights for _, weights in clouds])
    size = np.array([len(points) for points, _ in clouds])
    return CloudSamples(Points(values, size.cumsum() - size, size), mass, np.arange(len(clouds)))


def _cloud(name: str, item: Any, normalize: bool) -> Cloud:
    is_weighted = isinstance(item, tuple | list) and len(item) == 2 and axes_in(item[0]) == 2
    points = checks.points(name, item[0] if is_weighted else item)
    if not np.isfinite(points).all():
        checks.finite(name, points)
    if is_weighted:
        labels.warn_if_reordered(
            (name, item[0], labels.ROWS), ("its weights", item[1], labels.ROWS)
        )
    weights = shared_weights(name, item[1] if is_weighted else None, len(points)).values
    require_masses(name, weights)
    return points, weights / (weights.sum() if normalize else 1.0)


def _histograms(name: str, X: Any, ground: Ground, normalize: bool, side: int) -> Histograms:
    if is_sparse(X) and X.ndim == 2:
        checks.numbers(name, X.dtype.type(0))
        at, columns, mass = stored_entries(X)
        rows = scipy.sparse.csr_array((mass.astype(np.float64), (at, columns)), X.shape)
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
