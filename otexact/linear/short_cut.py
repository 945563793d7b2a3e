"""The commonest calls, straight to a kernel: numpy's floats, and constant options or none.

Building a batch takes half as long as solving 64 points a side. Nothing is reported from here: what
does not fit, or the kernel declines, takes the usual path.
"""

import functools
from typing import Any

import numpy as np

from otexact.arrays.backend import Backend
from otexact.arrays.kinds import is_sparse
from otexact.arrays.matrices import plain_rows
from otexact.arrays.metrics import Distance
from otexact.arrays.precision import DOUBLE
from otexact.costs.points.differences import fill_pair
from otexact.costs.points.metric import Metric
from otexact.engine.budget import Budget
from otexact.engine.flat_batch import (
    METHOD_NAMES,
    FlatBatch,
    Outputs,
    Wanted,
    centre,
    empty_outputs,
    single_item,
)
from otexact.engine.plan import Plan
from otexact.limits import MAX_NODES
from otexact.linear.dispatch import small_rules
from otexact.linear.options import PLAIN_TYPES, read_options
from otexact.linear.record import Record
from otexact.linear.result import Result, record_of
from otexact.linear.solutions import SMALL_ROUTES
from otexact.linear.solving import EVERYTHING, PLAN_ONLY, VALUE_ONLY
from otexact.linear.weights import ready_weights
from otexact.methods.choice import BATCHED_MAX_SPARSE_ENTRIES, SMALL_MAX_NODES, auction_min_size
from otexact.methods.equal_lines import are_uniform, mean_costs
from otexact.methods.matching.method import solve_listed
from otexact.methods.small.kernel import NO_STARTS, Rules, solve_small_batch
from otexact.methods.sorting import Line, solve_lines
from otexact.routes import SEPARATOR, SWITCHES, recording, trying

_FLOAT64 = np.dtype(np.float64)
_NO_FLOATS = np.empty(0)
_NUMPY = Backend(_NO_FLOATS)
# Between clouds with more coordinates to subtract, building a batch takes next to no time.
_MAX_CLOUD_TERMS = 2**20
_SUPPORTED_OPTIONS = frozenset({"max_iter", "mass", "penalty", "time_limit"})
_CONSTANT_TYPES = PLAIN_TYPES | {np.float64}


@functools.lru_cache(typed=True)
def _rules_for(**keywords: Any) -> Rules | None:
    options = read_options(keywords)
    if not options.are_within(_SUPPORTED_OPTIONS):
        return None
    limits, relaxation = (options.max_iter, options.time_limit), (options.mass, options.penalty)
    return small_rules(
        auction_min_size("auto") or 0,
        *limits,
        *relaxation,
        is_shared=True,
        is_checked=False,
        may_forbid=True,
    )


def _try_kernel(a: Any, b: Any, M: Any, keywords: dict[str, Any], wanted: Wanted) -> Outputs | None:
    if type(M) is not np.ndarray or M.dtype is not _FLOAT64 or M.ndim != 2 or SWITCHES:
        return None
    m, n = M.shape
    if not (m and n and m + n <= SMALL_MAX_NODES):
        return None
    a, b = ready_weights(a, m), ready_weights(b, n)
    if a is None or b is None:
        return None
    if keywords and not _CONSTANT_TYPES.issuperset(map(type, keywords.values())):
        return None
    if (rules := _rules_for(**keywords)) is None:
        return None
    items = single_item(m, n)
    batch, out = FlatBatch(items, a, b, DOUBLE.sum_error), empty_outputs(items, wanted)
    return out if solve_small_batch(M.ravel(), NO_STARTS, batch, (0, 1), rules, out) else None


def _try_matching(a: Any, b: Any, M: Any) -> Result[Any, Any] | None:
    """A square assignment in CSR can be matched sooner than a batch is built."""
    if type(M) is np.ndarray or not is_sparse(M) or M.dtype != _FLOAT64 or M.ndim != 2 or SWITCHES:
        return None
    m, n = M.shape
    if m != n or m * n <= BATCHED_MAX_SPARSE_ENTRIES or m + n > MAX_NODES:
        return None
    a, b = ready_weights(a, m), ready_weights(b, n)
    if a is None or b is None or not are_uniform(a, b, DOUBLE.sum_error):
        return None
    with recording() as route, trying("sparse matching"):
        if (rows := plain_rows(M)) is None:
            return None
        found = solve_listed(rows, n, a.item(0), Budget())
        centre(found.u, found.v, a, b)
        record, value = Record(found.plan, found.u, found.v, _NO_FLOATS, {}), found.value
        log = {"route": SEPARATOR.join(route)}
        if abs(value) < np.inf:
            return Result(value, record, lower_bound=value, method=found.method, n_iter=m, log=log)
    return None


