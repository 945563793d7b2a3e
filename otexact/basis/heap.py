"""A binary heap for Dijkstra's algorithm. The caller keeps track of its size."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Indices
from otexact.compiled.roles import builder, step


class Heap(NamedTuple):
    """Nodes, nearest first. A node may be pushed again with a shorter distance."""

    distance: Floats
    node: Indices


@builder
def empty_heap(capacity: int) -> Heap:
    return Heap(np.empty(capacity), np.empty(capacity, np.uint32))


@step
def push(heap: Heap, size: int, node: int, distance: float) -> int:
    at = size
    while at and heap.distance[(at - 1) // 2] > distance:
        heap.distance[at], heap.node[at] = heap.distance[(at - 1) // 2], heap.node[(at - 1) // 2]
        at = (at - 1) // 2
    heap.distance[at], heap.node[at] = distance, node
    return size + 1


@step
def drop_nearest(heap: Heap, size: int) -> int:
    size, at, child = size - 1, 0, 1
    while child < size:
        child += child + 1 < size and heap.distance[child + 1] < heap.distance[child]
        if heap.distance[child] >= heap.distance[size]:
            break
        heap.distance[at], heap.node[at] = heap.distance[child], heap.node[child]
        at, child = child, 2 * child + 1
    heap.distance[at], heap.node[at] = heap.distance[size], heap.node[size]
    return size
