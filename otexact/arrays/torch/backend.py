"""Return tensors, and attach gradients to them.

Surrogates are evaluated on the CPU, where the solve ran, except that points on an accelerator are
compared there. Moving and casting are always separate steps, since some devices have no float64.
`torch.compile` traces this code for the loss.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from otexact.arrays.backend import AutodiffBackend, Gradient, Shape
from otexact.arrays.metrics import Distance, Pairs, has_device_formula, norms
from otexact.arrays.split_points import SplitPairs, pairs_and_points
from otexact.arrays.torch.distances import AllPairs
from otexact.arrays.torch.host import Constant, data_of, has_tangents, is_tracked, is_transformed
from otexact.arrays.torch.metric import TensorMetric
from otexact.arrays.torch.refusals import RefuseDerivative, RefuseGradient, RefuseMixedDerivative
from otexact.arrays.types import Array
from otexact.arrays.validation import read_numbers
from otexact.arrays.wide_numbers import to_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.points.metric import MAX_SAFE_DEGREE
from otexact.engine.plan import NO_ARCS, Plan
from otexact.errors import InvalidInputError
from otexact.limits import usable_cores

# For a matrix this small, a product with dense weights is quicker, forwards and backwards, than
# picking its entries. Affects only speed.
_MAX_DENSE_ENTRIES = 4096
# Below this, squared distances in float32 may have underflowed.
_MIN_LARGEST_BASE = 1e-20
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def on_cpu(name: str, x: Any) -> Tensor:
    """A dense CPU tensor in float32 or float64; or of 64-bit integers, which those could round."""
    if not isinstance(x, Tensor):
        array = read_numbers(name, x)
        is_long = array.dtype in (np.int64, np.uint64)
        return torch.from_numpy((array if is_long else to_float64(name, array)).copy())
    x = x if x.is_cpu else x.cpu()
    x = x if x.layout == torch.strided else x.to_dense()
    if x.dtype in (torch.float32, torch.float64, torch.int64, torch.uint64):
        return x
    if x.is_complex():
        raise InvalidInputError(f"{name} must hold real numbers, not {x.dtype}")
    return x.float() if x.is_floating_point() else x.double()


def default_threads() -> int:
    """Launchers such as torchrun limit torch's threads, so that their processes share the cores."""
    return min(usable_cores(), torch.get_num_threads())


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    # torch would round integers to the float32 that they are joined with.
    is_mixed = any(part.dtype != parts[0].dtype for part in parts)
    return torch.cat([part.double() if is_mixed else part for part in parts])


def _are_clouds_on_one_device(x: Any, y: Any) -> bool:
    for side in (x, y):
        if not isinstance(side, Tensor) or side.layout != torch.strided or side.is_nested:
            return False
        if side.ndim != 2 or not (side.is_floating_point() and side.numel()):
            return False
    return x.device == y.device and x.shape[1] == y.shape[1]


def can_stay_on_device(distance: Distance, x: Any, y: Any) -> bool:
    is_remote = isinstance(x, Tensor) and not x.is_cpu
    return is_remote and has_device_formula(distance) and _are_clouds_on_one_device(x, y)


def should_stay_on_device(distance: Distance, x: Any, y: Any, m: list[int], n: list[int]) -> bool:
    """Whether the matrices of items with these sizes take less to download than their points."""
    if not can_stay_on_device(distance, x, y) or distance.power > MAX_SAFE_DEGREE:
        return False
    return sum([rows * columns for rows, columns in zip(m, n, strict=True)]) < x.numel() + y.numel()


def _is_in_range(bases: Any) -> bool:
    """Otherwise only the host can tell bad points from those that are too large or too small."""
    return _MIN_LARGEST_BASE < float(bases.max()) < math.inf


def _tensor(x: Array) -> Tensor:
    """An output of the solve, which is in numpy unless an operator has returned it."""
    return x if isinstance(x, Tensor) else torch.from_numpy(x)


