"""Pair the points of two clouds one to one, each within its own class."""

import numpy as np

from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import Distance
from otexact.arrays.precision import DOUBLE
from otexact.arrays.types import Array
from otexact.arrays.validation import from_tensor, read_finite
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import Wanted
from otexact.errors import InvalidInputError
from otexact.geometry.clouds import Clouds
from otexact.geometry.measured import measured_clouds
from otexact.geometry.points import Points
from otexact.linear.batch import Batch
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS
from otexact.linear.weights import Weights


def _name_of(label: np.generic) -> str:
    """Narrow integers reach here as floats."""
    return f"class {label}".removesuffix(".0")


def _require_equal_counts(of_x: np.ndarray, of_y: np.ndarray) -> None:
    """Both are sorted, so the first labels that differ include one whose counts do."""
    if (do_differ := of_x != of_y).any():
        label = min(of_x[do_differ.argmax()], of_y[do_differ.argmax()])
        raise InvalidInputError(
            f"groups: {_name_of(label)} has {(of_x == label).sum()} samples in x0, but "
            f"{(of_y == label).sum()} in x1"
        )


def pair_within_groups(
    x: Array, y: Array, groups: tuple[np.ndarray, np.ndarray], distance: Distance
) -> Integers:
    """The point of `y` for each of `x`. They are in numpy, or tensors on one accelerator."""
    for labels in groups:
        if labels.dtype.kind == "f":
            read_finite("groups", labels)
    x_order, y_order = (np.argsort(labels, kind="stable") for labels in groups)
    _require_equal_counts(groups[0][x_order], groups[1][y_order])
    classes, first, size = np.unique(groups[0][x_order], return_index=True, return_counts=True)

    def naming(error: ValueError, item: int) -> ValueError:
        error.args = (f"{_name_of(classes[item])}: {error}",)
        return error

    integers, names = backend_for(x).integers, ("x0", "x1")
    sides = x[integers(x_order)], y[integers(y_order)]
    clouds = measured_clouds(*sides, distance, (size.tolist(), size.tolist())) or Clouds(
        Points(from_tensor(sides[0]), first, size),
        Points(from_tensor(sides[1]), first, size),
        distance,
        names=names,
    )
    weights = Weights(np.ones(len(x)), first, DOUBLE.sum_error)
    batch = Batch(clouds, weights, weights, DEFAULTS, len(size), naming)
    try:
        arcs = solve_all(batch, Wanted(plans=True)).arcs(first, first)
    except InvalidInputError:
        # A bad point is named by its row in the whole cloud, not by its place within its class.
        for name, cloud in zip(names, (x, y), strict=True):
            distance.checked_for_kernel(name, read_finite(name, cloud))
        raise
    order = np.empty(len(x), np.int64)
    order[x_order[arcs.rows]] = y_order[arcs.columns]
    return order
