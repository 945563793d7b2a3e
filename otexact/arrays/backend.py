"""What the package asks of an array library, and the backend for numpy.

Every solve runs in numpy, on the *host*. A backend returns its results in the user's library. If
that library differentiates, the backend also attaches a gradient to each value.

With the plan and the potentials held fixed, a value is a simple sum whose derivatives are the true
ones. That sum is its *surrogate*. A solver describes it as a `Gradient`, the backend evaluates it
in its own operations, and the exact value then takes the surrogate's derivatives.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from otexact.arrays.metrics import Distance
from otexact.arrays.types import Array
from otexact.compiled.arrays import Floats, Integers, as_integers
from otexact.engine.flat_batch import write_dense
from otexact.engine.plan import Plan
from otexact.lazy import scipy
from otexact.limits import require_memory, usable_cores

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Shape = tuple[int, int]

# A dense plan with fewer entries fits any machine, so its memory is not checked.
_MAX_UNCHECKED_ENTRIES = 2**24
_MIXED_DERIVATIVE = (
    "a second derivative in both the weights and the costs or points is not available, since it "
    "would need the plan's own derivative; detach one of them"
)
_SECOND_DERIVATIVE = (
    "a second derivative of this value is not available, since it would need one more derivative "
    "of the plan"
)


class Term(Protocol):
    """One part of a surrogate. `otexact.arrays.gradients` has the kinds."""

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        """The term for each of `count` values; or, if that is None, for a single value."""


class Gradient(NamedTuple):
    """The terms of a surrogate, grouped by which of their second derivatives are right.

    Those within `by_costs` are, and those within `by_masses`. Any other raises an error.
    """

    by_costs: Sequence[Term] = ()
    by_masses: Sequence[Term] = ()
    first_order_only: Sequence[Term] = ()


def to_first_order(gradient: Gradient) -> Gradient:
    """For a value whose plan varies smoothly, so that holding it fixed is right only once."""
    return Gradient(first_order_only=[*gradient.by_costs, *gradient.by_masses])


class Backend:
    """Returns results like `like`, an empty array. This class serves numpy."""

    #: The library's module, for the functions that all libraries spell alike.
    xp: Any = np
    #: Whether the inputs have shapes but no values, so that a solve must wait for a callback.
    is_traced = False

    def __init__(self, like: Array) -> None:
        self._like = like

    @property
    def like(self) -> Array:
        return self._like

    def array(self, numbers: Floats) -> Array:
        return numbers.astype(self._like.dtype, copy=False)

    def integers(self, numbers: Integers) -> Array:
        return numbers

    def scalar(self, value: Array) -> Array:
        """A single value from `attach` as a scalar of the library, rather than a Python float."""
        return self.like.dtype.type(value)

    def stack(self, arrays: Sequence[Array]) -> Array:
        return self.array(np.array(arrays, np.float64))

    def sparse(self, plan: Plan, shape: Shape) -> Array:
        entries = plan.mass.astype(self.like.dtype), (plan.rows, plan.columns)
        return scipy.sparse.coo_array(entries, shape, copy=True)

    def dense(self, plan: Plan, shape: Shape) -> Array:
        is_double = self.like.dtype.itemsize == 8
        if shape[0] * shape[1] > _MAX_UNCHECKED_ENTRIES:
            instead = "Use the sparse plan: `Result.sparse_plan`, or `emd2` for the value alone"
            require_memory("a dense plan", shape, 8 if is_double else 4, instead)
        dense = np.zeros(shape, np.float64 if is_double else np.float32)
        rows, columns, mass = plan
        write_dense(as_integers(rows), as_integers(columns), np.ascontiguousarray(mass), dense)
        return self.array(dense)

    def default_threads(self) -> int:
        """How many threads share a batch, unless the user says."""
        return usable_cores()

    def to_host(self, given: Any) -> Any:
        """An input in the CPU's memory, still differentiable. It spares a later second copy."""
        return given

    def bases_on_device(
        self, distance: Distance, x: Any, y: Any, m: list[int], n: list[int]
    ) -> np.ndarray | None:
        """The metric's formula between the next `m[k]` rows of `x` and `n[k]` of `y`, flat and item
        after item. None unless the points are on an accelerator, and should stay there."""
        return None

    def call_host(
        self,
        function: Callable[[Inputs], Outputs],
        inputs: Inputs,
        blank: Callable[[Inputs], Outputs],
    ) -> Outputs:
        """`function(inputs)`, where `function` computes in numpy.

        A traced backend first calls `blank` on placeholders for the inputs. That checks their
        shapes, and returns arrays with the shapes of the outputs.
        """
        return function(inputs)

    def is_tracked(self, given: Any) -> bool:
        """Whether a derivative by `given`, or by an array in that list, may be asked for."""
        return False

    def attach(self, values: Array, gradient: Gradient | None = None) -> Array:
        """A float, or a vector of values, in this library and with the given gradient."""
        return values if isinstance(values, float) else self.array(values)

    def all_squared_distances(self, x: Array, y: Array) -> Array:
        """From every row of `x` to every row of `y`."""
        return scipy.spatial.distance.cdist(x, y, "sqeuclidean")

    def all_norms(self, x: Array, y: Array, order: float) -> Array:
        """Of the differences from every row of `x` to every row of `y`."""
        return scipy.spatial.distance.cdist(x, y, "minkowski", p=order)


