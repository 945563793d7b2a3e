"""Run the small kernel on a single problem, which a reduction or a coarsening has made small."""

import numpy as np

from otexact.costs.dense.cost import DenseCost
from otexact.costs.dense.probes import is_irregular
from otexact.engine.budget import UNLIMITED, Budget
from otexact.engine.flat_batch import (
    METHOD_NAMES,
    UNSOLVED,
    FlatBatch,
    Wanted,
    empty_outputs,
    single_item,
)
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem, Solution
from otexact.methods import thresholds
from otexact.methods.small.kernel import (
    ALWAYS_AUCTION,
    NEVER_AUCTION,
    NO_STARTS,
    Rules,
    admitted_nodes,
    solve_small_batch,
)
from otexact.methods.small.optimise import MIN_SMOOTHED_SIDE

#: The methods that the small kernel runs, each with the smallest assignment that it auctions.
AUCTION_MIN_SIZES = {
    "auto": thresholds.AUCTION_MIN_SIZE,
    "simplex": NEVER_AUCTION,
    "auction": ALWAYS_AUCTION,
}
# With more forbidden arcs than this share, column generation is quicker. Affects only speed.
_MAX_FORBIDDEN_SHARE = 0.7


def try_small(problem: Problem, budget: Budget, method: str) -> Solution | None:
    """Returns None if the problem does not suit the kernel, or the kernel declines it."""
    cost, nodes = problem.cost, sum(problem.cost.shape)
    if cost.is_sparse or problem.was_declined or not budget.left():
        return None
    max_nodes, magnitude = thresholds.SMALL_MAX_NODES, 0.0
    if nodes > max_nodes:
        if not isinstance(cost, DenseCost) or nodes > thresholds.SMALL_MAX_AUCTION_NODES:
            return None
        max_nodes = _max_nodes_for(cost)
        magnitude = cost.known_magnitude if cost.known_magnitude < np.inf else 0.0
    rules = Rules(
        auction_min_size=AUCTION_MIN_SIZES[method],
        max_nodes=max_nodes,
        max_arcs=UNLIMITED,
        max_iter=budget.left(),
        is_shared=True,
        is_checked=True,
        may_forbid=True,
        magnitude=magnitude,
    )
    if solution := _solve(problem, rules):
        budget.spend(solution.n_iter)
    return solution


def _max_nodes_for(cost: DenseCost) -> int:
    forbidden_share = np.isinf(cost.probe).mean()
    if min(cost.shape) >= MIN_SMOOTHED_SIDE and forbidden_share <= _MAX_FORBIDDEN_SHARE:
        if cost.suits_smoothing:
            return thresholds.SMALL_MAX_SMOOTHED_NODES
    if not forbidden_share and is_irregular(cost.probe):
        return thresholds.SMALL_MAX_IRREGULAR_NODES
    return thresholds.SMALL_MAX_NODES


def _solve(problem: Problem, rules: Rules) -> Solution | None:
    m, n = problem.cost.shape
    batch = FlatBatch(single_item(m, n), problem.a, problem.b, tolerance=np.inf)
    if m + n > rules.max_nodes and not admitted_nodes(batch, rules)[0]:
        return None
    costs = problem.cost.rows(0, m).astype(np.float64, copy=False).ravel()
    out = empty_outputs(batch.items, Wanted(plans=True, potentials=True))
    solve_small_batch(costs, NO_STARTS, batch, (0, 1), rules, out)
    value, method, iterations, _, arcs, *_ = out.outcomes.item(0)
    if method == UNSOLVED:
        return None
    plan = Plan(out.rows[:arcs], out.columns[:arcs], out.mass[:arcs])
    u, v = out.potentials[:m], out.potentials[m:]
    return Solution(plan, value, u, v, method=METHOD_NAMES[method], n_iter=iterations)
