"""Distances between all pairs of points, in torch's own operations and on the points' device.

A matrix product cancels for two points that are *near* each other beside their distance from the
centre, and so does its gradient. Those pairs are computed from their differences, a few at a time.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from otexact.arrays.metrics import Pairs
from otexact.arrays.split_points import high_and_low

# Two points are near if their squared distance is under this share of their squared norms' sum.
# A gradient loses only the root of the digits that a value does.
_NEAR_SHARE = 1 / 8
_NEAR_SHARE_FOR_GRADIENT = 2.0**-10
# No more differences are held at once.
_MAX_DIFFERENCES = 2**22
_SETTINGS_LOCK = threading.RLock()


@contextmanager
def in_full_precision(device: torch.device) -> Iterator[None]:
    """Products keep the digits of float32, whatever autocast and TF32 are set to.

    torch has an older setting for that and newer ones, which must agree.
    """
    is_autocast = torch.amp.is_autocast_available(device.type)
    newer: list[Any] = [
        getattr(x, "matmul", None) for x in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    with (
        _SETTINGS_LOCK,
        torch.autocast(device.type, enabled=False) if is_autocast else nullcontext(),
    ):
        before, older = (
            [(x, x.fp32_precision) for x in newer if hasattr(x, "fp32_precision")],
            "highest",
        )
        with suppress(RuntimeError):  # It is raised if only the newer ones were set.
            older = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(older)
            for setting, precision in before:
                setting.fp32_precision = precision


def _joined(points: Tensor, is_split: bool) -> Tensor:
    return torch.add(*high_and_low(points)) if is_split else points


def _centred(x: Tensor, y: Tensor, is_split: bool) -> tuple[Tensor, Tensor]:
    centre = y.detach().mean(-2, keepdim=True)
    return _joined(x - centre, is_split), _joined(y - centre, is_split)


def _differences(
    x: Tensor, y: Tensor, near: Tensor, is_split: bool
) -> Iterator[tuple[Any, Tensor]]:
    """The pairs that `near` lists, in parts: each part's indices by axis, and its differences."""
    for part in near.split(1 + _MAX_DIFFERENCES // x.shape[-1]) if len(near) else ():
        *items, rows, columns = indices = part.unbind(1)
        yield indices, _joined(x[(*items, rows)] - y[(*items, columns)], is_split)


def _squared_distances(x: Tensor, y: Tensor, is_split: bool) -> Tensor:
    """Any leading axes are a batch."""
    with torch.no_grad(), in_full_precision(x.device):
        left, right = _centred(x, y, is_split)
        norms = left.square().sum(-1)[..., None] + right.square().sum(-1)[..., None, :]
        squares = torch.sub(norms, left @ right.mT, alpha=2)
        near = (squares < norms.mul_(_NEAR_SHARE)).nonzero()
        for indices, differences in _differences(x, y, near, is_split):
            squares[indices] = differences.square().sum(-1)
    return squares


class _WithGradient(torch.autograd.Function):
    """The squared distances between two clouds, which are `known` already."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, is_split: bool, known: list[Tensor]) -> Tensor:
        squares = known.pop()
        of_x, of_y = (
            _NEAR_SHARE_FOR_GRADIENT * z.square().sum(1) for z in _centred(x, y, is_split)
        )
        rows = (squares.amin(1) < of_x + of_y.max()).nonzero()[:, 0]
        at, columns = (squares[rows] < of_x[rows, None] + of_y).nonzero().unbind(1)
        ctx.save_for_backward(x, y, torch.stack((rows[at], columns), 1))
        ctx.is_split = is_split
        return squares

    @staticmethod
    def backward(ctx: Any, by_squares: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, near), is_split, needs = ctx.saved_tensors, ctx.is_split, ctx.needs_input_grad
        far = (
            by_squares.index_put(near.unbind(1), by_squares.new_zeros(()))
            if len(near)
            else by_squares
        )
        (left, right), far = _centred(x, y, is_split), far.contiguous()
        with in_full_precision(x.device):
            by_x = far.sum(1)[:, None] * left - far @ right if needs[0] else torch.zeros_like(left)
            by_y = (
                far.sum(0)[:, None] * right - far.T @ left if needs[1] else torch.zeros_like(right)
            )
        for (rows, columns), differences in _differences(x, y, near, is_split):
            pulls = by_squares[rows, columns][:, None] * differences
            by_x, by_y = by_x.index_add(0, rows, pulls), by_y.index_add(0, columns, -pulls)
        copies = 1 + is_split
        return 2 * by_x.repeat(1, copies), 2 * by_y.repeat(1, copies), None, None


class AllPairs(Pairs):
    """`is_split` says whether the points are in two parts. `known` holds their squared distances,
    if the host has those."""

    def __init__(self, order: float, is_split: bool, known: Tensor | None = None) -> None:
        self._order, self._is_split, self._known = order, is_split, known

    def squared_distances(self, x: Tensor, y: Tensor) -> Tensor:
        squares = _squared_distances(x, y, self._is_split) if self._known is None else self._known
        if not (torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)):
            return squares
        # Were it an argument of its own, the result would be a view that cannot be changed.
        return _WithGradient.apply(x, y, self._is_split, [squares])

    def norms(self, x: Tensor, y: Tensor) -> Tensor:
        """In strips, since the backward pass of `cdist` may hold all its differences."""
        height = (
            1 + _MAX_DIFFERENCES // y.numel() if x.requires_grad or y.requires_grad else x.shape[-2]
        )
        strips = [
            torch.cdist(rows, y, self._order, "donot_use_mm_for_euclid_dist")
            for rows in x.split(height, -2)
        ]
        return torch.cat(strips, -2)
