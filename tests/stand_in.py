"""A stand-in for a GPU. Its tensors hold real values, and it refuses what CUDA refuses.

They are CPU tensors whose storage bears a mark, and which give "cpu:1" as their device. What PyTorch does
within one call, such as a backward pass, is not seen.
"""

import traceback
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("cpu", 1)
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "_parse_to"}
INDEXING = {"__getitem__", "__setitem__", "index_put_"}
PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm", "einsum", "cdist", "cov", "corrcoef"}
FACTORISATIONS = {"svd", "eigh", "eig", "solve", "inv", "pinv", "lstsq", "cholesky", "qr", "pca", "inverse"}
LAYERS = {"linear", "conv2d"}
WIDEST_LIGHT = 16  # more than there are classes, and fewer than there are images or features


class StandIn(TorchFunctionMode):
    def __init__(self, has_float64=True):
        self.has_float64 = has_float64
        self.calls_on_device = 0
        self.heavy_on_host = set()  # as "file: function"

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        leaves = tree_leaves((args, kwargs))
        tensors = [each for each in leaves if isinstance(each, Tensor)]
        placed = any(map(_is_placed, tensors))
        if name == "__get__" and placed and func.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if func.__self__.__name__ == "device" else False
        if (destination := _destination(name, args, leaves)) is not None:
            return _moved(func(*args, **kwargs), destination, tensors)
        if not placed:
            if _is_heavy(name, tensors):
                self.heavy_on_host.add(_caller())
            return func(*args, **kwargs)

        self.calls_on_device += 1
        _refuse_as_cuda_does(name, args, tensors, leaves)
        result = func(*args, **kwargs)
        if name not in MAY_MIX:
            tree_map(_place, result)
        assert self.has_float64 or getattr(result, "dtype", None) != torch.float64, f"{name} gave float64"
        return result


def _refuse_as_cuda_does(name, args, tensors, leaves):
    if name in ("numpy", "__array__"):
        raise TypeError("a tensor on the device cannot become a NumPy array")
    if name in INDEXING:  # indices may come from the host, but not go to it
        tensors = [args[0], *(each for each in args[2:] if isinstance(each, Tensor))]
    on_host = [each for each in tensors if not _is_placed(each) and each.ndim]
    if name not in MAY_MIX and (on_host or any(isinstance(each, torch.Generator) for each in leaves)):
        raise RuntimeError(f"{name} expected all tensors to be on the same device")


def _destination(name, args, leaves):
    """Whether a call names the device or the host as the place of its result. None if it names neither."""
    if name == "cpu":
        return False
    if name in ("to", "type_as") and len(args) > 1 and isinstance(args[1], Tensor):
        return _is_placed(args[1])
    named = [
        each for each in leaves if isinstance(each, torch.device) or (type(each) is str and each == "cpu")
    ]
    return named[0] == DEVICE if named else None


def _moved(result, to_device, inputs):
    if not isinstance(result, Tensor) or _is_placed(result) == to_device:
        return result
    if not to_device or any(_memory(result) is _memory(each) for each in inputs):
        result = result.clone()
    return _place(result) if to_device else result


def _memory(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_placed(tensor):
    return hasattr(_memory(tensor), "on_stand_in")


def _place(value):
    if isinstance(value, Tensor):
        _memory(value).on_stand_in = True
    return value


def _is_heavy(name, tensors):
    """Work that grows with the cube of the sizes, or a network's pass over more than one image."""
    if name in LAYERS:
        return len(tensors[0]) > 1 and min(tensors[1].shape[:2]) > WIDEST_LIGHT
    if name in PRODUCTS or FACTORISATIONS & set(name.split("_")):
        return all(each.ndim > 1 and min(each.shape[-2:]) > WIDEST_LIGHT for each in tensors)
    return False


def _caller():
    frame = next(each for each in reversed(traceback.extract_stack()) if "adapt" in Path(each.filename).parts)
    return f"{Path(frame.filename).name}: {frame.name}"
