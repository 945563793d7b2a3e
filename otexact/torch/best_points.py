"""For each sample of noise, the data point of greatest inner product plus potential."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from otexact.arrays.torch.distances import in_full_precision

# These affect only speed and memory.
# A block of scores fits a CPU's cache, or keeps an accelerator busy.
_SCORES_ON_CPU = 2**20
_SCORES_ON_ACCELERATOR = 2**26
_POINTS_PER_BLOCK = 4096
# torch finds a greatest value many times faster than its place. So the scores are first reduced
# to the greatest of each run of this many.
_RUN = 64


class DataPoints(NamedTuple):
    """Some `rows` of the flat `data`.

    A score is (noise - centres[0]) . (point - centres[1]) plus the point's potential. The centres
    keep that from cancelling, and have the dtype that it is computed in.
    """

    data: Tensor
    rows: Tensor
    centres: Tensor

    def centred(self, start: int = 0, stop: int | None = None) -> Tensor:
        points = self.data.index_select(0, self.rows[start:stop])
        return points.to(self.centres.dtype).sub_(self.centres[1])


class Winners(NamedTuple):
    #: For each sample, the place of its best point among the rows.
    places: Tensor
    #: That point's score, and in a second column the next best if that was asked for.
    scores: Tensor


def best_points(
    among: DataPoints, potentials: Tensor, noise: Tensor, *, with_second: bool = False
) -> Winners:
    noise, blocks, width = noise - among.centres[0], [], 1 + with_second
    budget, length = _SCORES_ON_CPU, _POINTS_PER_BLOCK
    if not noise.is_cpu:
        budget = _SCORES_ON_ACCELERATOR
        length = max(budget // noise.shape[1], length)
    with in_full_precision(noise.device):
        for first in range(0, len(potentials), length):
            padding = -len(own := potentials[first : first + length]) % _RUN
            points = pad(among.centred(first, first + length), (0, 0, 0, padding))
            own = pad(own, (0, padding), value=-torch.inf)
            strips = noise.split(1 + budget // len(points))
            found = [_greatest(torch.addmm(own, x, points.T), with_second) for x in strips]
            places, scores = map(torch.cat, zip(*found, strict=True))
            blocks.append((first + places, scores))
    scores, at = torch.cat([scores for _, scores in blocks], 1).topk(width)
    places = torch.stack([places for places, _ in blocks], 1)
    return Winners(places.gather(1, at[:, :1] // width)[:, 0], scores)


def _greatest(scores: Tensor, with_second: bool) -> Winners:
    runs = scores.unflatten(1, (-1, _RUN))
    peaks = runs.amax(2)
    run = peaks.argmax(1, keepdim=True)
    inside = runs.gather(1, run[:, :, None].expand(-1, 1, _RUN))[:, 0]
    best, at = inside.max(1, keepdim=True)
    if with_second:
        others = peaks.scatter(1, run, -torch.inf), inside.scatter(1, at, -torch.inf)
        best = torch.cat((best, torch.cat(others, 1).amax(1, keepdim=True)), 1)
    return Winners((run * _RUN + at)[:, 0], best)
