"""The distances that users name, as the engine's metrics or as SciPy's matrices."""

from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.costs.points.metric import Metric
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks as inputs

NATIVE_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")


def native_form(
    names: tuple[str, str], x: Floats, y: Floats, name: str, p: float | None
) -> tuple[Floats, Floats, Metric]:
    """The points and `Metric` of a named distance to the power p."""
    if name == "cityblock":
        return x, y, Metric(True, p or 1.0)
    if name == "cosine":
        # Between unit vectors, 1 - cos is half the squared distance, which does not cancel.
        return _directions(names[0], x), _directions(names[1], y), Metric(False, p or 1.0, 0.5)
    return x, y, Metric(False, (p or (2.0 if name == "sqeuclidean" else 1.0)) / 2)


def _directions(name: str, points: Floats) -> Floats:
    largest = np.abs(points).max(axis=1, keepdims=True)
    if not largest.all():
        raise InvalidInputError(
            f"{name}: point {largest.argmin()} is zero, so it has no cosine distance"
        )
    return points / largest / np.linalg.norm(points / largest, axis=1, keepdims=True)


def scipy_distances(x: Floats, y: Floats, metric: Any, p: float, w: Any) -> Floats:
    from scipy.spatial.distance import cdist

    require_memory("the dense cost", (len(x), len(y)), 8, inputs.LAZY_ROUTE)
    extras: dict[str, Any] = {"p": p} if metric == "minkowski" else {}
    if w is not None:
        extras["w"] = inputs.finite("w", w)
    try:
        return cdist(x, y, metric, **extras)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"metric {metric!r}: {error}") from error
