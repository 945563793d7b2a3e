"""The solution that a `Result` holds in numpy, and how it is stored in pickles."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.types import Array
from otexact.arrays.validation import from_tensor
from otexact.compiled.arrays import Floats
from otexact.engine.penalty import KIND_NAMES, Penalty
from otexact.engine.plan import Plan
from otexact.errors import InvalidInputError

#: The version of a pickled result's state.
FORMAT = 1
_OTHER_SIDE = {"x": "y", "y": "x", "x_axes": "y_axes", "y_axes": "x_axes"}


class Record(NamedTuple):
    plan: Plan
    u: Floats
    v: Floats
    #: An empty array of the library and the dtype that results are returned in.
    like: Array
    #: "x" and "y" for clouds, "x_axes" and "y_axes" for grids, and otherwise nothing. Clouds may be
    #: tensors on an accelerator. Beside those stand:
    #: - "metric", the `Distance.plain` form of the cost, which the earliest pickles lack;
    #: - "is_on_globe", for latitudes and longitudes;
    #: - "is_rounded", if the costs were computed in float32;
    #: - "has_weight", a flag for each sink, if the plan need not reach all that have some.
    coordinates: dict[str, Any]
    maximize: bool = False
    #: The mass that a partial transport moved.
    mass: float | None = None
    penalty: Penalty | None = None
    #: The "linear" and "quad" terms of a value that is not just the plan's cost; and the fields
    #: of the `tracked_plan`, if the plan has a derivative.
    terms: dict[str, Array] | None = None

    @property
    def tracked_plan(self) -> Plan:
        """The plan with its derivative, if it has one. That may run along arcs without mass."""
        return Plan(*map((self.terms or {}).get, Plan._fields, self.plan))

    @property
    def is_grid(self) -> bool:
        return "x_axes" in self.coordinates

    @property
    def is_on_globe(self) -> bool:
        return "is_on_globe" in self.coordinates

    def transposed(self) -> "Record":
        """Only the plan and the places of its ends, with the sinks as the sources."""
        places = {_OTHER_SIDE.get(name, name): x for name, x in self.coordinates.items()}
        return Record(self.plan.transposed(), self.v, self.u, self.like, places)

    def shape_of(self, side: str) -> tuple[int, ...]:
        """That of the sources' grid if `side` is "x", or the sinks' if "y"; or their number."""
        if self.is_grid:
            return tuple(map(len, self.coordinates[f"{side}_axes"]))
        return (len(self.u if side == "x" else self.v),)

    def points(self, side: str) -> Floats:
        """The positions of the sources if `side` is "x", and of the sinks if it is "y"."""
        if not self.coordinates:
            raise InvalidInputError(
                "this result has no coordinates: use clouds, images, a GridCost or a PointCost"
            )
        if not self.is_grid:
            return from_tensor(self.coordinates[side]).astype(np.float64, copy=False)
        axes = self.coordinates[f"{side}_axes"]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def to_state(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no private class."""
        coordinates = {name: from_tensor(x) for name, x in self.coordinates.items()}
        if callable(coordinates.get("metric", [None])[0]):  # A function may not pickle.
            del coordinates["metric"]
        state = {
            "_arcs": tuple(self.plan),
            "_duals": (self.u, self.v),
            "_like": self.like,
            "_geometry": coordinates,
            "_maximize": self.maximize,
            "_mass": self.mass,
        }
        if self.penalty is not None:
            state |= {"_penalties": self.penalty.prices, "_penalty_kind": self.penalty.name}
        return state if self.terms is None else state | {"_terms": self.terms}


def pop_record(state: dict[str, Any]) -> Record:
    """Take the entries that `Record.to_state` wrote out of `state`."""
    u, v = state.pop("_duals")
    prices, kind = state.pop("_penalties", None), state.pop("_penalty_kind", "TV")
    return Record(
        Plan(*state.pop("_arcs")),
        u,
        v,
        like=state.pop("_like"),
        coordinates=state.pop("_geometry"),
        maximize=state.pop("_maximize"),
        mass=state.pop("_mass"),
        penalty=prices and Penalty(KIND_NAMES.index(kind), *prices),
        terms=state.pop("_terms", None),
    )


def require_known_format(state: dict[str, Any]) -> None:
    if state["_format"] > FORMAT:
        raise ValueError("this result was stored by a newer otexact; upgrade to open it")
