"""The products between two rounded clouds, a tile at a time, for the kernels that read them."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.aligned import aligned_zeros
from otexact.compiled.arrays import (
    ConstIntegers,
    ConstSingles,
    ConstWordMatrix,
    IndexMatrix,
    Integers,
    SingleMatrix,
    Singles,
    unsigned,
)
from otexact.compiled.byte_products import TILE_COLUMNS, TILE_ROWS, multiply_bytes
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.points.rounded import Rounded, has_vnni


class Queries(NamedTuple):
    """Some points of one cloud in signed bytes. Each tile of them is a (words, TILE_ROWS) part of
    `words`."""

    words: IndexMatrix
    offsets: Integers  # what a row's products gain because the other side's bytes are unsigned
    factors: Singles  # minus twice the scales
    uses_vnni: bool


class Panels(NamedTuple):
    """Some points of the other cloud, in bytes that are `max_code` above their codes. Each panel is
    a (words, TILE_COLUMNS) part of `words`."""

    words: IndexMatrix
    scales: Singles


def queries_of(cloud: Rounded, chosen: Integers) -> Queries:
    padded = np.resize(chosen, len(chosen) + -len(chosen) % TILE_ROWS)
    words = np.empty((len(padded) // TILE_ROWS * cloud.words.shape[1], TILE_ROWS), np.uint32)
    sums = _interleave(cloud.words, padded, words)
    return Queries(words, cloud.max_code * sums, -2 * cloud.scales[padded], has_vnni())


@kernel
def _interleave(rows: ConstWordMatrix, chosen: Integers, tiles: IndexMatrix) -> Integers:
    """Copy the `chosen` rows into `tiles`, and return the sums of their codes."""
    sums, words = np.empty(len(chosen), np.int64), rows.shape[1]
    for at in range(len(chosen)):
        row, tile, total = rows[chosen[at]], tiles[at // TILE_ROWS * words :], np.int32(0)
        for word in range(words):
            tile[word, unsigned(at % TILE_ROWS)] = row[word]
        for word in range(words):
            for shift in (0, 8, 16, 24):
                total = np.int32(total + np.int8(row[word] >> shift))
        sums[at] = total
    return sums


def empty_panels(cloud: Rounded, width: int) -> Panels:
    """Room for `width` points, which is a multiple of TILE_COLUMNS."""
    size = width * cloud.words.shape[1]
    words = aligned_zeros(1, size // 2).view(np.uint32)
    return Panels(words.reshape(-1, TILE_COLUMNS), np.zeros(width, np.float32))


@step
def fill_panels(cloud: Rounded, chosen: ConstIntegers, panels: Panels) -> None:
    # Flipping its top bit adds 128 to each code, and this takes off what exceeds `max_code`.
    words, excess = cloud.words.shape[1], (128 - cloud.max_code) * 0x01010101
    for at in range(len(chosen)):
        point, panel = cloud.words[chosen[at]], panels.words[at // TILE_COLUMNS * words :]
        for word in range(words):
            panel[word, unsigned(at % TILE_COLUMNS)] = (point[word] ^ 0x80808080) - excess
        panels.scales[at] = cloud.scales[chosen[at]]


@step
def _scale(sums: Integers, offset: int, factor: float, scales: ConstSingles, out: Singles) -> None:
    for at in range(len(scales)):
        out[at] = np.float32(np.int32(sums[at] - offset)) * scales[at] * factor


@builder
def empty_sums(panels: Panels) -> IndexMatrix:
    return np.zeros((TILE_ROWS, len(panels.scales)), np.int32)


@step
def multiply(
    queries: Queries, top: int, panels: Panels, width: int, sums: IndexMatrix, out: SingleMatrix
) -> None:
    """Write minus twice the products of TILE_ROWS queries, from `top` on, with the first `width`
    points of the panels. `sums` is scratch."""
    words = len(panels.words) * TILE_COLUMNS // len(panels.scales)
    rows = queries.words[top // TILE_ROWS * words :][:words]
    for left in range(0, width, TILE_COLUMNS):
        panel = panels.words[left // TILE_COLUMNS * words :][:words]
        multiply_bytes(rows, panel, sums[:, left : left + TILE_COLUMNS], queries.uses_vnni)
    for row in range(TILE_ROWS):
        offset, factor = queries.offsets[top + row], queries.factors[top + row]
        _scale(sums[row], offset, factor, panels.scales, out[row])
