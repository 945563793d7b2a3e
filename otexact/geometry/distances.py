"""The matrix of distances between two clouds, as `dist` returns it."""

from functools import partial
from typing import Any

import numpy as np

from otexact.arrays.backend import AutodiffBackend
from otexact.arrays.gradients import NoDerivative, no_gradient
from otexact.arrays.kinds import is_on_jax_device, needs_gradient
from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import Distance, Pairs, has_device_formula
from otexact.arrays.precision import in_one_type
from otexact.arrays.split_points import pairs_and_points
from otexact.arrays.types import Array
from otexact.arrays.validation import AVOID_THE_MATRIX, read_cloud, read_finite, require_same_dims
from otexact.arrays.wide_numbers import is_wide, subtract_exactly
from otexact.compiled.arrays import Floats
from otexact.costs.points.metric import Metric
from otexact.costs.points.products import DOUBLE, MIN_PRODUCT_DIMS, SINGLE, fill_costs
from otexact.errors import InvalidInputError
from otexact.geometry.scipy_metrics import ScipyCost
from otexact.limits import require_memory

_NAMES = "x1", "x2"
# The matrix is computed and checked in strips, which must be tall enough for an efficient product.
_ENTRIES_PER_STRIP = 2**20
_MIN_STRIP_ROWS = 1024


def distance_matrix(distance: Distance, x1: Any, x2: Any, w: Any) -> Array:
    """In the points' library, and differentiable in them and in their coordinates' weights `w`."""
    backend = backend_for(x1, x2, None if w is None or not needs_gradient(w) else w)
    in_numpy = partial(_in_numpy, distance, backend.like.dtype.itemsize < 8)
    if not isinstance(backend, AutodiffBackend):
        on_device = _in_jax(distance, x1, x2, w)
        return backend.array(in_numpy(x1, x2, w)) if on_device is None else on_device
    on_host = partial(backend.constant_of, in_numpy, (x1, x2, w), _shape)
    if w is None and (own := backend.own_matrix(distance, x1, x2, on_host)) is not None:
        return backend.array(own)
    has_formula = distance.entry.formula is not None or (callable(distance.name) and w is None)
    # Only the host can report degrees that were given for radians.
    if backend.is_traced and has_formula and not distance.is_on_globe:
        return backend.array(_by_formula(backend, distance, (x1, x2, w), exact=None))
    exact = on_host()
    if not (backend.is_tracked([x1, x2, w]) or distance.is_tracked):
        return backend.array(exact)
    if not has_formula:
        refusal = NoDerivative((x1, x2, w), no_gradient(distance))
        return backend.array(exact + refusal.total(backend, None))
    surrogate = _by_formula(backend, distance, (x1, x2, w), exact)
    return backend.array(backend.replace_value(surrogate, exact))


def _in_jax(distance: Distance, x1: Any, x2: Any, w: Any) -> Array | None:
    """Between JAX's arrays on an accelerator. None leaves the matrix, or its error, to the host."""
    if not (is_on_jax_device(x1) and is_on_jax_device(x2) and has_device_formula(distance)):
        return None
    from otexact.arrays.jax.backend import JaxBackend

    costs = _by_formula(JaxBackend([x1, x2]), distance, (x1, x2, w), exact=None)
    return costs if costs.size and costs.max() < np.inf else None


