"""Packs a layer for a device. The packed bytes are a torch tensor, and all else about the layer is kept here."""

import functools
import itertools
import json
import weakref
from ctypes import c_char_p
from typing import Any

import torch

from .. import _library as dq
from .._arrays import tensor_at
from .._library import DqError, Handle
from ._description import Description, Stored, empty

_TYPES = {
    "F32": (dq.TYPE_FLOAT, 32),
    "F16": (dq.TYPE_FLOAT, 16),
    "BF16": (dq.TYPE_BFLOAT, 16),
    "I8": (dq.TYPE_INT, 8),
    "U8": (dq.TYPE_UINT, 8),
    "U16": (dq.TYPE_UINT, 16),
    "U32": (dq.TYPE_UINT, 32),
    "F8_E4M3": (dq.TYPE_E4M3, 8),
    "F8_E8M0": (dq.TYPE_E8M0, 8),
}
_HOST_ALIGNMENT, _GPU_ALIGNMENT = 64, 256
_BY_KEY: weakref.WeakValueDictionary[int, "Packing"] = weakref.WeakValueDictionary()
_KEYS = itertools.count(1)

context_of = functools.cache(dq.open_context)


def describe(values: torch.Tensor, dtype: str) -> dq.Tensor:
    """For a contiguous tensor, which must outlive the result."""
    if dtype not in _TYPES:
        raise DqError("DQ_INVALID_LAYER", f"a layer's tensor cannot have dtype {dtype!r}")
    return tensor_at(values.data_ptr(), _TYPES[dtype], values.shape, gpu_of(values.device))


def gpu_of(device: torch.device) -> int | None:
    if device.type == "cpu":
        return None
    if device.type != "cuda":
        raise DqError("DQ_DEVICE_MISMATCH", f"a tensor is on {device}, and layers run on cpu and cuda")
    return torch.cuda.current_device() if device.index is None else device.index


def _aligned(packed: torch.Tensor) -> torch.Tensor:
    """A tensor that is mapped from a file, or cut from a larger one, may lie anywhere."""
    return packed.clone() if packed.data_ptr() % (_GPU_ALIGNMENT if packed.is_cuda else _HOST_ALIGNMENT) else packed


class Packing:
    """A layer without its codes, and its layout for each device that it has been packed for.

    Offloading swaps a parameter's data behind its module's back. So each layout has a length of its own, by which
    the data tells which one it is in.
    """

    def __init__(self, description: Description) -> None:
        if "codes" not in description.tensors:
            raise DqError("DQ_INVALID_LAYER", "the layer has no codes")
        self.attributes = description.attributes
        self.tensors = {role: stored for role, stored in description.tensors.items() if role != "codes"}
        self.code_shape = description.tensors["codes"].values.shape
        self.layouts: dict[int, tuple[int | None, Handle]] = {}
        # What the fastest call needs.
        self.cpu_length = -1
        self.cpu_layout: int | None = None
        number = next(_KEYS)
        _BY_KEY[number] = self
        # Operations find it by a tensor, since a constant would have torch.compile compile each block anew.
        self.key = empty([], torch.int64).fill_(number)

    @staticmethod
    def of(key: torch.Tensor) -> "Packing":
        packing = _BY_KEY.get(int(key))
        if packing is None:
            raise DqError("DQ_INVALID_ARGUMENT", "the layer of this key is gone; a graph cannot outlive its model")
        return packing

    def __deepcopy__(self, memo: object) -> "Packing":
        return self

    def pack(self, codes: Stored, gpu: int | None) -> torch.Tensor:
        """The result is on the CPU, whichever device it is for."""
        known = next((length for length, (target, _) in self.layouts.items() if target == gpu), None)
        taken: list[torch.Tensor] = []

        def allocate(_user: object, count: int) -> int | None:
            length = known or next(each for each in itertools.count(count) if each not in self.layouts)
            try:
                taken.append(empty([length], torch.int8))
            except (MemoryError, RuntimeError):
                return None
            taken[0][count:] = 0
            return taken[0].data_ptr()

        tensors = {**self.tensors, "codes": codes}
        described = [describe(stored.values, stored.dtype) for stored in tensors.values()]
        layout = Handle(
            dq.layout_create,
            dq.layout_free,
            context_of(gpu),
            json.dumps(self.attributes).encode(),
            (c_char_p * len(tensors))(*(role.encode(errors="replace") for role in tensors)),
            (dq.Tensor * len(tensors))(*described),
            len(tensors),
            dq.Allocate(allocate),
            None,
        )
        _, kept = self.layouts.setdefault(len(taken[0]), (gpu, layout))
        if gpu is None:
            self.cpu_layout, self.cpu_length = kept._as_parameter_.value, len(taken[0])
        return taken[0]

    def _layout_of(self, packed: torch.Tensor) -> tuple[int | None, Handle]:
        if packed.is_meta:
            raise DqError("DQ_INVALID_ARGUMENT", "the layer's codes are on the meta device; load them first")
        found = self.layouts.get(packed.numel()) if packed.dtype == torch.int8 and packed.is_contiguous() else None
        if found is None:
            raise DqError("DQ_INVALID_ARGUMENT", "the layer's codes were replaced; set them with load_state_dict")
        return found

    def export_codes(self, packed: torch.Tensor) -> Stored:
        _, layout = self._layout_of(packed)
        on_host, codes = _aligned(packed.cpu()), empty(self.code_shape)
        dq.layout_export_codes(layout, on_host.data_ptr(), describe(codes, "U8"))
        return Stored("U8", codes)

    def description(self, packed: torch.Tensor) -> Description:
        return Description(self.attributes, {**self.tensors, "codes": self.export_codes(packed)})

    def packed_for(self, packed: torch.Tensor, device: torch.device) -> torch.Tensor:
        """`packed` itself if it is in that device's layout, and otherwise a copy on the CPU that is."""
        gpu = gpu_of(device)
        return packed if self._layout_of(packed)[0] == gpu else self.pack(self.export_codes(packed), gpu)

    def ready(self, packed: torch.Tensor, device: torch.device) -> tuple[Any, torch.Tensor]:
        """The layout and the memory for a call on `device`. A parameter in another layout is mended for good."""
        self._layout_of(packed)
        if packed.device != device:
            raise DqError("DQ_DEVICE_MISMATCH", f"x is on {device}, and the layer is on {packed.device}")
        own = _aligned(self.packed_for(packed, device).to(device))
        if own is not packed and isinstance(packed, torch.nn.Parameter):
            packed.data = own
        return self.layouts[own.numel()][1], own
