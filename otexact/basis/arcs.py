"""Arc lists. Sources are the nodes 0 .. m - 1 and sinks the nodes m .. m + n - 1."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.compiled.arrays import Floats, Indices, Integers
from otexact.compiled.roles import builder, kernel, step

NO_ARC = -1


class Arcs(NamedTuple):
    """Arc k runs from the node `source[k]` to the node `sink[k]` at a finite `cost[k]`."""

    source: Indices
    sink: Indices
    cost: Floats


class Groups(NamedTuple):
    """The indices that have the key k are `members[start[k] : start[k + 1]]`."""

    start: Integers
    members: Indices


@builder
def empty_arcs(capacity: int) -> Arcs:
    return Arcs(np.empty(capacity, np.uint32), np.empty(capacity, np.uint32), np.empty(capacity))


@builder
def first_arcs(arcs: Arcs, count: int) -> Arcs:
    return Arcs(arcs.source[:count], arcs.sink[:count], arcs.cost[:count])


@step
def put_arc(arcs: Arcs, at: int, source: int, sink: int, cost: float) -> None:
    arcs.source[at] = source
    arcs.sink[at] = sink
    arcs.cost[at] = cost


def arcs_between(rows: NDArray[Any], columns: NDArray[Any], cost: Floats, sources: int) -> Arcs:
    """Arcs from the row and column numbers of a problem with `sources` rows."""
    return Arcs(rows.astype(np.uint32), (columns + sources).astype(np.uint32), cost)


def select(arcs: Arcs, which: slice | NDArray[Any]) -> Arcs:
    if isinstance(which, slice):
        return Arcs(arcs.source[which], arcs.sink[which], arcs.cost[which])
    # numpy applies a mask several times more slowly than it takes indices.
    which = which.nonzero()[0] if which.dtype == np.bool_ else which
    return Arcs(arcs.source.take(which), arcs.sink.take(which), arcs.cost.take(which))


def reversed_arcs(arcs: Arcs) -> Arcs:
    return Arcs(arcs.sink, arcs.source, arcs.cost)


def join(*lists: Arcs) -> Arcs:
    return Arcs(*map(np.concatenate, zip(*lists, strict=True)))


@builder
def grouped(keys: Indices, count: int) -> Groups:
    start, members = np.zeros(count + 2, np.int64), np.empty(len(keys), np.uint32)
    for key in keys:
        start[key + 2] += 1
    for at in range(count):
        start[at + 2] += start[at + 1]
    for at in range(len(keys)):
        members[start[keys[at] + 1]] = at
        start[keys[at] + 1] += 1
    return Groups(start, members)


@builder
def source_offsets(arcs: Arcs, sources: int) -> Integers:
    """For arcs grouped by source: where each source's arcs begin, and then their total number."""
    start = np.zeros(sources + 1, np.int64)
    for source in arcs.source:
        start[source + 1] += 1
    for at in range(sources):
        start[at + 1] += start[at]
    return start


@kernel
def sort_by_source(arcs: Arcs, sources: int, ordered: Arcs) -> None:
    start = source_offsets(arcs, sources)
    for arc in range(len(arcs.cost)):
        source = arcs.source[arc]
        put_arc(ordered, start[source], source, arcs.sink[arc], arcs.cost[arc])
        start[source] += 1


def group_by_source(arcs: Arcs, sources: int) -> Arcs:
    """`arcs` in order of source, by a stable counting sort."""
    ordered = empty_arcs(len(arcs.cost))
    sort_by_source(arcs, sources, ordered)
    return ordered
