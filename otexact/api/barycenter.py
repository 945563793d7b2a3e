"""Wasserstein barycenters whose points are free to move."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.flat_batch import Wanted, add_weighted_rows
from otexact.engine.problem import Plan, Start
from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.arguments import packed_batch
from otexact.problems.clouds import Clouds, listed_points, shared_points
from otexact.problems.libraries import Array, eager, library_for
from otexact.problems.repetition import looping, starts_from
from otexact.problems.road import solve_all
from otexact.problems.settings import at_least, thread_count
from otexact.problems.solutions import Solutions
from otexact.problems.weights import require_masses, shared_weights

_NAMES = "X_init", "measures_locations"


@eager
def free_support_barycenter(
    measures_locations: Any,
    measures_weights: Any,
    X_init: Array,
    b: Array | None = None,
    weights: Array | None = None,
    numItermax: float = 100,
    stopThr: float = 1e-7,
    verbose: bool = False,
    log: bool | None = None,
    numThreads: int | str = 1,
    *,
    progress: bool = False,
    time_limit: float | None = None,
) -> Any:
    """Points of fixed weights `b` whose mean squared Wasserstein distance to some clouds is least.

    Each step solves the transport to every cloud exactly, and moves each point to the mean of its
    destinations. That ends in a local optimum, which depends on `X_init`.

    Parameters
    ----------
    measures_locations : list of N (k_i, d) arrays or tensors
    measures_weights : list of N (k_i,) arrays or tensors
        Each has the total of `b`.
    X_init : (k, d) array or tensor
        Where the points start. One without weight stays there.
    b : (k,) array or tensor, optional
        The points' weights; uniform by default.
    weights : (N,) array or tensor, optional
        The clouds' shares of the mean; equal by default. They are scaled to a total of 1.
    numItermax, stopThr : number
        Stop after so many steps, or once a step's squared displacements sum to no more than this.
    verbose, log : bool
        Print those sums; also return them, as the "displacement_square_norms" of a dict.
    numThreads : int or "max"
        Threads that share the clouds.
    progress, time_limit
        As in `solve`.

    Returns
    -------
    X : (k, d) array or tensor; or (X, log). With the last plans held fixed, it is differentiable
        in `measures_locations` and `weights`.

    Examples
    --------
    >>> free_support_barycenter([[[0, 0]], [[2, 4]]], [[1], [1]], [[9, 9]])
    array([[1., 2.]])
    """
    if not len(locations := list(measures_locations)):
        raise InvalidInputError("measures_locations must hold at least one cloud")
    if len(masses := list(measures_weights)) != len(locations):
        raise InvalidInputError("measures_weights must have one entry for each of the clouds")
    clouds, count = listed_points(_NAMES[1], locations), len(locations)
    targets = checks.finite(_NAMES[1], clouds.values)
    points = start = checks.finite(_NAMES[0], checks.points(_NAMES[0], X_init))
    shares = shared_weights("weights", weights, count).values
    require_masses("weights", shares)
    require_masses("b", mass := shared_weights("b", b, len(points)).values)
    most_steps, threshold = at_least("numItermax", numItermax, 0), at_least("stopThr", stopThr, 0)
    threads = thread_count("numThreads", numThreads)
    hints: dict[int, Start] = {}
    moves: list[float] = []
    plan = Plan(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    with looping(progress, time_limit) as loop:
        while len(moves) < most_steps:
            costs = Clouds(shared_points(_NAMES[0], points, count), clouds, names=_NAMES)
            settings = loop.next_settings(len(points) + int(clouds.size.max()))
            batch = packed_batch(costs, b, masses, settings)
            batch.hints, batch.unbalanced_hint = hints, "Give each cloud the total of b"
            solutions = solve_all(batch, Wanted(plans=True, potentials=True), threads)
            plan, hints = _averaging_plan(solutions, clouds.first, shares), starts_from(solutions)
            moved = start * (mass == 0)[:, None]
            add_weighted_rows(plan, targets, moved)
            moves.append(float(np.square(moved - points).sum()))
            points = moved
            loop.show("displacement", moves[-1])
            if verbose:
                print(f"step {len(moves)}: squared displacement {moves[-1]:g}")
            is_cut_short = not all(map(solutions.is_finished, solutions.alone))  # and has warned
            if moves[-1] <= threshold or is_cut_short or loop.is_overdue():
                break
    library = library_for(X_init, locations, weights)
    result = library.mean_of(points.copy(), plan, locations, weights)
    return (result, {"displacement_square_norms": moves}) if log else result


def _averaging_plan(solutions: Solutions, first: np.ndarray, shares: Floats) -> Plan:
    """The share of each point's mean that each point of the clouds has."""
    items, rows, columns, mass = solutions.arcs(np.zeros(len(first), np.int64), first)
    mass = mass * shares[items]
    return Plan(rows, columns, mass / np.bincount(rows, mass)[rows])