def _by_formula(
    backend: AutodiffBackend, distance: Distance, given: tuple[Any, Any, Any], exact: Array | None
) -> Array:
    """The matrix in the backend's own operations. `exact` holds its values, if they are known."""
    x, y = (backend.widen(backend.read(side)) for side in given[:2])
    x, y = (side[:, None] if side.ndim == 1 else side for side in (x, y))
    w = None if given[2] is None else backend.widen(backend.read(given[2]))
    if x.ndim != 2 or x.shape[1:] != y.shape[1:] or (w is not None and w.shape != x.shape[1:]):
        raise InvalidInputError(
            f"x1, x2 and any w must have shapes (m, d), (n, d) and (d,), not {tuple(x.shape)}, "
            f"{tuple(y.shape)} and {w if w is None else tuple(w.shape)}"
        )
    if 0 in (*x.shape, *y.shape):
        return x @ y.T
    if distance.entry.formula is None:
        rows, columns = np.divmod(np.arange(len(x) * len(y)), len(y))
        ends = backend.take_rows(x, rows), backend.take_rows(y, columns)
        return backend.map_pairs(distance.name, *ends).reshape(len(x), len(y))
    if w is None:
        pairs, x, y = pairs_and_points(backend, distance, x, y, is_all=True)
    else:
        pairs = Pairs(backend, distance.order, is_all=True)
        x, y = distance.embedded(backend, x, w), distance.embedded(backend, y, w)
    formula = distance.entry.formula
    bases = backend.by_rows(lambda rows: formula(pairs, rows, y), x, len(y) * y.shape[1])
    if exact is not None and distance.exponent != 1:
        # The derivative of a power depends on its base, which the formula may have cancelled.
        bases = backend.replace_value(bases, backend.widen(exact) ** (1 / distance.exponent))
    return backend.power(bases, distance.exponent)


def _read_clouds(x1: Any, x2: Any) -> tuple[np.ndarray, np.ndarray]:
    x = read_cloud(_NAMES[0], x1, may_be_empty=True)
    y = x if x2 is x1 else read_cloud(_NAMES[1], x2, may_be_empty=True)
    require_same_dims(_NAMES, x.shape[1], y.shape[1])
    return x, y


def _shape(x1: Any, x2: Any, w: Any) -> tuple[int, int]:
    x, y = _read_clouds(x1, x2)
    return len(x), len(y)


def _finite(x: np.ndarray, y: np.ndarray) -> tuple[Floats, Floats]:
    return read_finite(_NAMES[0], x), read_finite(_NAMES[1], y)


def _in_numpy(distance: Distance, is_single: bool, x1: Any, x2: Any, w: Any) -> Floats:
    """The matrix, which may be in float32 if `is_single`."""
    x, y = _read_clouds(x1, x2)
    if not (x.size and y.size):
        return np.zeros((len(x), len(y)))
    if distance.entry.is_shift_invariant and (is_wide(x) or is_wide(y)):
        x, y = subtract_exactly(_NAMES[0], x, x[0]), subtract_exactly(_NAMES[1], y, x[0])
    metric = distance.kernel
    if metric is not None and metric.is_angle:
        if w is not None:
            raise InvalidInputError(f"w cannot be combined with metric {distance.name!r}")
        sources, sinks = map(distance.checked_for_kernel, _NAMES, _finite(x, y))
        return _by_kernel(metric, sources, sinks, is_single)
    if metric is not None and w is None:
        # Sums in float32 are quicker only where they are long.
        if is_single and x.shape[1] >= MIN_PRODUCT_DIMS and distance.entry.embed is None:
            return _by_kernel(metric, *in_one_type(x, y), is_single)
        sources, sinks = map(distance.for_kernel, _finite(x, y))
        # As in POT, a point for which the metric is undefined is at the distance NaN.
        if distance.entry.embed is None or not (np.isnan(sources).any() or np.isnan(sinks).any()):
            return _by_kernel(metric, *in_one_type(sources, sinks), is_single)
    return ScipyCost(*_finite(x, y), distance, w).rows(0, len(x))


def _by_kernel(metric: Metric, x: Floats, y: Floats, is_single: bool) -> Floats:
    dtype: np.dtype[Any] = np.dtype(np.float32 if is_single else np.float64)
    require_memory("the dense cost", (len(x), len(y)), dtype.itemsize, AVOID_THE_MATRIX)
    costs = np.empty((len(x), len(y)), dtype)
    precision = SINGLE if x.dtype == np.float32 else DOUBLE
    height = max(_ENTRIES_PER_STRIP // len(y), _MIN_STRIP_ROWS)
    for first in range(0, len(x), height):
        rows = costs[first : first + height]
        strip = np.empty(rows.shape) if is_single else rows
        fill_costs(metric, x[first : first + height], y, precision, strip)
        if not strip.max() <= np.finfo(dtype).max:
            _finite(x, y)
            raise InvalidInputError(
                f"{' and '.join(_NAMES)} are so far apart that their distances overflow {dtype}"
            )
        if is_single:
            rows[:] = strip
    return costs
