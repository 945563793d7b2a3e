"""Free-support Wasserstein barycenters: solve to every cloud, move the points, and repeat."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays import labels
from otexact.arrays.backend import AutodiffBackend, Gradient, Term
from otexact.arrays.gradients import Entries, NoDerivative, Pick, flattened
from otexact.arrays.kinds import arrays_in, is_absent, needs_gradient
from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import read_distance
from otexact.arrays.types import Array
from otexact.arrays.validation import read_cloud, read_finite, require_same_dims
from otexact.arrays.wide_numbers import to_float64
from otexact.compiled.arrays import Floats, Matrix
from otexact.engine.flat_batch import BatchArcs, Wanted, add_weighted_rows, ranges
from otexact.engine.plan import Plan
from otexact.engine.problem import Start
from otexact.errors import InvalidInputError
from otexact.geometry.clouds import Clouds
from otexact.geometry.padding import filled
from otexact.geometry.points import listed_points, shared_points
from otexact.linear.arguments import packed_batch
from otexact.linear.batch import Batch
from otexact.linear.derivatives import max_arcs
from otexact.linear.dispatch import solve_all
from otexact.linear.options import Options
from otexact.linear.weights import require_weights, shared_weights
from otexact.problems.steps import fixed_length, looping, starts_from

_NAMES = "X_init", "measures_locations"
# By default, the steps end once the squared displacements are this share of a typical offset's.
_NEGLIGIBLE_STEP = 1e-12
_BY_MASSES = "a barycenter has no gradient by b or by measures_weights; detach them"


class BarycenterInputs(NamedTuple):
    """The user's own objects."""

    locations: list[Any]
    masses: list[Any]
    start: Any
    b: Any
    shares: Any


class BarycenterStops(NamedTuple):
    max_steps: float
    #: Stop once a step's squared displacements sum to no more than this. If it is None, the
    #: clouds' own scale decides.
    threshold: float | None
    is_verbose: bool


class _Outcome(NamedTuple):
    points: Matrix
    #: The last plans, with the clouds' points numbered one after another. Each arc's mass is its
    #: share of its row's.
    arcs: BatchArcs
    #: 1 for each coordinate of a point that has stayed at its start, and otherwise 0.
    has_stayed: Floats
    displacements: Any