class TorchBackend(AutodiffBackend):
    """Results have the first floating dtype among `tensors`, and the device of the first.

    Under autocast they are at least float32, as those of torch's own losses are.
    """

    xp = torch
    is_tracked = staticmethod(is_tracked)
    concatenate = staticmethod(concatenate)

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._is_transformed = is_transformed()
        self.device = device = tensors[0].device
        dtypes = [x.dtype for x in tensors if x.is_floating_point()]
        if not dtypes:
            self.dtype = torch.float32 if device.type == "mps" else torch.float64
            return
        is_half = dtypes[0].itemsize < 4 and torch.amp.is_autocast_available(device.type)
        is_autocast = is_half and torch.is_autocast_enabled(device.type)
        self.dtype = torch.float32 if is_autocast else dtypes[0]

    @property
    def like(self) -> Tensor:
        """Made on request, since a tensor that outlives a `torch.func` transform is unusable."""
        return torch.empty(0, dtype=self.dtype, device=self.device)

    def array(self, numbers: Floats | Tensor) -> Tensor:
        tensor = numbers if isinstance(numbers, Tensor) else torch.from_numpy(numbers)
        tensor = tensor if tensor.dtype == self.dtype else tensor.to(self.dtype)
        return tensor if tensor.device == self.device else tensor.to(self.device)

    def integers(self, numbers: Integers) -> Tensor:
        return torch.tensor(numbers, device=self.device)

    def stack(self, arrays: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(arrays))

    def sparse(self, plan: Plan, shape: Shape) -> Tensor:
        indices = self.integers(np.stack((plan.rows, plan.columns)))
        return torch.sparse_coo_tensor(
            indices, self.array(plan.mass), shape, device=self.device, check_invariants=False
        ).coalesce()

    def dense(self, plan: Plan, shape: Shape) -> Tensor:
        if not isinstance(plan.mass, Tensor):
            return super().dense(plan, shape)
        ends = self.integers(plan.rows), self.integers(plan.columns)
        return super().dense(NO_ARCS, shape).index_put(ends, plan.mass, accumulate=True)

    def default_threads(self) -> int:
        return default_threads()

    def to_host(self, given: Any) -> Any:
        if isinstance(given, (list, tuple)) and given and isinstance(given[0], Tensor):
            return [self.to_host(x) for x in given]
        return given.cpu() if isinstance(given, Tensor) else given

    def attach(self, values: Array, gradient: Gradient | None = None) -> Tensor:
        is_single = isinstance(values, float) or values.ndim == 0
        total = self.surrogate(gradient, None if is_single else len(values))
        return self.array(self.with_derivatives(values, total, self.dtype))

    def with_derivatives(self, values: Array, total: Tensor | None, dtype: torch.dtype) -> Tensor:
        """`values` in `dtype`, differentiated as `total`: a new sum that nothing else uses."""
        values = values if isinstance(values, float) else _tensor(values)
        if total is None:
            return torch.as_tensor(values, dtype=dtype, device="cpu")
        if self._is_transformed:
            return self.replace_value(total.double(), values).to(dtype)
        total = total if total.dtype == dtype else total.to(dtype)
        # The derivatives of a sum do not depend on its result, so that can be overwritten.
        if isinstance(values, float):
            total.detach().fill_(values)
        else:
            total.detach().copy_(values)
        return total

    def replace_value(self, surrogate: Tensor, values: Array) -> Tensor:
        return values + (surrogate - surrogate.detach())

    def beside(self, distance: Distance, x: Any, y: Any) -> AutodiffBackend:
        return _DeviceBackend([x, y]) if can_stay_on_device(distance, x, y) else self

    def bases_on_device(
        self, distance: Distance, x: Any, y: Any, m: list[int], n: list[int]
    ) -> np.ndarray | None:
        if not should_stay_on_device(distance, x, y, m, n):
            return None
        device = _DeviceBackend([x, y])
        pairs, x, y = device.all_pairs(distance, x.detach(), y.detach())
        items = zip(x.split(m), y.split(n), strict=True)
        if len({*zip(m, n, strict=True)}) == 1:
            items = [(x.unflatten(0, (len(m), -1)), y.unflatten(0, (len(n), -1)))]  # type: ignore[assignment]
        formula: Any = distance.entry.formula
        bases = data_of(concatenate([formula(pairs, *item).ravel() for item in items]))
        return bases if _is_in_range(bases) else None

    def own_matrix(
        self, distance: Distance, x: Any, y: Any, on_host: Callable[[], Tensor]
    ) -> Tensor | None:
        """On the CPU the host's values are quicker, and only the gradient is torch's."""
        formula: Any = distance.entry.formula
        if self._is_transformed or has_tangents() or not has_device_formula(distance):
            return None
        if not _are_clouds_on_one_device(x, y):
            return None
        exact = known = None
        if x.is_cpu:
            if formula is norms or not is_tracked([x, y]):
                return None
            known = exact = on_host()
            known = known if distance.exponent == 1 else known ** (1 / distance.exponent)
            known = known if distance.entry.embed is None else 2 * known
        device = _DeviceBackend([x, y])
        bases = formula(*device.all_pairs(distance, x, y, known))
        if not (known is not None and known is exact or _is_in_range(bases.detach())):
            return None
        if distance.exponent == 1:
            return bases
        # Guarding the derivative at zero takes longer than the power itself.
        has_zeros = not bases.detach().amin() > 0
        costs = self.power(bases, distance.exponent) if has_zeros else bases**distance.exponent
        if exact is None:
            return costs if costs.detach().max() < math.inf else None
        costs.detach().copy_(exact)  # The derivative of a power does not read its result.
        return costs

    def shortened(self, x: Tensor) -> Tensor:
        return x.bfloat16().to(x.dtype)

    def read(self, given: Any) -> Tensor:
        return on_cpu("an input", given)

    def detach(self, x: Tensor) -> Tensor:
        return x.detach()

    def widen(self, x: Tensor) -> Tensor:
        return x.double()

    def take(self, given: Any, indices: Array) -> Tensor:
        indices = _tensor(indices)
        x = given if isinstance(given, Tensor) else self.read(given)
        if x.layout != torch.strided:
            x, indices = x.to_sparse_coo().coalesce(), indices.to(x.device)
            stored = x.indices()[-1] + (x.indices()[0] * x.shape[1] if x.ndim == 2 else 0)
            places = torch.searchsorted(stored, indices).clamp(max=len(stored) - 1)
            return self.read(x.values()[places] * (stored[places] == indices))
        if x.is_cpu and not self._is_transformed:
            return self.read(x.take(indices))
        return self.read(x.reshape(-1).index_select(0, indices.to(x.device)))

    def take_rows(self, x: Tensor, rows: Array) -> Tensor:
        return x.index_select(0, _tensor(rows) if x.is_cpu else _tensor(rows).to(x.device))

    def weighted_sums(self, weights: Array, x: Tensor, items: Array, count: int | None) -> Tensor:
        weights = _tensor(weights)
        if self._is_transformed:
            # The sum is then added to the value, so an entry with no weight must not make it NaN.
            x = torch.where(~x.isfinite() & (weights == 0), 0.0, x)
        if count is None:
            x = x if x.is_floating_point() else x.double()
            return weights.to(x.dtype).dot(x)
        terms = weights * x
        return terms.new_zeros(count).index_add(0, _tensor(items), terms)

    def weighted_entries(self, given: Any, indices: Array, weights: Array) -> Tensor:
        dtype = _NUMPY_TYPES.get(given.dtype) if isinstance(given, Tensor) else None
        is_plain = dtype and given.is_cpu and given.layout == torch.strided
        if (
            not is_plain
            or given.numel() > _MAX_DENSE_ENTRIES
            or self._is_transformed
            or isinstance(weights, Tensor)
        ):
            return super().weighted_entries(given, indices, weights)
        dense = np.bincount(indices, weights, given.numel()).astype(dtype, copy=False)
        return given.reshape(-1).dot(torch.from_numpy(dense))

    def squared_distances(self, x: Tensor, y: Tensor) -> Tensor:
        return mse_loss(x, y, reduction="none").sum(1)

    def norms(self, x: Tensor, order: float) -> Tensor:
        if order == 1:
            return x.abs().sum(-1)
        return x.abs().amax(-1) if order == np.inf else torch.linalg.vector_norm(x, order, dim=-1)

    def all_squared_distances(self, x: Tensor, y: Tensor) -> Tensor:
        """By a product, with no (m, n, d) tensor. Its value may cancel, but not its gradient."""
        centre = y.detach().mean(0)
        x, y = x - centre, y - centre
        return x.square().sum(1, keepdim=True) + y.square().sum(1) - 2 * x @ y.T

    def all_norms(self, x: Tensor, y: Tensor, order: float) -> Tensor:
        return torch.cdist(x, y, order, "donot_use_mm_for_euclid_dist")

    def map_pairs(self, function: Callable[..., Tensor], x: Tensor, y: Tensor) -> Tensor:
        if not isinstance(function, TensorMetric):
            raise InvalidInputError(
                "metric has no gradient unless it is written in torch, and without w; detach the "
                "points"
            )
        return function.paired(x, y) if len(x) else (x - y).sum(1)

    def constant_of(
        self, function: Callable[..., Any], inputs: Sequence[Any], shape_of: Callable[..., Shape]
    ) -> Tensor:
        if not self._is_transformed:
            return torch.from_numpy(function(*inputs))
        return Constant.apply(
            function, *(x.detach() if isinstance(x, Tensor) else x for x in inputs)
        )

    def refuse_derivative(self, x: Tensor, message: str, *, is_deferred: bool = False) -> Tensor:
        return (RefuseGradient if is_deferred else RefuseDerivative).apply(x, message)

    def refuse_now(self, message: str) -> None:
        # Under a transform, every floating tensor counts as tracked.
        if not self._is_transformed:
            raise InvalidInputError(message)

    def forbid_mixed_derivative(
        self, total: Tensor, first: Tensor, second: Tensor, message: str
    ) -> Tensor:
        if torch.compiler.is_compiling():  # which takes no second derivatives
            return total
        return total + RefuseMixedDerivative.apply(first, second, message)


class _DeviceBackend(TorchBackend):
    """Compares two clouds where they are, in their own precision or in float32."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        super().__init__(tensors)
        self.has_float64 = any(x.dtype == torch.float64 for x in tensors)

    def read(self, given: Any) -> Tensor:
        return given.to(torch.float64 if self.has_float64 else torch.float32)

    def widen(self, x: Tensor) -> Tensor:
        return self.read(x)

    def all_pairs(
        self, distance: Distance, x: Tensor, y: Tensor, known: Tensor | None = None
    ) -> tuple[Pairs, Tensor, Tensor]:
        pairs, x, y = pairs_and_points(self, distance, self.read(x), self.read(y), is_all=True)
        known = None if known is None else self.read(known)
        return AllPairs(distance.order, isinstance(pairs, SplitPairs), known), x, y
