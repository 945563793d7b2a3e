"""The cityblock distance as the shortest paths between neighbouring pixels."""

import functools

import numpy as np

from otexact.basis.arcs import Arcs, select
from otexact.compiled.arrays import Integers
from otexact.costs.grid.lattice import Lattice
from otexact.costs.network import Network


def cityblock_network(sources: Lattice, sinks: Lattice) -> Network:
    """A grid through every pixel of both lattices, in which each node joins its neighbours."""
    grid = Lattice([np.union1d(*axes) for axes in zip(sources.axes, sinks.axes, strict=True)])
    grid = Lattice(grid.axes, grid.along_curve(grid.pixels))
    nodes, directions = grid.adjacent.shape
    lengths = np.empty((nodes, directions))
    for direction in range(directions):
        coordinates = grid.points[:, direction // 2]
        lengths[:, direction] = np.abs(coordinates[grid.adjacent[:, direction]] - coordinates)
    tails = np.arange(nodes, dtype=np.uint32).repeat(directions)
    arcs = Arcs(tails, grid.adjacent.ravel(), lengths.ravel())
    arcs = select(arcs, arcs.source != arcs.sink)
    ranks = np.ix_(*(_trailing_zeros(length) for length in grid.shape))
    return Network(
        arcs,
        arcs,
        functools.reduce(np.minimum, ranks).ravel()[grid.pixels],
        _nodes_at(sources, grid),
        _nodes_at(sinks, grid),
    )


def _trailing_zeros(length: int) -> Integers:
    """How many times each index can be halved exactly. Index 0 is in every coarser grid."""
    indices = np.arange(length)
    return np.bitwise_count((indices - 1) & ~indices & (2**32 - 1)).astype(np.int64)


def _nodes_at(side: Lattice, grid: Lattice) -> Integers:
    places = map(np.searchsorted, grid.axes, side.axes)
    return grid.node_at.reshape(grid.shape)[np.ix_(*places)].ravel()[side.pixels]
