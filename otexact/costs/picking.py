"""Keep the few best of a row's candidate arcs, and the best of each column."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, put_arc
from otexact.compiled.arrays import Floats, Indices, unsigned
from otexact.compiled.roles import builder, step

# Multiplying by these odd numbers, near 2^32 and 2^16 over the golden ratio, scrambles an index.
SCRAMBLER = 2654435761
_STRIDE = 40503


class Candidates(NamedTuple):
    """Scratch for one row: a lower `score` is better."""

    score: Floats
    column: Indices


class ColumnBest(NamedTuple):
    """Per column, the arc of least score so far. `row` is a float, for vector code to write."""

    score: Floats
    row: Floats
    cost: Floats


@builder
def empty_candidates(capacity: int) -> Candidates:
    return Candidates(np.empty(capacity), np.empty(capacity, np.uint32))


@builder
def first_candidates(candidates: Candidates, count: int) -> Candidates:
    return Candidates(candidates.score[:count], candidates.column[:count])


def empty_column_best(columns: int) -> ColumnBest:
    return ColumnBest(np.full(columns, np.inf), np.zeros(columns), np.zeros(columns))


def best_of_columns(parts: list[ColumnBest], sources: int) -> Arcs:
    """The best arc of each column that has one, over consecutive ranges of rows."""
    best = parts[0]
    for part in parts[1:]:
        better = part.score < best.score
        best = ColumnBest(
            *(np.where(better, new, old) for new, old in zip(part, best, strict=True))
        )
    columns = np.flatnonzero(best.score < np.inf)
    return arcs_between(best.row[columns], columns, best.cost[columns], sources)


@step
def offer_to_column(best: ColumnBest, row: int, column: int, score: float, cost: float) -> None:
    if score < best.score[column]:
        best.score[column], best.row[column], best.cost[column] = score, row, cost


@step
def _swap(candidates: Candidates, one: int, other: int) -> None:
    score, column = candidates
    one, other = unsigned(one), unsigned(other)
    score[one], score[other] = score[other], score[one]
    column[one], column[other] = column[other], column[one]


@step
def keep_best(candidates: Candidates, count: int, wanted: int, salt: int) -> int:
    """Move the `wanted` best candidates to the front, and return how many there are.

    `salt` decides among ties, so that equal rows do not all pick the same columns.
    """
    chosen, end = 0, count
    while chosen < wanted < end:
        mean = 0.0
        for at in range(chosen, end):
            mean += candidates.score[unsigned(at)] - candidates.score[chosen]
        mean = candidates.score[chosen] + mean / (end - chosen)
        split = _partition(candidates, chosen, end, mean)
        if split == chosen or split == end:
            # The mean of neighbouring floats rounds onto one of them, or has overflowed.
            split = _partition(candidates, chosen, end, worst_of(candidates, chosen, end))
        if split == chosen:
            for at in range(chosen, wanted):
                _swap(candidates, at, at + (salt * SCRAMBLER + at * _STRIDE) % (end - at))
            break
        chosen, end = (split, end) if split <= wanted else (chosen, split)
    return min(count, wanted)


@step
def worst_of(candidates: Candidates, start: int, end: int) -> float:
    largest = -np.inf
    for at in range(start, end):
        largest = max(largest, candidates.score[unsigned(at)])
    return largest


@step
def _partition(candidates: Candidates, start: int, end: int, limit: float) -> int:
    """Move the scores below `limit` to the front of a range, and return where they end."""
    split = start
    for at in range(start, end):
        is_below = candidates.score[unsigned(at)] < limit
        _swap(candidates, at, split)
        split += is_below
    return split


@step
def emit_row(
    found: Arcs, count: int, source: int, first_sink: int, columns: Indices, costs: Floats
) -> int:
    """Append the arcs from `source` to `columns`, whose row of `costs` is given."""
    for at in range(len(columns)):
        put_arc(found, count + at, source, first_sink + columns[at], costs[columns[at]])
    return count + len(columns)
