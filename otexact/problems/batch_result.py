"""What a batched solve returns. It is pickled, so its state is plain and versioned."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from otexact.problems.libraries import Array, is_tensor, library_like
from otexact.problems.results import CONVERGED, Result, Stored


class BatchResult(Stored, Sequence[Result]):
    """The results of a batch: `value` has shape (B,), and item k is a `Result`.

    The other attributes are those of `Result` with a leading axis, or lists if the items'
    shapes differ.
    """

    __module__ = "otexact"
    value_quad = lazy_plan = None

    def __init__(self, value: Array, items: dict[int, Result], packed: dict[str, Any]) -> None:
        """Private. The items that `items` lacks are rows of the arrays in `packed`, and are
        unpacked on request: that would take longer than solving a tiny problem."""
        self.value, self._items, self._packed = value, items, packed

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Result]:
        return (self[item] for item in range(len(self)))

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return [self[k] for k in range(len(self))[item]]
        item = range(len(self))[operator.index(item)]
        return self._items[item] if item in self._items else self._unpacked(item)

    def _unpacked(self, item: int) -> Result:
        packed = self._packed
        count, value = packed["count"][item], float(packed["value"][item])
        rows, columns, mass = (packed[name][item, :count] for name in ("rows", "columns", "mass"))
        return Result(
            self.value[item] if is_tensor(self.value) else value,
            (rows, columns, mass),
            (packed["u"][item], packed["v"][item]),
            packed["like"],
            lower_bound=value,
            method="auction" if packed["by_auction"][item] else "simplex",
            n_iter=int(packed["n_iter"][item]),
            geometry={name: parts[item] for name, parts in packed.get("geometry", {}).items()},
        )

    def __repr__(self) -> str:
        return f"BatchResult(value={self.value!r})"

    def _gather(self, name: str) -> Array:
        parts = [getattr(result, name) for result in self]
        if len({tuple(part.shape) for part in parts}) != 1:
            return parts
        return library_like(self[0]._like).stack(parts)

    def _is_all_packed(self) -> bool:
        return bool(self._packed) and not self._items

    @property
    def value_linear(self) -> Array:
        return self.value

    @property
    def status(self) -> str:
        """The first status of an item that is not "Converged", if there is one."""
        statuses = (result.status for result in self._items.values())
        return next((status for status in statuses if status != CONVERGED), CONVERGED)

    @property
    def log(self) -> dict[str, Any]:
        """The most iterations that any item took, as "n_iter"."""
        counts = [result.n_iter for result in self._items.values()]
        return {"n_iter": int(np.max([0, *counts, *self._packed.get("n_iter", ())]))}

    @property
    def plan(self) -> Array:
        """The dense plans."""
        if not self._is_all_packed():
            return self._gather("plan")
        packed, (m, n) = self._packed, self[0].shape
        is_used = np.arange(m + n) < packed["count"][:, None]
        rows = packed["rows"] + m * np.arange(len(self))[:, None]
        arcs = rows[is_used], packed["columns"][is_used], packed["mass"][is_used]
        return library_like(packed["like"]).dense(*arcs, (len(self) * m, n)).reshape(-1, m, n)

    def _potential(self, packed_name: str, name: str) -> Array:
        if not self._is_all_packed():
            return self._gather(name)
        return library_like(self._packed["like"]).array(self._packed[packed_name].copy())

    @property
    def potential_a(self) -> Array:
        return self._potential("u", "potential_a")

    @property
    def potential_b(self) -> Array:
        return self._potential("v", "potential_b")

    @property
    def potentials(self) -> tuple[Array, Array]:
        return self.potential_a, self.potential_b

    @property
    def marginal_a(self) -> Array:
        return self._gather("marginal_a")

    @property
    def marginal_b(self) -> Array:
        return self._gather("marginal_b")

    @property
    def marginals(self) -> tuple[Array, Array]:
        return self.marginal_a, self.marginal_b
