"""What a solve returns."""

import itertools
from typing import Any, Generic, TypeVar

import numpy as np

from otexact.arrays import globe
from otexact.arrays.backend import Backend
from otexact.arrays.kinds import eager
from otexact.arrays.libraries import backend_for, backend_like
from otexact.arrays.node_values import read_node_values
from otexact.arrays.types import Array, ArrayInput
from otexact.compiled.arrays import Floats
from otexact.engine.plan import Plan
from otexact.errors import InvalidInputError
from otexact.linear.means import means_along, means_of_values
from otexact.linear.new_points import assign_points
from otexact.linear.record import FORMAT, Record, pop_record, require_known_format

CONVERGED = "Converged"
STOPPED = "numItermax reached before optimality. Try to increase numItermax."
CITATION = "otexact: exact optimal transport for machine-learning pipelines"

#: The types of a result's arrays, and of its single values.
Arrays = TypeVar("Arrays", covariant=True)
Values = TypeVar("Values", covariant=True)


def result_code(is_finished: Array) -> Array:
    """POT's: 1 for a solve that ran to its end, and 3 for one that was stopped."""
    return 3 - 2 * is_finished


def status_entries(is_finished: bool) -> dict[str, Any]:
    """How POT's logs say whether a solve ran to its end."""
    return {"warning": None if is_finished else STOPPED, "result_code": result_code(is_finished)}


