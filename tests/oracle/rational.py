"""Optimal transport in exact arithmetic, by successive shortest paths on Python integers."""

from fractions import Fraction
from typing import Any

import numpy as np


def as_integers(values: list[Fraction]) -> tuple[list[int], int]:
    denominator = int(np.lcm.reduce(np.array([1] + [v.denominator for v in values], object)))
    return [int(v * denominator) for v in values], denominator


def exact_optimum(
    a: list[Fraction], b: list[Fraction], matrix: np.ndarray, mass: Fraction
) -> tuple[Fraction, Fraction]:
    """The least cost of moving as much of `mass` as can be moved, and what is left of it."""
    m, n = matrix.shape
    arcs = [(int(i), m + int(j)) for i, j in np.argwhere(matrix < np.inf)]
    costs, cost_unit = as_integers([Fraction(matrix[i, j - m]) for i, j in arcs])
    (*left, wanted), mass_unit = as_integers([*a, *b, mass])
    flow, total = [0] * len(arcs), 0
    while wanted:
        distance: list[Any] = [0 if i < m and left[i] else None for i in range(m + n)]
        via, changed = [-1] * (m + n), True
        while changed:
            changed = False
            for k, (i, j) in enumerate(arcs):
                if distance[i] is not None and (
                    distance[j] is None or distance[i] + costs[k] < distance[j]
                ):
                    distance[j], via[j], changed = distance[i] + costs[k], k, True
                if (
                    flow[k]
                    and distance[j] is not None
                    and (distance[i] is None or distance[j] - costs[k] < distance[i])
                ):
                    distance[i], via[i], changed = distance[j] - costs[k], k, True
        ends = [j for j in range(m, m + n) if left[j] and distance[j] is not None]
        if not ends:
            break
        end = node = min(ends, key=distance.__getitem__)
        path = []
        while via[node] >= 0:
            path.append((via[node], 1 if node >= m else -1))
            node = arcs[via[node]][0 if node >= m else 1]
        amount = min(wanted, left[node], left[end], *(flow[k] for k, sign in path if sign < 0))
        for k, sign in path:
            flow[k] += sign * amount
        left[node], left[end], wanted = left[node] - amount, left[end] - amount, wanted - amount
        total += amount * distance[end]
    return Fraction(total, cost_unit * mass_unit), Fraction(wanted, mass_unit)
