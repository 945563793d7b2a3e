"""Read what the user knows about each source or sink: numbers, or the label of a class."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.sparse import from_entries, stored_entries
from otexact.arrays.tables import categories_of
from otexact.arrays.validation import from_tensor, read_numbers, require_convertible, require_real
from otexact.errors import InvalidInputError


class NodeValues(NamedTuple):
    #: A row for each node, in float64: dense, or a CSR array. A class is a column of flags.
    table: Any
    #: The shape of one node's value.
    shape: tuple[int, ...]
    are_classes: bool = False


def read_node_values(
    name: str, given: Any, nodes: tuple[int, ...], as_classes: bool | None
) -> NodeValues:
    """`nodes` is the shape of their grid, or holds just their number."""
    count, array = int(np.prod(nodes)), _as_array(name, given)
    is_flat = array.shape[:1] == (count,) and array.ndim <= 2
    shape = array.shape[1:] if is_flat else array.shape[len(nodes) :]
    if not (is_flat or (array.shape[: len(nodes)] == nodes and len(shape) <= 1)):
        on_grid = f", or begin with the grid's shape {nodes}" if len(nodes) > 1 else ""
        raise InvalidInputError(
            f"{name} must have shape ({count},) or ({count}, d){on_grid}, not {array.shape}"
        )
    categories = categories_of(given)
    if as_classes is None:
        as_classes = not shape and (categories is not None or array.dtype.kind in "biuOUST")
    if as_classes:
        if shape:
            raise InvalidInputError(f"{name} must hold one label for each point, not {shape[0]}")
        return _read_classes(name, array.ravel(), categories)
    if is_sparse(array):
        require_real(name, array.dtype)
        rows, columns, entries = stored_entries(array)
        return NodeValues(from_entries(array.shape, rows, columns, entries.astype(float)), shape)
    table = np.ascontiguousarray(read_numbers(name, array), np.float64)
    return NodeValues(table.reshape(count, shape[0] if shape else 1), shape)


def _as_array(name: str, given: Any) -> Any:
    given = from_tensor(given)
    if is_sparse(given):
        return given if given.ndim == 2 else given.toarray()
    require_convertible(name, given)
    try:
        array = np.asarray(given)
    except ValueError:
        return read_numbers(name, given)  # It words the error.
    are_labels = array.ndim == 1 or array.dtype.kind in "UST"
    is_nullable_float = array.dtype == object and all(isinstance(x, float) for x in array.flat)
    return array if are_labels and not is_nullable_float else read_numbers(name, given)


def _read_classes(name: str, labels: np.ndarray, categories: list[Any] | None) -> NodeValues:
    try:
        classes, of_nodes = np.unique(labels, return_inverse=True)
        is_complete = all(label is not None and label == label for label in classes)
    except TypeError:
        is_complete = False
    if not is_complete:
        raise InvalidInputError(f"{name} must hold labels of one type, with none missing")
    if categories is not None:
        places = {category: place for place, category in enumerate(categories)}
        of_nodes = np.array([places[label] for label in classes])[of_nodes]
    shape = len(labels), len(classes if categories is None else categories)
    table = from_entries(shape, np.arange(len(labels)), of_nodes, np.ones(len(labels)))
    return NodeValues(table, shape[1:], are_classes=True)
