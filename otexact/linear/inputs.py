"""The arguments of a linear solve, as the user gave them."""

from typing import Any, NamedTuple

from otexact.arrays.backend import Backend
from otexact.arrays.kinds import arrays_in, is_tracer, needs_gradient
from otexact.arrays.libraries import backend_for
from otexact.linear.options import PLAIN_TYPES

#: The options that a value can be differentiated by.
_DIFFERENTIABLE_OPTIONS = ("mass", "unbalanced")


class Inputs(NamedTuple):
    a: Any
    b: Any
    #: What the geometry is built from: a matrix, two clouds, and so on.
    costs: tuple[Any, ...]
    #: The keywords of the solve, from `without_defaults`.
    options: dict[str, Any]

    def backend(self) -> Backend:
        """That of the arrays. An option counts only if it is traced or needs a gradient."""
        a, b, costs, options = self
        if not options or PLAIN_TYPES.issuperset(map(type, options.values())):
            return backend_for(a, b, *costs)
        from_options = [
            x
            for name, value in options.items()
            for x in arrays_in([value])
            if (needs_gradient if name in _DIFFERENTIABLE_OPTIONS else is_tracer)(x)
        ]
        return backend_for(a, b, *costs, *from_options)
