"""Recognise the form of an argument `M`."""

from typing import Any, TypeAlias

from otexact.arrays import types
from otexact.arrays.kinds import is_sparse
from otexact.arrays.matrices import read_costs
from otexact.arrays.metrics import read_distance
from otexact.arrays.types import ArrayInput, ArrayT, ValueT
from otexact.errors import warn_at_caller
from otexact.geometry.base import SharedCost
from otexact.geometry.bins import PointBins
from otexact.geometry.grid import Grid
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.matrix import Matrix, StoredArcs
from otexact.geometry.point_cost import PointCost, bins_of

#: Anything that `read_cost` takes.
CostInput: TypeAlias = ArrayInput[ArrayT, ValueT] | types.SparseMatrix | GridCost | PointCost


def read_cost(M: Any, name: str = "M") -> SharedCost:
    """A dense or sparse matrix of any library, a `GridCost` or a `PointCost`."""
    if isinstance(M, GridCost):
        return Grid(M)
    if isinstance(M, PointCost):
        return PointBins(bins_of(M))
    matrix = read_costs(name, M)
    return (StoredArcs if is_sparse(matrix) else Matrix)(name, M, matrix)


def warn_unless_of_power(ground: Any, p: float) -> None:
    """Warn if the p-th root is taken of a cost that is known to be another power of a distance."""
    if isinstance(ground, PointCost):
        power = bins_of(ground).distance.power
    elif isinstance(ground, GridCost):
        power = read_distance(ground.metric).power
    else:
        return
    if power != p:
        warn_at_caller(
            f"ground is a distance to the power {power:g}, but p is {p:g}, so the result is not "
            f"a Wasserstein distance. p only sets the root: pass p={power:g}, or another ground"
        )
