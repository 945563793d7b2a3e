"""What a solve returns. It is pickled, so its state is plain and versioned."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.libraries import Array, Library, library_like

CONVERGED = "Converged"
STOPPED = "numItermax reached before optimality. Try to increase numItermax."
_FORMAT = 1


def status_entries(is_finished: bool) -> dict[str, Any]:
    """How POT's logs say whether a solve ran to its end."""
    return {"warning": None if is_finished else STOPPED, "result_code": 1 if is_finished else 3}


class Stored:
    """The pickled state of a result, which leaves the dense plan out."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_dense": None, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_format"] > _FORMAT:
            raise ValueError("this result was stored by a newer otexact; upgrade to open it")
        vars(self).update(state)


class Result(Stored):
    """A transport plan with its proof of optimality. The names follow POT's `OTResult`.

    Attributes
    ----------
    value : float or tensor
        The cost of the plan, with any penalties, and with no root taken.
    lower_bound : float
        No plan costs less. It equals `value` after an exact solve that ran to its end.
    status : str
        "Converged", or POT's warning if a cap or a time limit stopped the solve.
    method : str
        The method that ran.
    n_iter : int
        The iterations made: pivots, for the most part.
    log : dict
        Counts that are particular to the method.
    shape : (int, int)
        The number of sources and of sinks.
    """

    __module__ = "otexact"
    lazy_plan = None
    #: The "linear" and "quad" terms of a value that is not just the plan's cost.
    _terms: dict[str, Array] = {}
    _penalties: tuple[float, float] | None = None

    def __init__(
        self,
        value: Array,
        arcs: tuple[Integers, Integers, Floats],
        duals: tuple[Floats, Floats],
        like: Array,
        *,
        lower_bound: float,
        method: str,
        n_iter: int,
        status: str = CONVERGED,
        log: dict[str, Any] | None = None,
        maximize: bool = False,
        mass: float | None = None,
        geometry: dict[str, Any] | None = None,
    ) -> None:
        """Private: results come from the solve functions."""
        self.value, self.lower_bound = value, lower_bound
        self.status, self.method, self.n_iter = status, method, n_iter
        self.log = log or {}
        self.shape = len(duals[0]), len(duals[1])
        # A plain tuple, so that a pickle names no private class.
        self._arcs = arcs[0], arcs[1], arcs[2]
        self._duals, self._like = duals, like
        self._maximize, self._mass = maximize, mass
        self._geometry = geometry or {}
        self._dense: Array = None

    def __repr__(self) -> str:
        shown = ("value", "shape", "method", "status")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def _library(self) -> Library:
        return library_like(self._like)

    @property
    def value_linear(self) -> Array:
        """The cost of the plan: `value` without any penalties or quadratic term."""
        return self._terms.get("linear", self.value)

    @property
    def value_quad(self) -> Array:
        """The Gromov-Wasserstein term of `value`, or None."""
        return self._terms.get("quad")

    @property
    def plan(self) -> Array:
        """The dense (m, n) plan, built on first request."""
        if self._dense is None:
            self._dense = self._library.dense(*self._arcs, self.shape)
        return self._dense

    @property
    def sparse_plan(self) -> Array:
        """The plan as a SciPy CSR array, or as a torch COO tensor."""
        plan = self._library.sparse(*self._arcs, self.shape)
        return plan.tocsr() if hasattr(plan, "tocsr") else plan

    @property
    def potential_a(self) -> Array:
        return self._library.array(self._duals[0])

    @property
    def potential_b(self) -> Array:
        return self._library.array(self._duals[1])

    @property
    def potentials(self) -> tuple[Array, Array]:
        """(u, v), with u[i] + v[j] <= M[i, j] on every arc; >= if the cost was maximised."""
        return self.potential_a, self.potential_b

    def _marginal(self, axis: int) -> Array:
        sums: Any = np.bincount(self._arcs[:2][axis], self._arcs[2], self.shape[axis])
        return self._library.array(sums)

    @property
    def marginal_a(self) -> Array:
        return self._marginal(0)

    @property
    def marginal_b(self) -> Array:
        return self._marginal(1)

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The plan's row sums and column sums."""
        return self.marginal_a, self.marginal_b

    @property
    def permutation(self) -> Array | None:
        """The sink of each source, if the plan pairs them all one to one; else None."""
        (rows, columns, _), (m, n) = self._arcs, self.shape
        if not m == n == len(rows) == len(np.unique(rows)) == len(np.unique(columns)):
            return None
        return self._library.integers(columns[np.argsort(rows)])

    def _points(self, side: str) -> Floats:
        if not self._geometry:
            raise InvalidInputError(
                "this result has no coordinates: use solve_sample, solve_grid or a GridCost"
            )
        if side in self._geometry:
            return self._geometry[side].astype(np.float64, copy=False)
        axes = self._geometry[f"{side}_axes"]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def barycentric_map(self, targets: Array | None = None) -> Array:
        """The mean position to which each source sends its mass.

        Parameters
        ----------
        targets : (n, d) array, optional
            The sinks' positions, or any other features of theirs. The default is the points or
            pixels that were solved.

        Returns
        -------
        (m, d) array; for a grid, its shape followed by d. A source that sends nothing stays
        where it is, or gets NaN if `targets` is given.
        """
        (rows, columns, mass), (m, n) = self._arcs, self.shape
        y = self._points("y") if targets is None else checks.numbers("targets", targets)
        if y.ndim != 2 or len(y) != n:
            raise InvalidInputError(f"targets must have shape ({n}, d), not {y.shape}")
        mapped = self._points("x").copy() if targets is None else np.full((m, y.shape[1]), np.nan)
        mapped[rows] = 0.0
        shares = mass / np.bincount(rows, mass)[rows]
        np.add.at(mapped, rows, shares[:, None] * y[columns])
        shape = [len(axis) for axis in self._geometry.get("x_axes", ())] or [m]
        return self._library.array(mapped.reshape(*shape, -1))

    def _displaced(self, t: float) -> Floats:
        if not 0 <= t <= 1:
            raise InvalidInputError(f"t must be between 0 and 1, not {t}")
        return (1 - t) * self._points("x")[self._arcs[0]] + t * self._points("y")[self._arcs[1]]

    def interpolate(self, t: float) -> tuple[Array, Array]:
        """The displacement interpolation at `t` in [0, 1]: its atoms' positions and masses."""
        return self._library.array(self._displaced(t)), self._library.array(self._arcs[2].copy())

    def interpolate_image(self, t: float) -> Array:
        """`interpolate(t)` of a grid problem, shared out among the source grid's nearest pixels."""
        if "x_axes" not in self._geometry:
            raise InvalidInputError("interpolate_image needs a grid problem; use interpolate")
        axes, points = self._geometry["x_axes"], self._displaced(t)
        places = [
            np.interp(points[:, k], axis, np.arange(len(axis))) for k, axis in enumerate(axes)
        ]
        image = np.zeros([len(axis) for axis in axes])
        for corner in itertools.product((np.floor, np.ceil), repeat=len(axes)):
            pixels, mass = [], self._arcs[2]
            for rounded, place in zip(corner, places, strict=True):
                pixels.append(rounded(place).astype(np.int64))
                mass = mass * (1 - place % 1 if rounded is np.floor else place % 1)
            np.add.at(image, tuple(pixels), mass)
        return self._library.array(image)
