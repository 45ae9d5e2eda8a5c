"""numpy arrays and torch tensors as the library's tensors."""

import sys
from collections.abc import Sequence
from ctypes import c_int64
from typing import Any

import numpy as np

from ._library import DEVICE_CPU, DEVICE_CUDA, TYPE_BFLOAT, TYPE_FLOAT, DqError, Tensor

_TYPES = {"float32": (TYPE_FLOAT, 32), "float16": (TYPE_FLOAT, 16), "bfloat16": (TYPE_BFLOAT, 16)}


def tensor_at(address: int, dtype: tuple[int, int], shape: Sequence[int], gpu: int | None) -> Tensor:
    """`dtype` is DLPack's code and the bits."""
    device = (DEVICE_CPU, 0) if gpu is None else (DEVICE_CUDA, gpu)
    return Tensor(address, *device, len(shape), *dtype, 1, (c_int64 * len(shape))(*shape))


def _tensor(address: int, dtype: object, shape: Sequence[int], gpu: int | None = None) -> Tensor:
    known = _TYPES.get(str(dtype).removeprefix("torch."))
    if known is None:
        raise DqError("DQ_INVALID_ARGUMENT", f"x must be float32, float16 or bfloat16, got {dtype}")
    return tensor_at(address, known, shape, gpu)


def describe(array: Any) -> Tensor:
    """For a contiguous array, which must outlive the result."""
    if isinstance(array, np.ndarray):
        return _tensor(array.ctypes.data, array.dtype, array.shape)
    return _tensor(array.data_ptr(), array.dtype, array.shape, array.device.index if array.is_cuda else None)


def prepare(x: Any, out_features: int) -> tuple[Any, Any, int | None]:
    """`x` made contiguous, room for the result, and the CUDA stream to run on."""
    if isinstance(x, np.ndarray):
        return np.require(x, requirements="CA"), np.empty((*x.shape[:-1], out_features), x.dtype), None
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(x, torch.Tensor):
        raise DqError("DQ_INVALID_ARGUMENT", f"x must be a numpy array or a torch tensor, got {type(x).__name__}")
    if x.device.type not in ("cpu", "cuda"):
        raise DqError("DQ_DEVICE_MISMATCH", f"x is on {x.device}, and layers run on cpu and cuda")
    if x.layout != torch.strided or x.is_nested:
        raise DqError("DQ_INVALID_ARGUMENT", "x must be a dense tensor")
    stream = torch.cuda.current_stream(x.device).cuda_stream if x.is_cuda else None
    return x.resolve_neg().contiguous(), x.new_empty((*x.shape[:-1], out_features)), stream
