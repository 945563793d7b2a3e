"""The ways to a nearly optimal tree: from a guess, from an auction, and from cold.

Each counts its pivots. None proves anything: that is left to `optimise`.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import empty_arcs, first_arcs
from otexact.basis.forest import fill_forest
from otexact.basis.greedy import finish_filling, order_by_slack, start_filling
from otexact.basis.masses import total_of
from otexact.basis.potentials import HUGE, tight_potentials
from otexact.basis.tree import Tree, refresh
from otexact.compiled.arrays import ConstMatrix, Floats
from otexact.compiled.roles import builder
from otexact.costs.dense.collisions import rows_seldom_collide
from otexact.engine.flat_batch import DECLINED
from otexact.methods.small.auction import fill_by_auction
from otexact.methods.small.guess import Guess
from otexact.methods.small.placing import (
    heaviest_source,
    raise_artificial_cost,
    settled_flows,
    start_placing,
    unplaced_mass,
)
from otexact.methods.small.precision import negligible_for
from otexact.methods.small.simplex import fill_rows, list_violated, pivot_on_list, pivot_on_rows

#: Unplaced mass costs this many times the largest cost, so that any arc is cheaper.
ARTIFICIAL_COST_FACTOR = 4
#: Stands for a violation that has not been measured.
UNPRICED = -1.0
# In one float, a reduced cost above this share of the largest cost may be rounding.
_ROUNDING = 2.0**-44

# These affect only speed.
# From a guess, unplaced mass first costs this many times the guess's error.
_FIRST_RISE = 50.0
_RISE_GROWTH = 8.0
# A guess is poor if it needs more rounds than this, or more than this share of the rows violate it.
_MAX_ROUNDS = 10
_MAX_VIOLATED_SHARE = 0.6


#: How an item was started, or why the kernel gave way. An item's `route_note` is an index here.
ROUTE_NOTES = (
    "it does not take these weights",
    "the costs are extreme, or too many are forbidden",
    "its pivots ended without a proof",
    "cold start",
    "warm start",
    "smoothing",
    "auction",
)
UNSOUND, UNPROVED, COLD, WARM, SMOOTHED, AUCTIONED = range(1, len(ROUTE_NOTES))
#: It is added to the index of an item that was solved without its shared mass.
AFTER_CANCELLING = len(ROUTE_NOTES)


class Progress(NamedTuple):
    pivots: int  # or DECLINED
    #: By how much the tree's potentials are violated at most, or UNPRICED.
    violation: float


@builder
def fill_from_guess(tree: Tree, mass: Floats, guess: Guess) -> float:
    """Build `tree`, and return the share of the mass that is unplaced; inf for a failed guess."""
    if not guess.size:
        return np.inf
    likely = first_arcs(guess.arcs, guess.size)
    potentials = tight_potentials(likely, tree.sources, guess.v)
    for potential in potentials:
        if not abs(potential) < HUGE:
            return np.inf
    filling = start_placing(tree, mass)
    fill_forest(filling, likely, order_by_slack(guess.doubts[: guess.size], 1.0))
    finish_filling(filling, potentials, 0.0)
    return unplaced_mass(tree, tree.flow) / total_of(mass)


@builder
def _pivot_on_all(tree: Tree, costs: ConstMatrix, magnitude: float, budget: int) -> int:
    raise_artificial_cost(tree, ARTIFICIAL_COST_FACTOR * magnitude)
    return pivot_on_rows(tree, costs, -magnitude * _ROUNDING, budget, False)


@builder
def pivot_from_guess(
    tree: Tree, costs: ConstMatrix, mass: Floats, magnitude: float, guess: Guess, budget: int
) -> Progress:
    """Column generation from the guessed arcs. If they prove poor, it pivots on whole rows."""
    floor = -magnitude * _ROUNDING
    count, pivots, rise, is_placed = guess.size, 0, _FIRST_RISE * guess.error, False
    for _ in range(_MAX_ROUNDS):
        if not is_placed:
            raise_artificial_cost(tree, rise)
            rise *= _RISE_GROWTH
        pivots += pivot_on_list(tree, first_arcs(guess.arcs, count), floor, budget - pivots)
        refresh(tree)
        is_placed = not unplaced_mass(tree, tree.flow) or settled_flows(tree, mass)[1]
        violated, worst = list_violated(tree, costs, floor, guess.arcs, count)
        count += violated
        if is_placed and not violated:
            return Progress(pivots, worst)
        if count > len(guess.arcs.cost) or violated > _MAX_VIOLATED_SHARE * len(costs):
            break
    made = _pivot_on_all(tree, costs, magnitude, budget - pivots)
    return Progress(DECLINED if made == DECLINED else pivots + made, UNPRICED)


@builder
def start_by_auction(
    tree: Tree, costs: ConstMatrix, mass: Floats, magnitude: float, budget: int
) -> int:
    potentials, v = np.zeros(len(mass)), np.zeros(costs.shape[1])
    filling = start_filling(tree, mass.copy())
    must_bid = not rows_seldom_collide(costs)
    likely = fill_by_auction(filling, costs, v, potentials) if must_bid else empty_arcs(0)
    fill_rows(filling, costs, v, 0.0)
    finish_filling(filling, potentials, ARTIFICIAL_COST_FACTOR * magnitude)
    return pivot_on_list(tree, likely, -negligible_for(tree, tree.flow) / 2, budget)


@builder
def start_from_cold(
    tree: Tree, costs: ConstMatrix, mass: Floats, magnitude: float, budget: int
) -> int:
    filling = start_placing(tree, mass)
    fill_rows(filling, costs, np.zeros(costs.shape[1]), mass[heaviest_source(tree, mass)])
    finish_filling(filling, np.zeros(len(mass)), 0.0)
    return _pivot_on_all(tree, costs, magnitude, budget)
