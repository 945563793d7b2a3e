"""Wasserstein barycenters whose points are free to move."""

from collections.abc import Iterable
from typing import Any

from otexact.arrays.kinds import eager
from otexact.arrays.scalars import at_least
from otexact.arrays.types import ArrayInput
from otexact.linear.options import Threads
from otexact.problems.barycenter import BarycenterInputs, BarycenterStops, barycenter
from otexact.problems.steps import read_loop_options

# It would end a problem of small scale after one step, so it stands for a relative threshold.
_POT_THRESHOLD = 1e-7


@eager
def free_support_barycenter(
    measures_locations: Iterable[ArrayInput[Any, Any]],
    measures_weights: Iterable[ArrayInput[Any, Any] | None],
    X_init: ArrayInput[Any, Any],
    b: ArrayInput[Any, Any] | None = None,
    weights: ArrayInput[Any, Any] | None = None,
    numItermax: float = 100,
    stopThr: float = _POT_THRESHOLD,
    verbose: bool = False,
    log: bool | None = None,
    numThreads: Threads = 1,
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
        The points of each cloud.
    measures_weights : list of N (k_i,) arrays or tensors
        The weights of each cloud, which have the total of `b`.
    X_init : (k, d) array or tensor
        Where the points start. One without weight stays there.
    b : (k,) array or tensor, optional
        The points' weights; uniform by default.
    weights : (N,) array or tensor, optional
        The clouds' shares of the mean; equal by default. They are scaled to a total of 1.
    numItermax : int
        Stop after this many steps.
    stopThr : float
        Stop once a step's squared displacements sum to no more than this. POT's default stands for
        a threshold that follows the scale of the clouds.
    verbose : bool
        Print that sum at each step.
    log : bool
        Also return a dict with those sums as its "displacement_square_norms".
    numThreads : int or "max"
        Threads that share the clouds.
    progress, time_limit
        As in `solve`.

    Returns
    -------
    X : (k, d) array or tensor; or (X, log)
        With the last plans held fixed, it is differentiable in `measures_locations` and `weights`.

    Examples
    --------
    >>> free_support_barycenter([[[0, 0]], [[2, 4]]], [[1], [1]], [[9, 9]])
    array([[1., 2.]])
    """
    given = BarycenterInputs(list(measures_locations), list(measures_weights), X_init, b, weights)
    threshold = at_least("stopThr", stopThr, 0)
    stops = BarycenterStops(
        max_steps=at_least("numItermax", numItermax, 0),
        threshold=None if threshold == _POT_THRESHOLD else threshold,
        is_verbose=bool(verbose),
    )
    options = read_loop_options({"progress": progress, "time_limit": time_limit}, numThreads)
    points, displacements = barycenter(given, stops, options)
    return (points, {"displacement_square_norms": displacements}) if log else points
