"""A simulated accelerator. Like MPS it has no float64, and like CUDA it has TF32."""

import threading

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
PRODUCTS = aten.mm.default, aten.bmm.default, aten.addmm.default, aten.mv.default


class Remote(torch.Tensor):
    """A tensor on the device."""

    @staticmethod
    def __new__(cls, held):
        return torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device="meta"
        )

    def __init__(self, held):
        assert held.dtype != torch.float64
        self.held = held

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, keywords=None):
        raise AssertionError("only `Device` runs operations")


def _in_tf32(x):
    return (x.view(torch.int32) & -(2**13)).view(torch.float32)


class Device(TorchDispatchMode):
    """Runs operations on `Remote` tensors, and refuses those that mix them with the CPU's."""

    def __init__(self):
        super().__init__()
        #: The thread and the bytes of each download.
        self.downloads = []
        #: The most entries that a result on the device has had.
        self.largest = 0

    @property
    def downloaded(self):
        return sum(size for _, size in self.downloads)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
        sources = [x for x in tensors if isinstance(x, Remote)]
        assert not sources or all(isinstance(x, Remote) or not x.ndim for x in tensors), function
        target = keywords.get("device") or torch.device("meta" if sources else "cpu")
        if function is aten._to_copy.default and target != arguments[0].device:
            assert torch.float64 not in (arguments[0].dtype, keywords.get("dtype"))
            if sources:
                self.downloads.append((threading.get_ident(), sources[0].held.nbytes))
        held, named = tree_map(
            lambda x: x.held if isinstance(x, Remote) else x, (arguments, keywords)
        )
        if sources and function in PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            held = map(_in_tf32, held)
        result = function(*held, **named | ({"device": "cpu"} if "device" in keywords else {}))
        if target.type == "cpu":
            return result
        result = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, result)
        sizes = (x.numel() for x in tree_leaves(result) if isinstance(x, Remote))
        self.largest = max([self.largest, *sizes])
        if not sources:
            return result
        return return_and_correct_aliasing(function, arguments, keywords, result)
