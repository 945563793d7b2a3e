"""The tree's invariants after every pivot, read from its arrays by plain Python."""

import numpy as np
import pytest
from reference import planar, weights

from otexact.basis.arcs import arcs_between, select
from otexact.basis.greedy import fill_in_order
from otexact.basis.potentials import slacks_of
from otexact.basis.tour import segmented_tour
from otexact.basis.tree import empty_tree, refresh
from otexact.engine.budget import Budget
from otexact.engine.pivoting import pivot_until_optimal
from otexact.methods.iio import iterate_until_optimal


def assert_invariants(tree, mass):
    root, (visit, enter, leave) = len(mass), tree.tour.place.astype(int)
    assert sorted(np.r_[visit, enter, leave]) == list(range(3 * (root + 1)))
    through = tree.flow[:root].copy()
    for node, parent in enumerate(tree.parent[:root]):
        assert enter[parent] < enter[node] < visit[node] < leave[node] < leave[parent]
        assert not enter[node] < visit[parent] < leave[node]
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
    tree = empty_tree(n, n, segmented_tour(2 * n + 1))
    fill_in_order(tree, mass.copy(), select(arcs, slice(n)), np.zeros(2 * n), 1000.0)
    checks = 0
    while not optimise(tree, arcs, Budget(pivots_per_check)):
        assert_invariants(tree, mass)
        checks += 1
    refresh(tree)
    assert checks > 1 and slacks_of(tree.potentials, arcs).min() >= 0
