"""Price without reading every arc, by caching each row's cheapest arcs and bounding the others.

An arc that is not cached costs at least its row's bound plus its column's. So it can be violated
only where a potential has risen above its bound, and only those rows and columns are read again.
"""

import numpy as np

from otexact.basis.potentials import Potentials, relative_to
from otexact.compiled.arrays import Floats

#: Potentials are raised by this share, to allow for their rounding and that of the scores.
ROUNDING_SHARE = 2.0**-48


def rounded_up(duals: Floats) -> Floats:
    return np.where(duals > 0, 1 + ROUNDING_SHARE, 1 - ROUNDING_SHARE) * duals


def upper_duals(potentials: Potentials, m: int, n: int) -> tuple[Floats, Floats]:
    """u and v in one float each, measured from a typical source's potential and rounded up."""
    typical = np.argpartition(potentials.high[:m], m // 2)[m // 2]
    rounded = relative_to(potentials, int(typical))
    return rounded_up(rounded[:m]), rounded_up(-rounded[m : m + n])


def cheapest_shift(margins: Floats, rises: Floats, column_effort: float = 1.0) -> float:
    """Choose a constant to move from the row bounds to the column bounds.

    Columns whose potentials have risen by more must be scanned again, and so must rows with a
    smaller margin. The constant makes that least work, where an arc takes `column_effort` times
    as long to read in a column as in a row.
    """
    shifts = np.sort(rises)
    rows = np.searchsorted(np.sort(margins), shifts) / len(margins)
    columns = 1 - np.searchsorted(shifts, shifts, side="right") / len(shifts)
    return float(shifts[(rows + column_effort * columns).argmin()])
