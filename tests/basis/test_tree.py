"""The tree's invariants after every pivot, read from its arrays by plain Python."""

import numpy as np
import pytest
from reference import planar, weights

from otexact.basis.arcs import arcs_between, select
from otexact.basis.chain import is_in_subtree
from otexact.basis.greedy import fill_in_order
from otexact.basis.potentials import slacks_of
from otexact.basis.tree import large_tree, refresh
from otexact.engine.budget import Budget
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.methods.iio import iterate_until_optimal


def assert_subtrees_are_intervals(tree):
    chain, root = tree.chain, len(tree.parent) - 1
    subtrees = [{node} for node in range(root + 1)]
    for node in tree.order[:0:-1]:
        subtrees[tree.parent[node]] |= subtrees[node]
    for top in range(root):
        listed = [chain.first[top]]
        while listed[-1] != chain.last[top]:
            listed.append(chain.next[listed[-1]])
            assert chain.previous[listed[-1]] == listed[-2]
            is_leader = listed[-1] % chain.spacing == 0
            before, own = chain.group[listed[-2:]]
            assert not before or chain.next_group[before] == own if is_leader else before == own
        assert set(listed) == subtrees[top]
        assert {node for node in range(root) if is_in_subtree(chain, top, node)} == subtrees[top]


def assert_invariants(tree, mass):
    assert_subtrees_are_intervals(tree)
    root = len(mass)
    through = tree.flow[:root].copy()
    for node, parent in enumerate(tree.parent[:root]):
        assert tree.flow[node] > 0 or node < tree.sources, "not strongly feasible"
        if parent != root:
            through[parent] += tree.flow[node]
            assert (node < tree.sources) != (parent < tree.sources)
    np.testing.assert_allclose(through, mass, rtol=1e-13)


@pytest.mark.parametrize("optimise", [pivot_until_optimal, iterate_until_optimal])
@pytest.mark.parametrize("is_degenerate", [False, True])
@pytest.mark.parametrize("pivots_per_check", [1, 25])
def test_pivots_keep_the_invariants(optimise, is_degenerate, pivots_per_check):
    n = 30
    M = planar(n).round() if is_degenerate else planar(n)
    mass = np.ones(2 * n) if is_degenerate else np.concatenate(weights(n))
    arcs = arcs_between(*np.divmod(np.arange(n * n), n), M.ravel(), n)
    tree = large_tree(n, n)
    fill_in_order(tree, mass.copy(), select(arcs, slice(n)), np.zeros(2 * n), 1000.0)
    checks = 0
    while not optimise(tree, arcs, Budget(pivots_per_check)):
        assert_invariants(tree, mass)
        checks += 1
    refresh(tree)
    assert checks > 1 and slacks_of(tree.potentials, arcs).min() >= 0