class ArrayApiBackend(Backend):
    """For a library that follows the array API standard, such as JAX outside its transforms."""

    def array(self, numbers: Floats) -> Array:
        return self.like.__array_namespace__().asarray(numbers, dtype=self.like.dtype)

    def scalar(self, value: Array) -> Array:
        return value

    def attach(self, values: Array, gradient: Gradient | None = None) -> Array:
        return self.array(np.asarray(values))


class AutodiffBackend(Backend):
    """A backend that attaches gradients. Its abstract methods are all that the terms need.

    It is no `ABC`, since that would slow the `isinstance` in every small call.
    """

    #: Whether the solve can call a metric that is a function. A callback must not run JAX code.
    can_solve_callable_metrics = True
    #: Whether `widen` gives float64.
    has_float64 = True

    def scalar(self, value: Array) -> Array:
        return value

    def surrogate(self, gradient: Gradient | None, count: int | None) -> Array | None:
        """The sum of the terms for each of `count` values, or None if there are no terms."""
        if gradient is None:
            return None
        total = by_costs = self._sum(gradient.by_costs, count) if gradient.by_costs else None
        if gradient.by_masses:
            total = by_masses = self._sum(gradient.by_masses, count)
            if by_costs is not None:
                both = by_costs + by_masses
                total = self.forbid_mixed_derivative(both, by_costs, by_masses, _MIXED_DERIVATIVE)
        if gradient.first_order_only:
            first_order = self._sum(gradient.first_order_only, count)
            total = first_order if total is None else total + first_order
            total = self.forbid_mixed_derivative(total, first_order, total, _SECOND_DERIVATIVE)
        return total

    def _sum(self, terms: Sequence[Term], count: int | None) -> Array:
        total = terms[0].total(self, count)
        for term in terms[1:]:
            total = total + term.total(self, count)
        return total

    def power(self, base: Array, exponent: float) -> Array:
        """`base ** exponent`, with the zero subgradient where the base is zero."""
        if exponent == 1:
            return base
        where = self.xp.where
        return where(base == 0, 0.0, where(base == 0, 1.0, base) ** exponent)

    def beside(self, distance: Distance, x: Any, y: Any) -> AutodiffBackend:
        """The backend that compares these points where they are."""
        return self

    def own_matrix(
        self, distance: Distance, x: Any, y: Any, on_host: Callable[[], Array]
    ) -> Array | None:
        """The matrix of `dist`, if this library has a better way to it than the formula."""
        return None

    def by_rows(self, function: Callable[[Array], Array], x: Array, terms: int) -> Array:
        """`function(x)`, which treats each row on its own and forms this many terms for it."""
        return function(x)

    @abstractmethod
    def shortened(self, x: Array) -> Array:
        """Rounded to so few digits that float32 holds the product of two exactly."""

    @abstractmethod
    def read(self, given: Any) -> Array:
        """An input of any library as an array of this one, in at least single precision."""

    @abstractmethod
    def detach(self, x: Array) -> Array:
        """`x` as a constant."""

    @abstractmethod
    def widen(self, x: Array) -> Array:
        """`x` in the widest float type that is in use."""

    @abstractmethod
    def concatenate(self, parts: Sequence[Array]) -> Array: ...

    @abstractmethod
    def take(self, given: Any, indices: Array) -> Array:
        """The entries of an input, dense or sparse, at `indices` in C order."""

    @abstractmethod
    def take_rows(self, x: Array, rows: Array) -> Array: ...

    @abstractmethod
    def weighted_sums(self, weights: Array, x: Array, items: Array, count: int | None) -> Array:
        """Add `weights[k] * x[k]` to the sum `items[k]`, of `count` sums; or, if that is None,
        add them all up."""

    def weighted_entries(self, given: Any, indices: Array, weights: Array) -> Array:
        """The sum of `weights` times the entries of `given` at `indices`."""
        return self.weighted_sums(weights, self.take(given, indices), None, None)

    def squared_distances(self, x: Array, y: Array) -> Array:
        """Between the points along the last axes of `x` and `y`."""
        return ((x - y) ** 2).sum(-1)

    @abstractmethod
    def norms(self, x: Array, order: float) -> Array:
        """Along the last axis, with the zero subgradient at zero."""

    def all_squared_distances(self, x: Array, y: Array) -> Array:
        return self.squared_distances(x[:, None], y)

    def all_norms(self, x: Array, y: Array, order: float) -> Array:
        return self.norms(x[:, None] - y, order)

    @abstractmethod
    def map_pairs(self, function: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
        """`function` of each row of `x` and the same row of `y`."""

    @abstractmethod
    def constant_of(
        self, function: Callable[..., Any], inputs: Sequence[Any], shape_of: Callable[..., Shape]
    ) -> Array:
        """The matrix `function(*inputs)`, which numpy computes, with no gradient.

        `shape_of(*inputs)` is its shape.
        """

    @abstractmethod
    def replace_value(self, surrogate: Array, values: Array) -> Array:
        """`values`, with the derivatives of `surrogate`."""

    @abstractmethod
    def refuse_derivative(self, x: Array, message: str, *, is_deferred: bool = False) -> Array:
        """Zeros like `x`. Any derivative by what `x` depends on raises `message`.

        Forward mode differentiates every value, used or not. So if `is_deferred`, it gives NaN.
        """

    def refuse_now(self, message: str) -> None:
        """Raise `message`, if a tracked input is sure to be one that the user differentiates by."""

    @abstractmethod
    def forbid_mixed_derivative(
        self, total: Array, first: Array, second: Array, message: str
    ) -> Array:
        """`total`, but a derivative by the inputs of both `first` and `second` raises `message`."""