class Result(Generic[Arrays, Values]):
    """A transport plan with its proof of optimality. The names follow POT's `OTResult`.

    Attributes
    ----------
    value : float or tensor
        The cost of the plan, with any penalties, and with no root taken.
    lower_bound : float
        The optimum is no lower. It equals `value` after an exact solve that ran to its end. Under
        `maximize` it is always `value`, and `log["upper_bound"]` bounds the optimum from above.
    status : str
        "Converged", or POT's warning if a cap or a time limit stopped the solve.
    method : str
        The method that ran.
    n_iter : int
        The iterations made: pivots, for the most part, and rounds under KL and L2.
    log : dict
        The "route" that the solve took, in words, and counts that are particular to the method.
    shape : (int, int)
        The number of sources and of sinks.
    """

    __module__ = "otexact"
    lazy_plan = None
    citation = CITATION

    def __init__(
        self,
        value: Values,
        record: Record,
        *,
        lower_bound: float,
        method: str,
        n_iter: int,
        status: str = CONVERGED,
        log: dict[str, Any] | None = None,
    ) -> None:
        """Private: results come from the solve functions."""
        self.value = value
        self.lower_bound = lower_bound
        self.status = status
        self.method = method
        self.n_iter = n_iter
        self.log = log or {}
        self.shape = len(record.u), len(record.v)
        self._record = record
        self._dense: Array = None

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), **self._record.to_state(), "_dense": None, "_format": FORMAT}
        del state["_record"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        vars(self).update(state)
        self._record = pop_record(vars(self))

    def __repr__(self) -> str:
        shown = ("value", "shape", "method", "status")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def _backend(self) -> Backend:
        return backend_like(self._record.like)

    @property
    def value_linear(self) -> Values:
        """The cost of the plan: `value` without any penalties or quadratic term."""
        return (self._record.terms or {}).get("linear", self.value)

    @property
    def value_quad(self) -> Values | None:
        """The Gromov-Wasserstein term of `value`, or None."""
        return (self._record.terms or {}).get("quad")

    @property
    def plan(self) -> Arrays:
        """The dense (m, n) plan, built on first request."""
        if self._dense is None:
            self._dense = self._backend.dense(self._record.tracked_plan, self.shape)
        return self._dense

    @property
    def sparse_plan(self) -> Any:
        """The plan as a SciPy CSR array, or as a torch COO tensor."""
        plan = self._backend.sparse(self._record.tracked_plan, self.shape)
        return plan.tocsr() if hasattr(plan, "tocsr") else plan

    @property
    def potential_a(self) -> Arrays:
        """u, the potentials of the sources."""
        return self._backend.array(self._record.u)

    @property
    def potential_b(self) -> Arrays:
        """v, the potentials of the sinks."""
        return self._backend.array(self._record.v)

    @property
    def potentials(self) -> tuple[Arrays, Arrays]:
        """(u, v), with u[i] + v[j] <= M[i, j] on every arc; >= if the cost was maximised."""
        return self.potential_a, self.potential_b

    def _marginal(self, axis: int) -> Arrays:
        plan, backend = self._record.tracked_plan, self._backend
        if isinstance(plan.mass, np.ndarray):
            return backend.array(plan.marginals(*self.shape)[axis])
        ends = plan[:2][axis]
        return backend.dense(Plan(ends, 0 * ends, plan.mass), (self.shape[axis], 1))[:, 0]

    @property
    def marginal_a(self) -> Arrays:
        """The plan's row sums."""
        return self._marginal(0)

    @property
    def marginal_b(self) -> Arrays:
        """The plan's column sums."""
        return self._marginal(1)

    @property
    def marginals(self) -> tuple[Arrays, Arrays]:
        """The plan's row sums and column sums."""
        return self.marginal_a, self.marginal_b

    @property
    def permutation(self) -> Any:
        """The sink of each source, if the plan pairs them all one to one; else None."""
        (rows, columns, _), (m, n) = self._record.plan, self.shape
        if not m == n == len(rows) or max(np.bincount(rows).max(), np.bincount(columns).max()) > 1:
            return None
        permutation = np.empty(m, np.int64)
        permutation[rows] = columns
        return self._backend.integers(permutation)

    def barycentric_map(self, targets: Any = None, *, as_classes: bool | None = None) -> Arrays:
        """Each source's mean of the sinks' values, weighted by the mass that it sends to them.

        Parameters
        ----------
        targets : (n,) or (n, d) array, table or sparse matrix, or n labels, optional
            The sinks' values, which may also have the shape of their grid. With the plan held
            fixed, the means are differentiable in them. The default is the points or pixels that
            were solved; under "haversine" their mean is taken in space, and brought to the globe.
        as_classes : bool, optional
            Whether `targets` holds labels. By default a vector does, unless it holds floats.

        Returns
        -------
        (m,) or (m, d) dense array
            For a grid, its shape stands for m. Labels give a column of shares for each class: in
            the order of their categories, or else sorted. A source that sends nothing stays where
            it is, or gets NaN if `targets` is given.
        """
        return self._means(self._record, "targets", targets, as_classes)

    def push(self, values: Any = None, *, as_classes: bool | None = None) -> Arrays:
        """Each sink's mean of the sources' values: the reverse of `barycentric_map`.

        Parameters
        ----------
        values : (m,) or (m, d) array, table or sparse matrix, or m labels, optional
            The sources' values. The default is their positions.
        as_classes : bool, optional
            Whether `values` holds labels. By default a vector does, unless it holds floats.

        Returns
        -------
        (n,) or (n, d) dense array
            As in `barycentric_map`, for the sinks.

        Examples
        --------
        >>> import otexact
        >>> otexact.solve_sample([0, 1, 8, 9], [0, 9]).push(["cat", "dog", "dog", "dog"])
        array([[0.5, 0.5],
               [0. , 1. ]])
        """
        return self._means(self._record.transposed(), "values", values, as_classes)

    def _means(self, record: Record, name: str, given: Any, as_classes: bool | None) -> Arrays:
        shape, sources = record.shape_of("x"), len(record.u)
        if given is not None:
            values = read_node_values(name, given, record.shape_of("y"), as_classes)
            means = means_of_values(record.plan, given, values, sources, self._backend)
            return means.reshape((*shape, *values.shape))
        if as_classes:
            raise InvalidInputError(f"as_classes needs {name}")
        sinks = globe.to_space(record.points("y"), record.is_on_globe)
        means = globe.from_space(means_along(record.plan, sinks, sources), record.is_on_globe)
        if (is_idle := np.isnan(means[:, 0])).any():
            means[is_idle] = record.points("x")[is_idle]
        return self._backend.array(means.reshape(*shape, -1))

    @eager
    def assign(self, points: ArrayInput[Any, Any]) -> Any:
        """The sink to which each new source would go: that of least cost minus potential.

        Under `maximize` it is that of the greatest. A sink with no weight is never chosen. A source
        of the plan often ties between sinks, and goes to the one that it sends most mass to.

        Parameters
        ----------
        points : (k, d) array or tensor
            The new sources. Their costs are those that were solved, and no whole matrix is built.

        Returns
        -------
        (k,) array or tensor of int
            The sinks' numbers; a tensor on the same device if `points` is one.

        Examples
        --------
        >>> import otexact
        >>> otexact.solve_sample([0, 1], [11, 10]).assign([-0.5, 1.5])
        array([1, 0])
        """
        return backend_for(points).integers(assign_points(self._record, points))

    def _displaced(self, t: float) -> Floats:
        if not 0 <= t <= 1:
            raise InvalidInputError(f"t must be between 0 and 1, not {t}")
        record, (rows, columns, _) = self._record, self._record.plan
        x, y = record.points("x")[rows], record.points("y")[columns]
        return globe.along_great_circles(x, y, t) if record.is_on_globe else (1 - t) * x + t * y

    def interpolate(self, t: float) -> tuple[Arrays, Arrays]:
        """Move the mass of each arc part of the way: the displacement interpolation.

        Under "haversine" it moves along great circles.

        Parameters
        ----------
        t : float
            From 0, at the sources, to 1, at the sinks.

        Returns
        -------
        points, masses : (k, d) and (k,) arrays
            One point for each arc of the plan.
        """
        array = self._backend.array
        return array(self._displaced(t)), array(self._record.plan.mass.copy())

    def interpolate_image(self, t: float) -> Arrays:
        """`interpolate` for a grid problem, as an image.

        Parameters
        ----------
        t : float
            From 0, at the sources, to 1, at the sinks.

        Returns
        -------
        array with the shape of the sources' grid
            Each moving mass is shared among its nearest pixels.
        """
        if not self._record.is_grid:
            raise InvalidInputError("interpolate_image needs a grid problem; use interpolate")
        axes, points = self._record.coordinates["x_axes"], self._displaced(t)
        places = [
            np.interp(points[:, k], axis, np.arange(len(axis))) for k, axis in enumerate(axes)
        ]
        image = np.zeros([len(axis) for axis in axes])
        for corner in itertools.product((np.floor, np.ceil), repeat=len(axes)):
            pixels, mass = [], self._record.plan.mass
            for rounded, place in zip(corner, places, strict=True):
                pixels.append(rounded(place).astype(np.int64))
                mass = mass * (1 - place % 1 if rounded is np.floor else place % 1)
            np.add.at(image, tuple(pixels), mass)
        return self._backend.array(image)


def record_of(result: Result[Any, Any]) -> Record:
    """How the rest of the package reads a result's solution."""
    return result._record
