"""Tell which arguments of a batch are shared, and which are given for each item."""

from typing import Any

import numpy as np

from otexact.errors import InvalidInputError
from otexact.problems import checks as inputs
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import is_absent, is_sparse, is_tensor, untensored


class PerItem:
    """An argument that is either shared or given once for each item."""

    def __init__(self, name: str, given: Any, is_shared: bool) -> None:
        self.name, self.given, self.is_shared = name, given, is_shared
        # One `unbind` keeps the backward pass linear in the batch.
        self._items = given.unbind() if is_tensor(given) and not is_shared else given

    def __getitem__(self, item: int) -> Any:
        return self.given if self.is_shared else self._items[item]

    def leading(self) -> Any:
        """What decides the library of the results: a tensor, if there is one."""
        if self.is_shared or not isinstance(self.given, list | tuple):
            return self.given
        return next(filter(is_tensor, self.given), self.given[0] if self.given else None)

    def stacked(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """As one array whose rows have `shape`, if it is one."""
        if is_absent(self.given):
            return np.full((1, *shape), 1 / shape[0])
        is_listed = isinstance(self.given, list | tuple) and not self.is_shared
        try:
            parts = [untensored(x) for x in self.given] if is_listed else [untensored(self.given)]
            # Written out, a sparse cost's absent arcs would be free rather than forbidden.
            if any(map(is_sparse, parts)):
                return None
            array = inputs.numbers(self.name, parts if is_listed else parts[0])
        except InvalidInputError:
            return None
        array = array[None] if self.is_shared else array
        return array if array.shape[1:] == shape else None


def batched_weights(name: str, given: Any, image_shape: tuple[int, ...]) -> PerItem:
    if isinstance(given, list | tuple) and any(
        x is None or hasattr(x, "shape") and x.shape for x in given
    ):
        return PerItem(name, given, False)
    try:
        array = given if is_absent(given) or is_tensor(given) else inputs.numbers(name, given)
    except InvalidInputError:
        if not isinstance(given, list | tuple):
            raise
        return PerItem(name, given, False)  # ragged lists
    return PerItem(name, array, is_absent(array) or array.ndim <= 1 or array.shape == image_shape)


def batched_costs(M: Any) -> PerItem:
    if isinstance(M, GridCost) or is_sparse(M):
        return PerItem("M", M, True)
    if isinstance(M, list | tuple):
        is_row = len(M) > 0 and np.iterable(M[0]) and not is_sparse(M[0])
        return PerItem("M", M, is_row and len(M[0]) > 0 and np.ndim(M[0][0]) == 0)
    M = M if is_tensor(M) else inputs.numbers("M", M)
    if M.ndim not in (2, 3):
        raise InvalidInputError(
            f"M must have shape (B, m, n) or (m, n), or be a list, not {tuple(M.shape)}"
        )
    return PerItem("M", M, M.ndim == 2)


def stacked_weights(weights: PerItem, size: int, image_shape: tuple[int, ...]) -> np.ndarray | None:
    flat = weights.stacked((size,))
    if flat is None and image_shape and (images := weights.stacked(image_shape)) is not None:
        return images.reshape(len(images), size)
    return flat


def common_size(*arguments: PerItem) -> int:
    sizes = {x.name: len(x.given) for x in arguments if not x.is_shared}
    if len(set(sizes.values())) > 1:
        raise InvalidInputError(f"the arguments disagree on the number of items: {sizes}")
    return next(iter(sizes.values()), 1)
