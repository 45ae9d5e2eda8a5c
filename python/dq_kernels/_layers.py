"""Checkpoints and their layers."""

import os
import re
from collections.abc import Iterable
from ctypes import sizeof
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _library as dq
from ._arrays import describe, prepare
from ._library import DqError, Handle

Array = TypeVar("Array")


class Layer:
    """A quantized linear layer, from `load_layers`. It never changes, so threads may share it."""

    def __init__(self, handle: Handle, device: str) -> None:
        if not isinstance(handle, Handle):
            raise DqError("DQ_INVALID_ARGUMENT", "layers come from load_layers")
        self._handle = handle
        self.device = device
        self.in_features: int = dq.layer_in_features(handle)
        self.out_features: int = dq.layer_out_features(handle)

    def __call__(self, x: Array, *, activation: Literal["none", "gelu", "gelu-tanh", "silu"] = "none") -> Array:
        """From a numpy array or torch tensor [..., in_features] to one of the same kind and dtype."""
        if activation not in dq.ACTIVATIONS:
            raise DqError("DQ_INVALID_ARGUMENT", f"activation must be one of {dq.ACTIVATIONS}, got {activation!r}")
        dense, out, stream = prepare(x, self.out_features)
        options = dq.ForwardOptions(sizeof(dq.ForwardOptions), stream, activation=dq.ACTIVATIONS.index(activation))
        dq.layer_forward(self._handle, describe(dense), describe(out), options)
        result: Array = out
        return result

    def dequantize(self) -> NDArray[np.float32]:
        """The weight that a layer on the CPU stands for: [out_features, in_features]."""
        weight = np.empty((self.out_features, self.in_features), np.float32)
        dq.layer_dequantize(self._handle, describe(weight))
        return weight

    def __repr__(self) -> str:
        return f"Layer(in_features={self.in_features}, out_features={self.out_features}, device={self.device!r})"


class Checkpoint:
    """An open file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        encoded = os.fsencode(path)
        if b"\0" in encoded:
            raise DqError("DQ_INVALID_ARGUMENT", f"path must be a file path, got {path!r}")
        self._handle = Handle(dq.checkpoint_open, dq.checkpoint_close, encoded)
        count = dq.checkpoint_layer_count(self._handle)
        self.names: list[str] = [dq.checkpoint_layer_name(self._handle, index).decode() for index in range(count)]

    def load(self, name: str, device: object) -> Layer:
        match = re.fullmatch(r"cpu|(cuda)(?::(\d{1,6}))?", str(device))
        if match is None:
            raise DqError("DQ_INVALID_ARGUMENT", f'device must be "cpu", "cuda" or such as "cuda:1", got {device!r}')
        if not isinstance(name, str) or "\0" in name:
            raise DqError("DQ_INVALID_ARGUMENT", f"a layer's name must be a text, got {name!r}")
        ordinal = int(match[2] or 0)
        context = dq.open_context(ordinal if match[1] else None)
        handle = Handle(dq.layer_load, dq.layer_free, context, self._handle, name.encode(errors="replace"))
        return Layer(handle, f"cuda:{ordinal}" if match[1] else "cpu")


def load_layers(
    path: str | os.PathLike[str], *, names: Iterable[str] | None = None, device: str = "cpu"
) -> dict[str, Layer]:
    """The layers of a file from `dq-kernels quantize` or `saveLayers`, or those of them in `names`."""
    if isinstance(names, str):
        raise DqError("DQ_INVALID_ARGUMENT", f"names must be a list of names, got {names!r}")
    checkpoint = Checkpoint(path)
    return {name: checkpoint.load(name, device) for name in (checkpoint.names if names is None else names)}
