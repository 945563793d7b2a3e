"""Cut a long arc list into *tiles* whose pivots are independent, so that threads can share them.

Each subtree of the root belongs to the tile that most of its nodes' arcs lie in. A tile uses only
arcs between its own subtrees. The cuts do not depend on the threads, so neither does the result.
"""

from collections.abc import Iterator

import numpy as np

from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import Integers, unsigned
from otexact.compiled.roles import kernel
from otexact.engine.simplex.search import Blocks

# These affect speed, and which optimal plan is found, but never its cost.
_MIN_TILE_NODES = 2**15  # a smaller tile is not worth a thread
_MIN_TILE_SUBTREES = 128  # with fewer, most pivots would cross the tile's border
_TILE_GROWTH = 8  # each pass leaves the arcs across its borders to tiles this much larger


def tile_counts(tree: Tree) -> Iterator[int]:
    """How many tiles to pivot in, pass after pass, before the whole list."""
    nodes = root_of(tree)
    if nodes < 2 * _MIN_TILE_NODES:
        return
    subtrees = int(np.count_nonzero(tree.parent == nodes))
    most = min(nodes // _MIN_TILE_NODES, subtrees // _MIN_TILE_SUBTREES)
    count = 1 << (most // 2).bit_length()  # a power of two, which threads share evenly
    while count > 1:
        yield count
        count //= _TILE_GROWTH


def cut_into_tiles(tree: Tree, blocks: Blocks, count: int) -> list[tuple[int, int]]:
    """The range of blocks of each tile. Arcs that no tile may use get an infinite slack."""
    per_tile = -(-blocks.total // count)
    _mask_crossings(blocks, _owners(tree, blocks, per_tile), per_tile)
    starts = range(0, blocks.total, per_tile)
    return [(first, min(first + per_tile, blocks.total)) for first in starts]


@kernel
def _owners(tree: Tree, blocks: Blocks, per_tile: int) -> Integers:
    """Each node's tile, by Boyer and Moore's majority vote. The tree must be refreshed."""
    root = root_of(tree)
    top = np.empty(root, np.uint32)
    owner = np.zeros(root, np.int64)
    lead = np.zeros(root, np.int64)
    for node in tree.order[1:]:
        top[node] = node if tree.parent[node] == root else top[tree.parent[node]]
        vote, subtree = blocks.of_node[node] // per_tile, top[node]
        owner[subtree] = owner[subtree] if lead[subtree] else vote
        lead[subtree] += 1 if owner[subtree] == vote else -1
    for node in range(root):
        owner[node] = owner[top[node]]
    return owner


@kernel
def _mask_crossings(blocks: Blocks, owner: Integers, per_tile: int) -> None:
    arcs, slacks, length = blocks.arcs, blocks.slacks, per_tile * blocks.size
    for tile in range((len(slacks) + length - 1) // length):
        for at in range(tile * length, min((tile + 1) * length, len(slacks))):
            arc = unsigned(at)
            if owner[arcs.source[arc]] != tile or owner[arcs.sink[arc]] != tile:
                slacks[arc] = np.inf
