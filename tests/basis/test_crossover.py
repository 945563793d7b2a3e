import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from otexact.basis.arcs import arcs_between
from otexact.basis.crossover import crossover


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_the_forest_moves_the_same_masses_at_no_higher_cost(seed, m, n, has_ties):
    rng = np.random.default_rng(seed)
    rows, columns = np.divmod(np.arange(m * n), n)
    flows = rng.random(m * n) * (rng.random(m * n) < 0.6)
    flows[0] = 1.0
    costs = rng.integers(3, size=m * n) * 1.0 if has_ties else rng.normal(size=m * n)
    forest = crossover(arcs_between(rows, columns, costs, m), flows, m + n)

    incidence = np.concatenate((np.eye(m)[rows], np.eye(n)[columns]), axis=1).T
    assert flows[forest].all() and np.linalg.matrix_rank(incidence[:, forest]) == len(forest)
    rounded, residual = nnls(incidence[:, forest], incidence @ flows)
    assert residual < 1e-12 and rounded @ costs[forest] <= flows @ costs + 1e-12
