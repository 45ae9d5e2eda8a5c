"""dq.h, declared for ctypes."""

import ctypes
import sys
import weakref
from collections.abc import Callable
from ctypes import (
    POINTER,
    c_char_p,
    c_double,
    c_int32,
    c_int64,
    c_size_t,
    c_uint8,
    c_uint16,
    c_uint32,
    c_uint64,
    c_void_p,
)
from pathlib import Path
from typing import Any, NoReturn

DEVICE_CPU, DEVICE_CUDA = 1, 2
TYPE_INT, TYPE_UINT, TYPE_FLOAT, TYPE_BFLOAT, TYPE_E4M3, TYPE_E8M0 = 0, 1, 2, 4, 10, 14
NORMS = ("none", "layer", "rms")
ACTIVATIONS = ("none", "gelu", "gelu-tanh", "silu")


class DqError(Exception):
    """`code` is stable, and is one of the Node library's, such as "DQ_SHAPE_MISMATCH"."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return ": ".join(self.args)


class Tensor(ctypes.Structure):
    _fields_ = [
        ("data", c_void_p),
        ("device_type", c_int32),
        ("device_id", c_int32),
        ("ndim", c_int32),
        ("code", c_uint8),
        ("bits", c_uint8),
        ("lanes", c_uint16),
        ("shape", POINTER(c_int64)),
        ("strides", POINTER(c_int64)),
        ("byte_offset", c_uint64),
    ]


class ContextOptions(ctypes.Structure):
    _fields_ = [
        ("size", c_size_t),
        ("device_type", c_int32),
        ("device_id", c_int32),
        ("threads", c_size_t),
        ("unused", c_void_p * 4),
    ]


class ForwardOptions(ctypes.Structure):
    _fields_ = [
        ("size", c_size_t),
        ("stream", c_void_p),
        ("norm", c_int32),
        ("activation", c_int32),
        ("epsilon", c_double),
        *((name, POINTER(Tensor)) for name in ("norm_weight", "norm_bias", "scale", "shift", "gate", "residual")),
    ]


class Launch(ctypes.Structure):
    _fields_ = [
        ("size", c_size_t),
        ("stream", c_void_p),
        ("workspace", c_void_p),
        ("workspace_bytes", c_size_t),
        ("workspace_needed", POINTER(c_size_t)),
    ]


class Adapter(ctypes.Structure):
    _fields_ = [("down", POINTER(Tensor)), ("up", POINTER(Tensor)), ("scale", c_double)]


class Product(ctypes.Structure):
    _fields_ = [
        ("layout", c_void_p),
        ("weights", c_void_p),
        *((name, POINTER(Tensor)) for name in ("out", "gate", "residual")),
        ("adapters", POINTER(Adapter)),
        ("adapter_count", c_size_t),
        ("activation", c_int32),
    ]


class Window(ctypes.Structure):
    _fields_ = [(name, c_uint32 * 2) for name in ("taps", "stride", "dilation", "padding_before", "padding_after")]


class AttentionOptions(ctypes.Structure):
    _fields_ = [
        ("size", c_size_t),
        ("scale", c_double),
        ("mask", POINTER(Tensor)),
        ("causal", c_int32),
        ("bits", c_int32),
        ("query_norm", POINTER(Tensor)),
        ("key_norm", POINTER(Tensor)),
        ("epsilon", c_double),
        ("angles", POINTER(Tensor)),
        ("interleaved", c_int32),
    ]


Allocate = ctypes.CFUNCTYPE(c_void_p, c_void_p, c_size_t)


_SUFFIX = {"darwin": "dylib", "win32": "dll"}.get(sys.platform, "so")
# CDLL lets other Python threads run during a call.
_library = ctypes.CDLL(str(Path(__file__).with_name(f"libdq.{_SUFFIX}")))


def _declare(name: str, result: Any, *parameters: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *parameters)((f"dq_{name}", _library))


_status_name = _declare("status_name", c_char_p, c_int32)
_last_error = _declare("last_error", c_char_p)


def raise_status(status: int) -> NoReturn:
    message = _last_error().decode()
    raise DqError(_status_name(status).decode(), message)


def _checked(name: str, *parameters: Any) -> Callable[..., None]:
    function = _declare(name, c_int32, *parameters)

    def call(*arguments: Any) -> None:
        if status := function(*arguments):
            raise_status(status)

    return call


context_create = _checked("context_create", POINTER(ContextOptions), POINTER(c_void_p))
context_free = _declare("context_free", None, c_void_p)
checkpoint_open = _checked("checkpoint_open", c_char_p, POINTER(c_void_p))
checkpoint_close = _declare("checkpoint_close", None, c_void_p)
checkpoint_layer_count = _declare("checkpoint_layer_count", c_size_t, c_void_p)
checkpoint_layer_name = _declare("checkpoint_layer_name", c_char_p, c_void_p, c_size_t)
layer_load = _checked("layer_load", c_void_p, c_void_p, c_char_p, POINTER(c_void_p))
layer_free = _declare("layer_free", None, c_void_p)
layer_in_features = _declare("layer_in_features", c_size_t, c_void_p)
layer_out_features = _declare("layer_out_features", c_size_t, c_void_p)
layer_forward = _checked("layer_forward", c_void_p, POINTER(Tensor), POINTER(Tensor), POINTER(ForwardOptions))
layer_dequantize = _checked("layer_dequantize", c_void_p, POINTER(Tensor))
version = _declare("version", c_char_p)
layout_create = _checked(
    "layout_create",
    c_void_p,
    c_char_p,
    POINTER(c_char_p),
    POINTER(Tensor),
    c_size_t,
    Allocate,
    c_void_p,
    POINTER(c_void_p),
)
layout_free = _declare("layout_free", None, c_void_p)
layout_export_codes = _checked("layout_export_codes", c_void_p, c_void_p, POINTER(Tensor))
layout_shares_input = _declare("layout_shares_input", c_int32, c_void_p, c_void_p)
run_layers = _checked(
    "run_layers", POINTER(Tensor), POINTER(ForwardOptions), POINTER(Window), POINTER(Product), c_size_t, POINTER(Launch)
)
# Its caller checks the status, which saves a Python call.
run_linear = _declare("run_linear", c_int32, c_void_p, c_void_p, c_int32, c_size_t, c_void_p, c_void_p, c_void_p)
run_embedding = _checked("run_embedding", c_void_p, c_void_p, POINTER(Tensor), POINTER(Tensor), POINTER(Launch))
run_attention = _checked("run_attention", c_void_p, *[POINTER(Tensor)] * 4, POINTER(AttentionOptions), POINTER(Launch))


class Handle:
    """Owns a native object. Only the collector frees it, so no call can outlive it."""

    def __init__(self, make: Callable[..., None], free: Callable[[c_void_p], None], *arguments: Any) -> None:
        self._as_parameter_ = c_void_p()
        make(*arguments, self._as_parameter_)
        # Not at exit, when a daemon thread may still be in a call.
        weakref.finalize(self, free, self._as_parameter_).atexit = False

    def __deepcopy__(self, memo: object) -> "Handle":
        return self

    def __reduce__(self) -> str:
        raise TypeError("a dq-kernels layer cannot be pickled; load it from its checkpoint in the other process")


def open_context(gpu: int | None) -> Handle:
    options = ContextOptions(ctypes.sizeof(ContextOptions), DEVICE_CPU if gpu is None else DEVICE_CUDA, gpu or 0)
    return Handle(context_create, context_free, options)
