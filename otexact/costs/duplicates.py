"""Find equal points, and equal rows and columns of a matrix.

The first of some equal ones is their *leader*. Hashes propose the leaders, and a comparison of
every entry confirms them.
"""

from collections.abc import Iterator

import numpy as np

from otexact.compiled.arrays import GivenIntegers, GivenRealMatrix, Integers, signed, unsigned
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint

#: The leader of each source, and of each sink.
Leaders = tuple[Integers, Integers]

# Merging a matrix pays if it leaves no more than this share of the entries.
_MOST_ENTRIES_LEFT = 0.4
# So many entries of each row, and of each column, rule most matrices out.
_PROBED = 16
# Among this many rows, some repeat if there are no more than a few hundred kinds.
_SAMPLED = 32
_ENTRIES_PER_CALL = 2**24
# Odd numbers with no pattern in their bits.
_MIXER, _STIRRER = signed(0x1E3779B97F4A7C15), signed(0x3F58476D1CE4E5B9)


@step
def _mixed(bits: int) -> int:
    bits = (bits ^ (bits >> 31)) * _MIXER
    return bits ^ (bits >> 29)


@step
def _bits_of(entry: float) -> int:
    # Adding zero turns -0.0 into 0.0.
    bits = signed(np.float64(entry + 0.0).view(np.int64))
    return bits ^ signed(unsigned(bits) >> unsigned(32))


@kernel
def _add_hashes(block: GivenRealMatrix, first_row: int, rows: Integers, columns: Integers) -> None:
    """Add a block of rows to the hashes of all `rows` and `columns`."""
    for at in range(len(block)):
        row_key, total = _mixed((first_row + at + 1) * _STIRRER) | 1, 0
        for column in range(block.shape[1]):
            bits = _bits_of(block[at, column])
            total += bits * (_mixed((column + 1) * _STIRRER) | 1)
            columns[column] += bits * row_key
        rows[first_row + at] += total


@kernel
def first_alike(keys: GivenIntegers) -> Integers:
    """Where each key first occurs."""
    size = 1
    while size < 2 * len(keys):
        size *= 2
    table, first = np.full(size, -1), np.empty(len(keys), np.int64)
    for at in range(len(keys)):
        slot = _mixed(_mixed(keys[at])) & (size - 1)
        while table[slot] >= 0 and keys[table[slot]] != keys[at]:
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot] = at
        first[at] = table[slot]
    return first


@kernel
def repeated_share(matrix: GivenRealMatrix) -> float:
    """The share of a few rows, or if it is greater of a few columns, that seem to repeat another.
    It is cheap enough for a small problem."""
    (m, n), repeats = matrix.shape, 0
    rows, columns = np.zeros(min(m, _SAMPLED), np.int64), np.zeros(min(n, _SAMPLED), np.int64)
    for at in range(len(rows)):
        row = matrix[at * m // len(rows)]
        for column in range(n):
            rows[at] += _bits_of(row[column]) * (2 * column + 1)
    for source in range(m):
        for at in range(len(columns)):
            columns[at] += _bits_of(matrix[source, at]) * (2 * source + 1)
    for keys in (rows, columns):
        first, count = first_alike(keys), 0
        for at in range(len(keys)):
            count += first[at] != at
        repeats = max(repeats, count)
    return repeats / _SAMPLED


@kernel
def _count_differences(matrix: GivenRealMatrix, leaders: Leaders, start: int, stop: int) -> int:
    """Compare some rows with their leaders, and the leaders' columns with theirs."""
    (row_leaders, column_leaders), count = leaders, 0
    for row in range(start, stop):
        entries, leader = matrix[row], matrix[row_leaders[row]]
        if row_leaders[row] == row:
            for column in range(len(entries)):
                count += entries[column] != entries[unsigned(column_leaders[column])]
        else:
            for column in range(len(entries)):
                count += entries[column] != leader[column]
    return count


def _strips(matrix: GivenRealMatrix) -> Iterator[tuple[int, int]]:
    height = 1 + _ENTRIES_PER_CALL // matrix.shape[1]
    for start in range(0, len(matrix), height):
        checkpoint()
        yield start, min(start + height, len(matrix))


def _proposed(matrix: GivenRealMatrix) -> Leaders:
    rows, columns = (np.zeros(size, np.int64) for size in matrix.shape)
    for start, stop in _strips(matrix):
        _add_hashes(matrix[start:stop], start, rows, columns)
    return first_alike(rows), first_alike(columns)


def _are_confirmed(matrix: GivenRealMatrix, leaders: Leaders) -> bool:
    return not any(_count_differences(matrix, leaders, *strip) for strip in _strips(matrix))


def count_of(leaders: Integers) -> int:
    """How many differ."""
    return int(np.count_nonzero(leaders == np.arange(len(leaders))))


def leaders_of_points(points: GivenRealMatrix) -> Integers:
    leaders = _proposed(points)[0], np.arange(points.shape[1])
    return leaders[0] if _are_confirmed(points, leaders) else np.arange(len(points))


def leaders_of_matrix(matrix: GivenRealMatrix) -> Leaders | None:
    """None unless merging pays."""

    def pays(leaders: Leaders) -> bool:
        return count_of(leaders[0]) * count_of(leaders[1]) <= _MOST_ENTRIES_LEFT * matrix.size

    rows = _proposed(np.ascontiguousarray(matrix[:, :_PROBED]))[0]
    if not pays((rows, _proposed(matrix[:_PROBED])[1])):
        return None
    leaders = _proposed(matrix)
    return leaders if pays(leaders) and _are_confirmed(matrix, leaders) else None
