"""Turn a warm start, a guess at the potentials or a loop's hint into a method's `Start`."""

from typing import Any

import numpy as np

from otexact.arrays.validation import read_finite
from otexact.compiled.arrays import Floats
from otexact.engine.problem import Start
from otexact.errors import InvalidInputError
from otexact.linear.batch import Batch
from otexact.linear.result import Result, record_of


def start_for(batch: Batch, item: int, factor: float) -> Start | None:
    """The item's start, for a solver that minimises the costs divided by `factor`."""
    start = _given_start(batch, item)
    if start is None:
        return None
    with np.errstate(all="ignore"):
        v = start.v / (-factor if batch.options.maximize else factor)
    return start._replace(v=np.nan_to_num(v, posinf=0.0, neginf=0.0))


def has_starts(batch: Batch) -> bool:
    is_given = batch.options.warm_start is not None or batch.options.potentials_init is not None
    return is_given or bool(batch.hints)


def sink_potentials(batch: Batch, first: int, stop: int) -> Floats:
    """The starts of some items as the small kernel takes them, with NaN where there is none."""
    parts = []
    for item in range(first, stop):
        try:
            start = _given_start(batch, item)
        except InvalidInputError as error:
            raise (error if batch.is_single else batch.naming(error, item)) from None
        parts.append(np.full(batch.shape(item)[1], np.nan) if start is None else start.v)
    v = np.concatenate(parts, dtype=np.float64)
    return -v if batch.options.maximize else v


def _given_start(batch: Batch, item: int) -> Start | None:
    previous, shape = batch.warm_start(item), batch.shape(item)
    if isinstance(previous, Result) and previous.shape == shape:
        record = record_of(previous)
        return Start(record.v, record.plan.rows, record.plan.columns)
    if previous is not None:
        # The result of a solve under JAX is no `Result`, but its potentials serve.
        if not (isinstance(previous, tuple) and hasattr(previous, "potentials")):
            found = getattr(previous, "shape", type(previous).__name__)
            raise InvalidInputError(f"warm_start must be a Result of shape {shape}, not {found}")
        return Start(_read_sink_potentials("warm_start's potentials", previous.potentials, shape))
    if batch.options.potentials_init is not None:
        return Start(_read_sink_potentials("potentials_init", batch.options.potentials_init, shape))
    hint = batch.hints.get(item)
    fits = hint is not None and len(hint.v) == shape[1] and hint.rows.max(initial=0) < shape[0]
    return hint if fits else None


def _read_sink_potentials(name: str, given: Any, shape: tuple[int, int]) -> Floats:
    pair = [read_finite(name, x) for x in given] if np.iterable(given) else []
    if [x.shape for x in pair] != [shape[:1], shape[1:]]:
        raise InvalidInputError(f"{name} must be a pair (u, v) of lengths {shape}")
    return pair[1]