def plan_like(M: Any, result: Result[Any, Any]) -> Any:
    """The plan as `emd` returns it."""
    return _NUMPY.sparse(record_of(result).plan, result.shape) if is_sparse(M) else result.plan


def try_plain_value(a: Any, b: Any, M: Any, keywords: dict[str, Any]) -> float | None:
    if (out := _try_kernel(a, b, M, keywords, VALUE_ONLY)) is None:
        result = None if keywords else _try_matching(a, b, M)
        return None if result is None else result.value
    return out.outcomes["value"].item()


def try_plain_plan(a: Any, b: Any, M: Any, keywords: dict[str, Any]) -> Any:
    if (out := _try_kernel(a, b, M, keywords, PLAN_ONLY)) is None:
        result = None if keywords else _try_matching(a, b, M)
        return result and plan_like(M, result)
    arcs = out.outcomes["arcs"].item()
    return _NUMPY.dense(Plan(out.rows[:arcs], out.columns[:arcs], out.mass[:arcs]), M.shape)


def try_plain_result(
    a: Any, b: Any, M: Any, coordinates: dict[str, Any] | None = None
) -> Result[Any, Any] | None:
    if (out := _try_kernel(a, b, M, {}, EVERYTHING)) is None:
        return _try_matching(a, b, M)
    outcomes, rows, columns, mass, duals, _ = out
    (value, method, route_note, n_iter, _, arcs), m = outcomes.item()[:6], len(M)
    plan = Plan(rows[:arcs], columns[:arcs], mass[:arcs])
    record = Record(plan, duals[:m], duals[m:], _NO_FLOATS, coordinates or {})
    name, log = METHOD_NAMES[method], {"route": SMALL_ROUTES[route_note]}
    return Result(value, record, lower_bound=value, method=name, n_iter=n_iter, log=log)


def try_plain_clouds(a: Any, b: Any, x: Any, y: Any, distance: Distance) -> Result[Any, Any] | None:
    if not (type(x) is type(y) is np.ndarray and x.dtype is y.dtype is _FLOAT64):
        return None
    if x.ndim != 2 or y.ndim != 2 or distance.entry.embed or (metric := distance.kernel) is None:
        return None
    (m, dims), (n, other_dims) = x.shape, y.shape
    # Points on a line are sorted instead.
    if not (dims == other_dims > 1 and 0 < m * n * dims <= _MAX_CLOUD_TERMS):
        return None
    x, y, M = x.copy(), y.copy(), np.empty((m, n))
    fill_pair(metric, x, y, M)
    return try_plain_result(a, b, M, {"x": x, "y": y, "metric": distance.plain})


def try_plain_lines(a: Any, b: Any, x: Any, y: Any, metric: Metric) -> Any:
    """The values of `wasserstein_1d`, as a vector; or None."""
    if not (type(x) is type(y) is np.ndarray and x.dtype is y.dtype and x.dtype.char in "fd"):
        return None
    if SWITCHES or not (0 < x.ndim <= 2 and x.shape[1:] == y.shape[1:] and x.size and y.size):
        return None
    if len(x) + len(y) > MAX_NODES:
        return None
    by_item = (x.T, y.T) if x.ndim == 2 else (x[None], y[None])
    if a is None and b is None:
        values = mean_costs(metric, *by_item)
        return values if values is None else values.astype(x.dtype, copy=False)
    a, b = ready_weights(a, len(x)), ready_weights(b, len(y))
    if a is None or b is None or x.dtype is not _FLOAT64:
        return None
    if are_uniform(a, b, DOUBLE.sum_error):
        values = mean_costs(metric, *by_item)
        return values if values is None else values * (a[0] * len(a))
    if x.ndim == 2:
        return None
    items = single_item(len(x), len(y))
    batch, out = FlatBatch(items, a, b, DOUBLE.sum_error), empty_outputs(items, VALUE_ONLY)
    lines = (
        Line(x.ravel(), items["first_a"], items["sources"]),
        Line(y.ravel(), items["first_b"], items["sinks"]),
    )
    return out.outcomes["value"] if solve_lines(metric, *lines, batch, 0, out) else None
