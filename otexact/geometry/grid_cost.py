"""The public description of a cost between pixels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError

GridMetric: TypeAlias = Literal["sqeuclidean", "cityblock", "euclidean"]
_METRICS = get_args(GridMetric)
# Between these, sums of squared distances neither overflow nor underflow.
_MIN_SPACING = 1e-100
_MAX_SPACING = 1e100


class GridCost:
    """The cost between the pixels of two grids, which is never built. Pass it wherever `M` goes.

    Parameters
    ----------
    shape : tuple of 1 to 3 int
        The sources' grid. Its pixels are numbered in C order, and pixel k of an axis lies at
        k * spacing.
    metric : "sqeuclidean", "cityblock" or "euclidean"
        The cost between two pixels.
    spacing : float, or one per axis
        The distance between neighbouring pixels of the sources' grid.
    target_shape : tuple of int, optional
        The sinks' grid, if it differs.
    target_spacing : float, or one per axis, optional
        The sinks' spacing. By default their grid covers the same area as the sources'. The two
        grids share the outer corner of their first pixel, so pixel k of the sinks lies at
        k * target_spacing + (target_spacing - spacing) / 2.

    Examples
    --------
    >>> import otexact
    >>> otexact.emd2([[1, 0], [0, 0]], [[0, 0], [0, 1]], otexact.GridCost((2, 2)))
    2.0
    """

    __module__ = "otexact"

    def __init__(
        self,
        shape: int | Sequence[int],
        metric: GridMetric = "sqeuclidean",
        spacing: float | Sequence[float] = 1.0,
        *,
        target_shape: int | Sequence[int] | None = None,
        target_spacing: float | Sequence[float] | None = None,
    ) -> None:
        if not isinstance(metric, str) or metric not in _METRICS:
            raise InvalidInputError(f"metric must be one of {_METRICS} on a grid, not {metric!r}")
        self.metric = metric
        self.shape = _shape("shape", shape)
        self.spacing = _spacing("spacing", spacing, len(self.shape))
        self.target_shape = (
            self.shape if target_shape is None else _shape("target_shape", target_shape)
        )
        if len(self.target_shape) != len(self.shape):
            raise InvalidInputError(
                f"the two grids must have equally many axes, "
                f"not shapes {self.shape} and {self.target_shape}"
            )
        if target_spacing is None:
            target_spacing = np.multiply(
                self.spacing, np.divide(self.shape, self.target_shape)
            ).tolist()
        self.target_spacing = _spacing("target_spacing", target_spacing, len(self.shape))

    def __repr__(self) -> str:
        text = f"GridCost({self.shape}, metric={self.metric!r}, spacing={self.spacing}"
        if (self.target_shape, self.target_spacing) != (self.shape, self.spacing):
            text += f", target_shape={self.target_shape}, target_spacing={self.target_spacing}"
        return text + ")"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GridCost) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def pixel_counts(grid: GridCost) -> tuple[int, int]:
    return math.prod(grid.shape), math.prod(grid.target_shape)


def axes_of(grid: GridCost) -> tuple[list[Floats], list[Floats]]:
    """The coordinates along each axis of the sources' grid, and of the sinks'."""
    sources: list[Floats] = [
        np.arange(size) * np.float64(step)
        for size, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    sinks = [
        np.arange(size) * step + (step - own) / 2
        for size, step, own in zip(
            grid.target_shape, grid.target_spacing, grid.spacing, strict=True
        )
    ]
    return sources, sinks


def _shape(name: str, shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    are_positive = (isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes)
    if not 1 <= len(sizes) <= 3 or not all(are_positive):
        raise InvalidInputError(f"{name} must be 1 to 3 positive integers, not {shape!r}")
    return tuple(int(size) for size in sizes)


def _spacing(name: str, spacing: Any, axes: int) -> tuple[float, ...]:
    steps = tuple(spacing) if np.iterable(spacing) else (spacing,) * axes
    are_usable = (
        isinstance(step, numbers.Real) and _MIN_SPACING < float(step) < _MAX_SPACING
        for step in steps
    )
    if len(steps) != axes or not all(are_usable):
        raise InvalidInputError(
            f"{name} must be a number between {_MIN_SPACING:g} and {_MAX_SPACING:g}, or one for "
            f"each of the {axes} axes, not {spacing!r}"
        )
    return tuple(float(step) for step in steps)
