"""Pool the pixels of a grid in twos, and interpolate from the coarser grid back."""

from collections.abc import Sequence

import numpy as np

from otexact.compiled.arrays import Floats, Integers, Matrix
from otexact.compiled.roles import kernel, step
from otexact.costs.grid.lattice import Lattice


class Halving:
    """Halves a lattice along each axis that has more than two pixels, unless it `is_kept`."""

    def __init__(self, fine: Lattice, is_kept: Sequence[bool] | None = None) -> None:
        self._fine = fine
        self._is_halved = [
            length > 2 and not (is_kept and is_kept[axis]) for axis, length in enumerate(fine.shape)
        ]
        axes = zip(fine.axes, self._is_halved, strict=True)
        #: Every one of its pixels is a node.
        self.coarse = Lattice([x[::2] + (x[1] - x[0]) / 2 if halved else x for x, halved in axes])
        #: The coarse pixel of each fine node.
        self.parents = self._parents_of_pixels()[fine.pixels]

    def _parents_of_pixels(self) -> Integers:
        parents = np.zeros(1, np.int64)
        for axis, length in enumerate(self._fine.shape):
            own = np.arange(length) >> self._is_halved[axis]
            parents = (parents[:, None] * self.coarse.shape[axis] + own).ravel()
        return parents

    def pool(self, mass: Floats) -> Floats:
        """The fine nodes' masses summed into the coarse pixels."""
        return np.bincount(self.parents, mass, self.coarse.size).astype(np.float64, copy=False)

    def interpolate(self, values: Floats) -> Floats:
        """From values at the coarse pixels, those at the fine nodes."""
        # Each turn consumes the last axis and writes it first, so all end up in place.
        for axis in reversed(range(len(self._is_halved))):
            lines = values.reshape(-1, self.coarse.shape[axis])
            values = _doubled(lines, self._fine.shape[axis]) if self._is_halved[axis] else lines.T
            values = values.ravel()
        return values[self._fine.pixels]


@step
def _extended(line: Floats, at: int) -> float:
    """`line[at]`. Beyond an end, it follows the parabola through the last three samples."""
    last = len(line) - 1
    if 0 <= at <= last:
        return line[at]
    end, way = (0, 1) if at < 0 else (last, -1)
    slope, steps = line[end] - line[end + way], abs(at - end)
    bend = slope - (line[end + way] - line[end + 2 * way]) if last > 1 else 0.0
    return line[end] + steps * slope + steps * (steps + 1) / 2 * bend


@kernel
def _doubled(lines: Matrix, length: int) -> Matrix:
    """(length, lines): cubic interpolation, a quarter step to either side of each sample."""
    doubled = np.empty((length, len(lines)))
    for number in range(len(lines)):
        line = lines[number]
        for at in range(length):
            own, way = at // 2, 1 if at % 2 else -1
            near = 105 * line[own] + 35 * _extended(line, own + way)
            far = 7 * _extended(line, own - way) + 5 * _extended(line, own + 2 * way)
            doubled[at, number] = (near - far) / 128
    return doubled
