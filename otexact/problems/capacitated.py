"""Give each row a column, within bounds on how many rows each column gets."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.libraries import backend_for
from otexact.arrays.validation import read_finite, read_numbers
from otexact.arrays.wide_numbers import to_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import Wanted
from otexact.engine.problem import Start
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.geometry.matrix import Matrix, matrix_shape
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS


class Sizes(NamedTuple):
    """The least and the most rows of each column. Some assignment meets them."""

    least: Integers
    most: Integers


class Assigned(NamedTuple):
    columns: Integers
    #: For the next solve with the same sizes; None if no bound was in the way.
    start: Start | None


def _read_size(name: str, given: Any, columns: int, column_noun: str) -> Floats:
    sizes = read_finite(name, given)
    if sizes.shape not in ((), (columns,)):
        raise InvalidInputError(
            f"{name} must be one number or one for each of the {columns} {column_noun}s, "
            f"but has shape {sizes.shape}"
        )
    if (is_bad := (sizes < 0) | (sizes % 1 != 0)).any():
        bad = sizes[is_bad].flat[0]
        raise InvalidInputError(f"{name} must hold whole numbers of at least 0, not {bad:g}")
    return np.broadcast_to(sizes, columns)


def read_sizes(
    size_min: Any, size_max: Any, shape: tuple[int, int], nouns: tuple[str, str] = ("row", "column")
) -> Sizes:
    """`nouns` are what errors call a row and a column."""
    (m, n), (row, column) = shape, nouns
    least = _read_size("size_min", 0 if size_min is None else size_min, n, column)
    most = _read_size("size_max", m if size_max is None else size_max, n, column)
    if least.sum() > m:
        raise InvalidInputError(
            f"size_min asks for {least.sum():.0f} {row}s in all, but there are only {m}"
        )
    if (is_crossed := least > most).any():
        at = is_crossed.argmax()
        raise InvalidInputError(
            f"size_min is {least[at]:.0f} for {column} {at}, which is above its size_max of "
            f"{most[at]:.0f}"
        )
    if most.sum() < m:
        raise InvalidInputError(
            f"size_max leaves room for only {most.sum():.0f} {row}s in all, but there are {m}"
        )
    return Sizes(least.astype(np.int64), np.minimum(most, m).astype(np.int64))


def _as_transport(costs: Floats, sizes: Sizes) -> tuple[Floats, Integers, Integers]:
    """The costs and the weights of a balanced problem whose first rows are those of `costs`.

    Each column asks for its most. A dummy row for each column can make up what it may go without,
    and sends the rest of that to a dummy column.
    """
    (m, n), (least, most), ones = costs.shape, sizes, np.ones(len(costs), np.int64)
    if m in (least.sum(), most.sum()):
        return costs, ones, least if least.sum() == m else most
    loose = np.flatnonzero(most > least)
    padded = np.empty((m + len(loose), n + 1), costs.dtype)
    padded[:m, :n], padded[:m, n], padded[m:] = costs, np.inf, np.inf
    padded[np.arange(m, len(padded)), loose] = padded[m:, n] = 0.0
    return padded, np.append(ones, (most - least)[loose]), np.append(most, m - least.sum())


def _forbidden(error: InfeasibleError, costs: Floats, sizes: Sizes) -> InvalidInputError:
    """Say which bound the infinite costs are in the way of."""
    m, n = costs.shape
    rows = error.sources[error.sources < m]
    is_reached = (costs[rows] < np.inf).any(axis=0)
    if len(rows) > (room := sizes.most[is_reached].sum()):
        stuck, reached = (np.array2string(x, threshold=8) for x in (rows, is_reached.nonzero()[0]))
        return InvalidInputError(
            f"the {len(rows)} rows {stuck} have finite costs only in the columns {reached}, where "
            f"size_max leaves room for {room}"
        )
    starved = np.setdiff1d(sizes.least.nonzero()[0], error.sinks)
    return InvalidInputError(
        f"size_min asks for {sizes.least[starved].sum()} rows in the columns "
        f"{np.array2string(starved, threshold=8)}, but only "
        f"{(costs[:, starved] < np.inf).any(axis=1).sum()} have a finite cost there"
    )


def _cheapest_columns(costs: Floats) -> Integers:
    columns = costs.argmin(axis=1)  # It picks NaN first.
    least = np.take_along_axis(costs, columns[:, None], 1)[:, 0]
    if not (is_sound := np.isfinite(least)).all():
        row = is_sound.argmin()
        if least[row] == np.inf:
            raise InvalidInputError(f"cost forbids every column to row {row}")
        raise InvalidInputError(
            f"cost holds {least[row]} at [{row}, {columns[row]}]; a cost must be a number, or +inf "
            "to forbid the pair"
        )
    return columns


def assign_within(costs: Floats, sizes: Sizes, start: Start | None = None) -> Assigned:
    m, n = costs.shape
    # With a `start`, some bound was in the way last time, and most likely still is.
    if start is None:
        counts = np.bincount(columns := _cheapest_columns(costs), minlength=n)
        if ((sizes.least <= counts) & (counts <= sizes.most)).all():
            return Assigned(columns, None)
    matrix, a, b = _as_transport(costs, sizes)
    batch = single_problem(Matrix("cost", None, matrix), a, b, DEFAULTS)
    batch.hints = {} if start is None else {0: start}
    try:
        solutions = solve_all(batch, Wanted(plans=True, potentials=True))
    except InfeasibleError as error:
        raise _forbidden(error, costs, sizes) from None
    # The weights are whole numbers, so a vertex sends each row whole.
    plan, columns = solutions.plan(0), np.empty(len(a), np.int64)
    columns[plan.rows] = plan.columns
    return Assigned(columns[:m], Start(solutions.potentials(0)[1]))


def capacitated(given: Any, size_min: Any, size_max: Any) -> Any:
    """Each row's column, in the library of `given`."""
    if is_sparse(given):
        raise InvalidInputError("cost cannot be sparse here; pass a dense one, with inf to forbid")

    def blank(placeholder: Any) -> Integers:
        shape = matrix_shape("cost", read_numbers("cost", placeholder))
        read_sizes(size_min, size_max, shape)
        return np.zeros(shape[0], np.int64)

    def on_host(cost: Any) -> Integers:
        costs = read_numbers("cost", cost)
        sizes = read_sizes(size_min, size_max, matrix_shape("cost", costs))
        costs = costs if costs.dtype == np.float32 else to_float64("cost", costs)
        return assign_within(costs, sizes).columns

    backend = backend_for(given)
    return backend.integers(backend.call_host(on_host, given, blank))
