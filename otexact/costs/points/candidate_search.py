"""Put questions about two clouds to the threads, or the workers, that hold them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, GivenRealMatrix, Integers
from otexact.compiled.threads import map_on_threads
from otexact.costs.points.centred import centred
from otexact.costs.points.metric import Metric
from otexact.costs.points.product_scan import Answer, Question, survey

#: Gives `function(held, question, job)` for each job, in order, where it holds `held`.
Team = Callable[[Callable[..., Any], Any, Sequence[Any]], list[Any]]
#: Makes a team that holds its argument.
Hire = Callable[[Any], Team]

# Jobs do not depend on the team, so neither do the answers.
_ASKERS_PER_JOB = 512


def on_threads(threads: int, held: Any) -> Team:
    return lambda function, question, jobs: map_on_threads(
        partial(function, held, question), jobs, threads
    )


class Surveyor:
    def __init__(self, x: GivenRealMatrix, y: GivenRealMatrix, metric: Metric, hire: Hire) -> None:
        self.points, self.metric, self._hire = (x, y), metric, hire

    @cached_property
    def _team(self) -> Team:
        return self._hire(centred(*self.points))

    def ask(
        self,
        side: int,
        askers: Integers,
        targets: Integers,
        duals: Floats,
        wanted: int,
        dtype: type,
        limits: Floats | None = None,
    ) -> Answer:
        """The `wanted` arcs of least cost less dual from each of the `askers` of one side, if
        that is under its limit. Targets whose dual is -inf take no part."""
        present = np.flatnonzero(duals > -np.inf)
        if self.metric.exponent != 1:
            # The filter is tight where the duals of a tile are close.
            present = present[np.argsort(duals[present], kind="stable")]
        question = Question(side, targets[present], duals[present], wanted, self.metric, dtype)
        limits = np.full(len(askers), np.inf) if limits is None else limits
        starts = range(0, len(askers), _ASKERS_PER_JOB)
        jobs = [(askers[at:][:_ASKERS_PER_JOB], limits[at:][:_ASKERS_PER_JOB]) for at in starts]
        answers = zip(starts, self._team(survey, question, jobs), strict=True)
        parts = (Answer(at + x.askers, present[x.targets], x.costs, x.bound) for at, x in answers)
        return Answer(*map(np.concatenate, zip(*parts, strict=True)))