class _FixedPoint:
    """Making it checks the shapes, and `run` checks the values."""

    def __init__(self, given: BarycenterInputs, stops: BarycenterStops, options: Options) -> None:
        if not given.locations:
            raise InvalidInputError("measures_locations must hold at least one cloud")
        if len(given.masses) != len(given.locations):
            raise InvalidInputError("measures_weights must have one entry for each of the clouds")
        self._given, self._stops, self._options = given, stops, options
        self._clouds = listed_points(_NAMES[1], given.locations)
        self._start = read_cloud(_NAMES[0], given.start)
        self._shares = shared_weights("weights", given.shares, len(given.locations)).values
        self._mass = shared_weights("b", given.b, len(self._start)).values
        require_same_dims(_NAMES, self._start.shape[1], self._clouds.values.shape[1])
        labels.warn_of_any_reordered(_NAMES, given.start, given.locations)
        labels.warn_if_reordered(("b", given.b, labels.ROWS), (_NAMES[0], given.start, labels.ROWS))
        #: Under JAX, each plan is padded to this many arcs.
        self._slots = max_arcs(options, len(self._start), self._clouds.size)

    def blank(self) -> _Outcome:
        indices, mass = np.zeros(self._slots.sum(), np.int64), np.zeros(self._slots.sum())
        points, history = np.zeros(self._start.shape), fixed_length([], self._stops.max_steps)
        return _Outcome(points, BatchArcs(indices, indices, indices, mass), points.ravel(), history)

    def _batch(self, points: Matrix, options: Options, starts: dict[int, Start]) -> Batch:
        sources = shared_points(_NAMES[0], points, len(self._shares))
        clouds = Clouds(sources, self._clouds, read_distance("sqeuclidean"), names=_NAMES)
        batch = packed_batch(clouds, self._given.b, self._given.masses, options)
        batch.hints, batch.unbalanced_hint = starts, "Give each cloud the total of b"
        batch.weight_names = "b", "measures_weights"
        return batch

    def _typical_square(self, targets: Matrix) -> float:
        """The median squared offset between the coordinates of the points with mass."""
        batch = self._batch(self._start, self._options, {})
        weights = batch.flat.b[ranges(batch.flat.items["first_b"], self._clouds.size)]
        used = targets[(weights != 0) & np.isfinite(targets).all(axis=1)]
        return float(np.median(np.square(used - used[0]))) if len(used) else 0.0

    def run(self, is_traced: bool) -> _Outcome:
        # The first solve checks the points, since only it knows which of them are padding.
        targets = np.ascontiguousarray(to_float64(_NAMES[1], self._clouds.values))
        points = start = np.ascontiguousarray(to_float64(_NAMES[0], self._start))
        require_weights("weights", self._shares)
        require_weights("b", self._mass)
        if (threshold := self._stops.threshold) is None:
            threshold = _NEGLIGIBLE_STEP * self._typical_square(targets)
        starts: dict[int, Start] = {}
        displacements: list[float] = []
        arcs, stays = self.blank().arcs, np.ones(len(start), np.bool_)
        first_rows = np.zeros(len(self._shares), np.int64)
        with looping(self._options._replace(n_threads=1)) as loop:
            while len(displacements) < self._stops.max_steps:
                batch = self._batch(
                    points, loop.next_options(len(points) + self._clouds.size.max()), starts
                )
                wanted = Wanted(plans=True, potentials=True)
                solutions = solve_all(batch, wanted, self._options.n_threads)
                starts, stays = starts_from(solutions), self._mass == 0
                arcs = solutions.arcs(
                    first_rows, self._clouds.first, self._slots if is_traced else None
                )
                moved = np.where(stays[:, None], start, 0.0)
                add_weighted_rows(self._averaging_plan(arcs), targets, moved)
                displacements.append(float(np.square(moved[~stays] - points[~stays]).sum()))
                points = moved
                loop.show("displacement", displacements[-1])
                if self._stops.is_verbose:
                    print(f"step {len(displacements)}: squared displacement {displacements[-1]:g}")
                # A solve that was cut short has warned of that already.
                is_done = displacements[-1] <= threshold
                if is_done or not solutions.are_all_finished() or loop.is_overdue():
                    break
        fractions = arcs.mass / np.where(stays, 1.0, self._mass)[arcs.rows]
        read_finite(_NAMES[0], filled(points, self._mass))  # in case no step was allowed
        return _Outcome(
            points.copy(),
            arcs._replace(mass=fractions),
            stays.repeat(start.shape[1]).astype(np.float64),
            fixed_length(displacements, self._stops.max_steps) if is_traced else displacements,
        )

    def _averaging_plan(self, arcs: BatchArcs) -> Plan:
        """The weight that each point of the clouds has in each point's mean."""
        mass = arcs.mass * self._shares[arcs.items]
        return Plan(arcs.rows, arcs.columns, mass / np.bincount(arcs.rows, mass)[arcs.rows])


class _DestinationMeans(NamedTuple):
    """The surrogate of the points: the mean of each one's destinations under the last plans."""

    given: BarycenterInputs
    arcs: BatchArcs
    dims: int

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        locations, given = self.given.locations, self.given.shares
        shares = backend.widen(
            flattened(backend, np.ones(len(locations)) if is_absent(given) else given)
        )
        clouds = backend.concatenate([flattened(backend, cloud) for cloud in locations])
        ends = backend.take_rows(clouds.reshape(-1, self.dims), self.arcs.columns)
        terms = backend.take_rows(shares / shares.sum(), self.arcs.items)[:, None] * ends
        coordinates = self.arcs.rows[:, None] * self.dims + np.arange(self.dims)
        fractions = self.arcs.mass.repeat(self.dims)
        return backend.weighted_sums(fractions, terms.reshape(-1), coordinates.reshape(-1), count)


def barycenter(
    given: BarycenterInputs, stops: BarycenterStops, options: Options
) -> tuple[Array, Any]:
    """The points, and the sum of squared displacements at each step."""
    masses = list(filter(needs_gradient, arrays_in([given.masses, given.b])))
    backend = backend_for(given.start, given.locations, given.shares, *masses)
    outcome = backend.call_host(
        lambda inputs: _FixedPoint(inputs, stops, options).run(backend.is_traced),
        given,
        lambda inputs: _FixedPoint(inputs, stops, options).blank(),
    )
    terms: list[Term] = []
    if backend.is_tracked(given.locations) or backend.is_tracked(given.shares):
        terms.append(_DestinationMeans(given, outcome.arcs, outcome.points.shape[1]))
    if backend.is_tracked(given.start):
        terms.append(
            Entries([Pick(given.start)], outcome.has_stayed, np.arange(outcome.points.size))
        )
    if masses:
        terms.append(NoDerivative(masses, _BY_MASSES, is_deferred=True))
    points = backend.attach(outcome.points.ravel(), Gradient(terms))
    return points.reshape(outcome.points.shape), outcome.displacements
