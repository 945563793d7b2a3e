"""What a batched solve returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any, Generic, cast, overload

import numpy as np

from otexact.arrays.kinds import is_tensor
from otexact.arrays.libraries import backend_like
from otexact.arrays.types import Array
from otexact.engine.plan import Plan
from otexact.linear.record import FORMAT, Record, require_known_format
from otexact.linear.result import CITATION, CONVERGED, Arrays, Result, Values, record_of


class BatchResult(Sequence[Result[Arrays, Values]], Generic[Arrays, Values]):
    """The results of a batch: `value` has shape (B,), and item k is a `Result`.

    The other attributes are those of `Result` with a leading axis, or lists if the items' shapes
    differ. `method` and `sparse_plan` are always lists, and `status` and `log` sum up the batch.
    """

    __module__ = "otexact"
    value_quad = None
    lazy_plan = None
    citation = CITATION
    #: Under a penalty, the costs of the plans alone.
    _linear_values: Array = None

    def __init__(
        self,
        value: Arrays,
        items: dict[int, Result[Arrays, Values]],
        packed: dict[str, Any],
        linear_values: Array = None,
    ) -> None:
        """Private. An item that `items` lacks is an entry of the arrays or lists in `packed`. It
        becomes a `Result` only on request, since that takes longer than solving a tiny problem."""
        self.value: Arrays = value
        self._items = items
        self._packed = packed
        if linear_values is not None:
            self._linear_values = linear_values

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_dense": None, "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        vars(self).update(state)

    def __len__(self) -> int:
        return len(cast(Any, self.value))

    def __iter__(self) -> Iterator[Result[Arrays, Values]]:
        return (self[item] for item in range(len(self)))

    @overload
    def __getitem__(self, item: int) -> Result[Arrays, Values]: ...

    @overload
    def __getitem__(self, item: slice) -> list[Result[Arrays, Values]]: ...

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return [self[k] for k in range(len(self))[item]]
        item = range(len(self))[operator.index(item)]
        return self._items[item] if item in self._items else self._unpacked(item)

    def _unpacked(self, item: int) -> Result[Any, Any]:
        packed, values = self._packed, cast(Any, self.value)
        count, value = packed["count"][item], float(packed["value"][item])
        record = Record(
            Plan(*(packed[name][item][:count] for name in ("rows", "columns", "mass"))),
            packed["u"][item],
            packed["v"][item],
            like=packed["like"],
            coordinates={name: parts[item] for name, parts in packed.get("geometry", {}).items()},
        )
        return Result(
            values[item] if is_tensor(values) else value,
            record,
            lower_bound=value,
            method="auction" if packed["by_auction"][item] else "simplex",
            n_iter=int(packed["n_iter"][item]),
            log={"route": packed["route"][item]} if "route" in packed else {},
        )

    def __repr__(self) -> str:
        return f"BatchResult(value={self.value!r})"

    def _gather(self, name: str) -> Array:
        parts = [getattr(result, name) for result in self]
        if len({tuple(part.shape) for part in parts}) != 1:
            return parts
        return backend_like(record_of(self[0]).like).stack(parts)

    def _is_all_in_arrays(self) -> bool:
        return isinstance(self._packed.get("u"), np.ndarray) and not self._items

    @property
    def value_linear(self) -> Arrays:
        """The costs of the plans: `value` without any penalties."""
        return self.value if self._linear_values is None else self._linear_values

    @property
    def status(self) -> str:
        """The first status of an item that is not "Converged", if there is one."""
        statuses = (result.status for result in self._items.values())
        return next((status for status in statuses if status != CONVERGED), CONVERGED)

    @property
    def log(self) -> dict[str, Any]:
        """The most iterations that any item took, as "n_iter"."""
        return {"n_iter": int(self.n_iter.max(initial=0))}

    def _of_each(self, name: str, packed_name: str, dtype: type) -> np.ndarray:
        numbers: Any = np.array(self._packed.get(packed_name, np.zeros(len(self))), dtype)
        for item, result in self._items.items():
            numbers[item] = getattr(result, name)
        return numbers

    @property
    def lower_bound(self) -> np.ndarray:
        """Each item's `lower_bound`, in numpy."""
        return self._of_each("lower_bound", "value", np.float64)

    @property
    def n_iter(self) -> np.ndarray:
        """The iterations that each item took, in numpy."""
        return self._of_each("n_iter", "n_iter", np.int64)

    @property
    def method(self) -> list[str]:
        """The method that ran for each item."""
        return [result.method for result in self]

    @property
    def sparse_plan(self) -> list[Any]:
        """Each plan as a SciPy CSR array, or as a torch COO tensor."""
        return [result.sparse_plan for result in self]

    @property
    def permutation(self) -> Any:
        """Each item's `permutation`: with a leading axis if all have one of the same length, and
        otherwise as a list."""
        parts = [result.permutation for result in self]
        if any(part is None for part in parts) or len(set(map(len, parts))) != 1:
            return parts
        return backend_like(record_of(self[0]).like).xp.stack(parts)

    @property
    def plan(self) -> Arrays:
        """The dense plans."""
        if not self._is_all_in_arrays():
            return self._gather("plan")
        packed, (m, n) = self._packed, self[0].shape
        is_used = np.arange(m + n) < packed["count"][:, None]
        rows = packed["rows"] + m * np.arange(len(self))[:, None]
        plan = Plan(rows[is_used], packed["columns"][is_used], packed["mass"][is_used])
        return backend_like(packed["like"]).dense(plan, (len(self) * m, n)).reshape(-1, m, n)

    def _potential(self, packed_name: str, name: str) -> Array:
        if not self._is_all_in_arrays():
            return self._gather(name)
        return backend_like(self._packed["like"]).array(self._packed[packed_name].copy())

    @property
    def potential_a(self) -> Arrays:
        """The potentials of each item's sources."""
        return self._potential("u", "potential_a")

    @property
    def potential_b(self) -> Arrays:
        """The potentials of each item's sinks."""
        return self._potential("v", "potential_b")

    @property
    def potentials(self) -> tuple[Arrays, Arrays]:
        """`potential_a` and `potential_b`."""
        return self.potential_a, self.potential_b

    @property
    def marginal_a(self) -> Arrays:
        """The row sums of each plan."""
        return self._gather("marginal_a")

    @property
    def marginal_b(self) -> Arrays:
        """The column sums of each plan."""
        return self._gather("marginal_b")

    @property
    def marginals(self) -> tuple[Arrays, Arrays]:
        """`marginal_a` and `marginal_b`."""
        return self.marginal_a, self.marginal_b
