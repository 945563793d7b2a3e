"""Solve a batch into what the user gets back: values, a `Result` or a `BatchResult`."""

from typing import Any

from otexact.engine.flat_batch import AUCTION, SORTING
from otexact.problems.batch import Batch
from otexact.problems.batch_result import BatchResult
from otexact.problems.libraries import Array, Library
from otexact.problems.results import CONVERGED, STOPPED, Result
from otexact.problems.road import solve_all
from otexact.problems.solutions import Solutions


def result_of(batch: Batch) -> Result:
    """Solve a batch of one."""
    library = batch.library()
    solutions = solve_all(batch, library.wanted(batch, plans=True, potentials=True))
    result = _result(solutions, 0, library.value(solutions), library)
    if batch.settings.penalties is not None:
        result._terms = {"linear": library.linear_value(solutions)}
        result._penalties = batch.settings.penalties
    return result


def batch_result_of(batch: Batch, threads: int) -> BatchResult:
    library = batch.library()
    solutions = solve_all(batch, library.wanted(batch, plans=True, potentials=True), threads)
    values, packed = library.values(solutions), _packed(solutions, library)
    items = {
        item: _result(solutions, item, library.item(solutions, values, item), library)
        for item in (solutions.alone if packed else range(batch.count))
    }
    return BatchResult(values, items, packed)


def _result(solutions: Solutions, item: int, value: Array, library: Library) -> Result:
    maximize, log = solutions.batch.settings.maximize, solutions.log(item)
    return Result(
        value,
        solutions.plan(item),
        solutions.potentials(item),
        library.like,
        lower_bound=solutions.value(item) if maximize else solutions.bound(item),
        method=solutions.method(item),
        n_iter=solutions.out.outcomes.item(item)[2],
        status=CONVERGED if solutions.is_finished(item) else STOPPED,
        log={**log, "upper_bound": solutions.bound(item)} if maximize else log,
        maximize=maximize,
        mass=solutions.alone[item].moved if item in solutions.alone else None,
        geometry=solutions.batch.costs.geometry(item),
    )


def _packed(solutions: Solutions, library: Library) -> dict[str, Any]:
    """The items that a kernel solved as rows of arrays, if they are alike enough for that."""
    batch, out = solutions.batch, solutions.out
    items, outcomes = batch.stack.items, out.outcomes
    if len(solutions.alone) == batch.count or batch.settings.maximize:
        return {}
    (m, n), slots = batch.shape(0), len(out.potentials)
    are_alike = (items["sources"] == m).all() and (items["sinks"] == n).all()
    if not are_alike or (outcomes["method"] == SORTING).any():
        return {}
    if (geometry := batch.costs.packed_geometry(batch.count)) is None:
        return {}
    potentials = out.potentials.reshape(-1, m + n)
    return {
        "value": outcomes["value"].copy(),
        "count": outcomes["arcs"].copy(),
        "n_iter": outcomes["iterations"].copy(),
        "by_auction": outcomes["method"] == AUCTION,
        "rows": out.rows[:slots].reshape(-1, m + n),
        "columns": out.columns[:slots].reshape(-1, m + n),
        "mass": out.mass[:slots].reshape(-1, m + n),
        "u": potentials[:, :m],
        "v": potentials[:, m:],
        "like": library.like,
        **({"geometry": geometry} if geometry else {}),
    }
