"""The cityblock distance as the shortest paths between neighbouring pixels."""

import functools

import numpy as np

from otexact.basis.arcs import Arcs, select
from otexact.compiled.arrays import Integers
from otexact.costs.grid.lattice import Lattice
from otexact.costs.network import Network


def streets_between(sources: Lattice, sinks: Lattice) -> Network:
    """A grid through every pixel of both lattices, in which each node joins its neighbours."""
    grid = Lattice([np.union1d(*axes) for axes in zip(sources.axes, sinks.axes, strict=True)])
    grid = Lattice(grid.axes, grid.along_curve(grid.pixels))
    nodes, ways = grid.beside.shape
    lengths = np.empty((nodes, ways))
    for way in range(ways):
        coordinates = grid.points[:, way // 2]
        lengths[:, way] = np.abs(coordinates[grid.beside[:, way]] - coordinates)
    tails = np.arange(nodes, dtype=np.uint32).repeat(ways)
    arcs = Arcs(tails, grid.beside.ravel(), lengths.ravel())
    arcs = select(arcs, arcs.source != arcs.sink)
    ranks = np.ix_(*(_times_even(length) for length in grid.shape))
    return Network(
        arcs,
        arcs,
        functools.reduce(np.minimum, ranks).ravel()[grid.pixels],
        _nodes_at(sources, grid),
        _nodes_at(sinks, grid),
    )


def _times_even(length: int) -> Integers:
    """How often each index can be halved. The first stays in every coarser grid."""
    indices = np.arange(length)
    return np.bitwise_count((indices - 1) & ~indices & (2**32 - 1)).astype(np.int64)


def _nodes_at(side: Lattice, grid: Lattice) -> Integers:
    places = map(np.searchsorted, grid.axes, side.axes)
    return grid.node_at.reshape(grid.shape)[np.ix_(*places)].ravel()[side.pixels]
