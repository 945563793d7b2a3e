"""The errors that otexact raises, and its warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_PACKAGE = os.path.dirname(__file__) + os.sep


class InvalidInputError(ValueError, AssertionError):
    """An argument is unusable. It is an AssertionError too, since POT's callers catch that."""


class NotNumbersError(InvalidInputError, TypeError):
    """An argument holds something other than real numbers. SciPy's callers catch a TypeError."""


class CostOverflowError(InvalidInputError):
    """Raised by a solver, which does not know what the user calls the cost. Its caller words the
    error again with that name."""


class InfeasibleError(ValueError):
    """The admissible arcs cannot carry the mass.

    Attributes
    ----------
    sources, sinks : ndarray of int
        The proof: `sinks` holds every sink with mass that `sources` can reach.
    shortfall : float
        The mass that no plan can place. In a full transport it is by how much `sources`
        outweigh `sinks`.
    item : int or None
        The place of the problem in its batch.
    """

    def __init__(
        self, sources: ArrayLike, sinks: ArrayLike, shortfall: float, item: int | None = None
    ) -> None:
        self.sources = np.sort(np.asarray(sources, dtype=np.int64))
        self.sinks = np.sort(np.asarray(sinks, dtype=np.int64))
        self.shortfall = float(shortfall)
        self.item = item
        stuck, reached = (np.array2string(x, threshold=8) for x in (self.sources, self.sinks))
        super().__init__(
            f"{'' if item is None else f'item {item}: '}the problem is infeasible: the sources "
            f"{stuck} can reach only the sinks {reached}, which leaves a mass of "
            f"{self.shortfall:g} with nowhere to go"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.sources, self.sinks, self.shortfall, self.item)


def among_first(error: InfeasibleError, shape: tuple[int, int]) -> InfeasibleError:
    """`error`, naming only the nodes of a problem of this shape, to which others were appended."""
    sources, sinks = error.sources[error.sources < shape[0]], error.sinks[error.sinks < shape[1]]
    return InfeasibleError(sources, sinks, error.shortfall)


def in_item(error: ValueError, item: int) -> ValueError:
    """`error`, reworded to name the item of a batch that it came from."""
    if isinstance(error, InfeasibleError):
        return InfeasibleError(error.sources, error.sinks, error.shortfall, item)
    kind = NotNumbersError if isinstance(error, TypeError) else InvalidInputError
    return kind(f"item {item}: {error}")


@contextmanager
def naming_item(item: int) -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        raise in_item(error, item) from None


def warn_at_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
