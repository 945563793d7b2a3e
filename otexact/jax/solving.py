"""Solve for traced arrays, in a callback whose outputs have fixed sizes.

With the plan and the potentials held fixed, the value is a sum over the plan's arcs, whose
derivatives are the true ones. That sum is rebuilt in JAX, and lends its gradient to the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from otexact.engine.flat_batch import Wanted
from otexact.errors import InvalidInputError
from otexact.jax.distances import as_cloud, costs_between
from otexact.problems.batch import Batch
from otexact.problems.clouds import Clouds
from otexact.problems.libraries import is_traced
from otexact.problems.road import solve_all


class TracedResult(NamedTuple):
    """What stands for a `Result` under a JAX transform. Only its values are differentiable.

    The plan's arcs are padded to m + n with no mass.
    """

    value: Array
    value_linear: Array
    rows: Array
    columns: Array
    mass: Array
    potential_a: Array
    potential_b: Array

    @property
    def potentials(self) -> tuple[Array, Array]:
        return self.potential_a, self.potential_b

    @property
    def plan(self) -> Array:
        shape = len(self.potential_a), len(self.potential_b)
        return jnp.zeros(shape, self.mass.dtype).at[self.rows, self.columns].add(self.mass)


def _solve_on_host(batch: Batch) -> tuple[TracedResult, Any, Any]:
    """Also the gradients by the two weights."""
    solutions = solve_all(batch, Wanted(plans=True, potentials=True, gradients=True))
    value = solutions.value(0)
    slots = sum(batch.shape(0))
    origin = np.zeros(1, np.int64)
    if (count := len(solutions.plan(0).mass)) > slots:
        raise InvalidInputError("under JAX the plan must be a vertex, so the method must be exact")
    arcs = solutions.arcs(origin, origin, np.array([slots]))[1:] if count else np.zeros((3, slots))
    by_a, by_b = solutions.weight_gradients()
    if batch.settings.rescales:
        # The value is then defined for any totals, and grows with that of `a`.
        a, b = batch.a.values, batch.b.values
        by_a = by_a + (value - a @ by_a) / a.sum()
        by_b = (by_b - b @ by_b / b.sum()) * (a.sum() / b.sum())
    linear = value if batch.settings.penalties is None else solutions.linear_value(0)
    return TracedResult._make((value, linear, *arcs, *solutions.potentials(0))), by_a, by_b


def _prices(batch: Batch, costs: tuple[Any, ...], solved: TracedResult) -> Array:
    """The cost of each arc, or zero if it has no mass."""
    if isinstance(batch.costs, Clouds):
        x, y = as_cloud(costs[0])[solved.rows], as_cloud(costs[1])[solved.columns]
        prices = costs_between(x, y, batch.costs.metric, batch.costs.p)
    else:
        prices = costs[0][solved.rows, solved.columns]
    return jnp.where(solved.mass > 0, prices, 0.0)


def _lent(total: Any) -> Array:
    """Zero, with the gradient of `total`."""
    return total - jax.lax.stop_gradient(total)


def solve(pose: Callable[..., Batch], *given: Any) -> TracedResult:
    """`pose(a, b, *costs)` makes a batch of one from numpy's counterparts of `given`."""
    places = [place for place, x in enumerate(given) if is_traced(x)]

    def posed(arrays: list[Any]) -> Batch:
        replaced = dict(zip(places, arrays, strict=True))
        return pose(*(replaced.get(place, x) for place, x in enumerate(given)))

    # Shapes and options are checked now, where an error can still be caught.
    traced = [given[place] for place in places]
    batch = posed([np.broadcast_to(np.ones((), x.dtype), x.shape) for x in traced])
    (m, n), dtype = batch.shape(0), jnp.result_type(float, *traced)
    number, mass, u, v = (jax.ShapeDtypeStruct(size, dtype) for size in ((), (m + n,), (m,), (n,)))
    ends = jax.ShapeDtypeStruct((m + n,), np.int32)
    shapes = TracedResult._make((number, number, ends, ends, mass, u, v)), u, v

    def on_host(*arrays: Any) -> Any:
        outputs = _solve_on_host(posed([np.asarray(x) for x in arrays]))
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), outputs, shapes)

    constants = map(jax.lax.stop_gradient, traced)
    solved, *slopes = jax.pure_callback(on_host, shapes, *constants, vmap_method="sequential")
    by_costs = (
        _lent(solved.mass @ _prices(batch, given[2:], solved)) if is_traced(*given[2:]) else 0
    )
    sides = zip(slopes, given[:2], strict=True)
    by_weights = sum(_lent(slope @ x.ravel()) for slope, x in sides if is_traced(x))
    value = solved.value + by_costs + by_weights
    linear = value if batch.settings.penalties is None else solved.value_linear + by_costs
    return solved._replace(value=value, value_linear=linear)
