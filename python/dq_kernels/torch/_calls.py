"""The operations on real tensors, as calls of the library. Outputs and workspace come from torch's allocator."""

from collections.abc import Callable, Sequence
from ctypes import c_size_t, pointer, sizeof
from typing import Any

import torch
from torch import Tensor

from .. import _library as dq
from .._library import DqError
from ._description import DTYPE_NAMES
from ._packed import Packing, context_of, describe, gpu_of

FLOAT_CODES = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2}


class _Arguments:
    """Describes a call's tensors, and keeps their contiguous copies alive."""

    def __init__(self) -> None:
        self.kept: list[Tensor] = []

    def __call__(self, tensor: Tensor | None, name: str = "x") -> Any:
        if tensor is None:
            return None
        if tensor.dtype not in FLOAT_CODES:
            raise DqError("DQ_INVALID_ARGUMENT", f"{name} must be float32, float16 or bfloat16, got {tensor.dtype}")
        if tensor.layout != torch.strided or tensor.is_nested:
            raise DqError("DQ_INVALID_ARGUMENT", f"{name} must be a dense tensor")
        self.kept.append(tensor.resolve_neg().contiguous())
        return pointer(describe(self.kept[-1], DTYPE_NAMES[tensor.dtype]))


def _launch(device: torch.device, call: Callable[..., None], *arguments: Any) -> None:
    if device.type == "cpu":
        return call(*arguments, None)
    stream, needed = torch.cuda.current_stream(device).cuda_stream, c_size_t()
    call(*arguments, dq.Launch(sizeof(dq.Launch), stream, workspace_needed=pointer(needed)))
    # Torch reuses it only in this stream's order, so it may be dropped while the work is still queued.
    workspace = torch.empty(needed.value, dtype=torch.uint8, device=device)
    call(*arguments, dq.Launch(sizeof(dq.Launch), stream, workspace.data_ptr(), needed.value))


def _choice(name: str, value: str, choices: tuple[str, ...]) -> int:
    if value not in choices:
        raise DqError("DQ_INVALID_ARGUMENT", f"{name} must be one of {choices}, got {value!r}")
    return choices.index(value)


def linear(
    x: Tensor,
    codes: Sequence[Tensor],
    keys: Sequence[Tensor],
    widths: Sequence[int],
    downs: Sequence[Tensor],
    ups: Sequence[Tensor],
    scales: Sequence[float],
    owners: Sequence[int],
    activations: str = "none",
    norm: str = "none",
    epsilon: float = 1e-5,
    norm_weight: Tensor | None = None,
    norm_bias: Tensor | None = None,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
    gate: Tensor | None = None,
    residual: Tensor | None = None,
    dtype: torch.dtype | None = None,
) -> list[Tensor]:
    given, device = _Arguments(), x.device
    tokens = given(x)
    prologue = dq.ForwardOptions(sizeof(dq.ForwardOptions), norm=_choice("norm", norm, dq.NORMS), epsilon=epsilon)
    for name, operand in (("norm_weight", norm_weight), ("norm_bias", norm_bias), ("scale", scale), ("shift", shift)):
        if operand is not None:
            setattr(prologue, name, given(operand, name))
    names = activations.split(",") if "," in activations else [activations] * len(codes)
    if not len(codes) == len(keys) == len(widths) == len(names) or not (
        len(downs) == len(ups) == len(scales) == len(owners) and set(owners) <= set(range(len(codes)))
    ):
        raise DqError("DQ_INVALID_ARGUMENT", "the lists for the layers, or those for the adapters, do not agree")
    outputs = [x.new_empty((*x.shape[:-1], width), dtype=dtype) for width in widths]
    # Layers that can share one coding of x go into one call.
    groups: list[list[dq.Product]] = []
    for index, (packed, key, out) in enumerate(zip(codes, keys, outputs, strict=True)):
        layout, weights = Packing.of(key).ready(packed, device)
        given.kept.append(weights)
        adapters = [
            dq.Adapter(given(down, "down"), given(up, "up"), strength)
            for down, up, strength, owner in zip(downs, ups, scales, owners, strict=True)
            if owner == index
        ]
        product = dq.Product(
            layout._as_parameter_,
            weights.data_ptr(),
            given(out, "dtype"),
            given(gate, "gate"),
            given(residual, "residual"),
            (dq.Adapter * len(adapters))(*adapters) if adapters else None,
            len(adapters),
            _choice("activation", names[index], dq.ACTIVATIONS),
        )
        group = next((each for each in groups if dq.layout_shares_input(each[0].layout, layout)), None)
        if group is None:
            groups.append([product])
        else:
            group.append(product)
    for group in groups:
        _launch(device, dq.run_layers, tokens, prologue, None, (dq.Product * len(group))(*group), len(group))
    return outputs


def convolved_shape(x: Tensor, channels: int, window: Sequence[int]) -> list[int]:
    """With channels last. `window` has the fields of dq_window, in its order."""
    sides = []
    for axis in range(2):
        taps, stride, dilation, before, after = window[axis::2]
        sides.append(torch.sym_max((x.shape[2 + axis] + before + after - dilation * (taps - 1) - 1) // stride + 1, 0))
    return [x.shape[0], *sides, channels]


def conv2d(
    x: Tensor, codes: Tensor, key: Tensor, channels: int, window: Sequence[int], dtype: torch.dtype | None = None
) -> Tensor:
    if x.ndim != 4 or len(window) != 10 or min(window[:6]) < 1 or min(window) < 0:
        raise DqError("DQ_SHAPE_MISMATCH", f"a convolution takes images and a window, got {list(x.shape)} and {window}")
    given = _Arguments()
    pixels = given(x.permute(0, 2, 3, 1))
    layout, weights = Packing.of(key).ready(codes, x.device)
    out = x.new_empty(convolved_shape(x, channels, window), dtype=dtype)
    product = dq.Product(layout._as_parameter_, weights.data_ptr(), given(out, "dtype"))
    patches = dq.Window(*(tuple(window[first : first + 2]) for first in range(0, len(window), 2)))
    _launch(x.device, dq.run_layers, pixels, None, patches, product, 1)
    return out.permute(0, 3, 1, 2)


def embedding(ids: Tensor, codes: Tensor, key: Tensor, width: int) -> Tensor:
    if ids.dtype not in (torch.int32, torch.int64):
        raise DqError("DQ_INVALID_ARGUMENT", f"ids must be int32 or int64, got {ids.dtype}")
    layout, weights = Packing.of(key).ready(codes, ids.device)
    # An id out of range must stay so, and not wrap around into the table.
    words = ids.clamp(-1, 2**31 - 1).to(torch.int32).contiguous()
    out = ids.new_empty((*ids.shape, width), dtype=torch.float32)
    _launch(ids.device, dq.run_embedding, layout, weights.data_ptr(), describe(words, "U32"), describe(out, "F32"))
    return out


def dequantize(codes: Tensor, key: Tensor, rows: int, columns: int) -> Tensor:
    if codes.is_meta:
        return codes.new_empty((rows, columns), dtype=torch.float32)
    on_host = Packing.of(key).packed_for(codes.detach().cpu(), torch.device("cpu"))
    return embedding(torch.arange(rows, device="cpu"), on_host, key, columns).to(codes.device)


def attention(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None = None,
    causal: bool = False,
    scale: float | None = None,
    bits: int = 8,
    query_norm: Tensor | None = None,
    key_norm: Tensor | None = None,
    epsilon: float = 1e-5,
    angles: Tensor | None = None,
    interleaved: bool = True,
) -> Tensor:
    given = _Arguments()
    out = queries.new_empty(queries.shape, dtype=torch.float32)
    if scale == 0:
        raise DqError("DQ_INVALID_ARGUMENT", "scale must not be 0")
    options = dq.AttentionOptions(
        sizeof(dq.AttentionOptions),
        scale or 0,
        given(None if mask is None else mask.float()),
        causal,
        bits,
        given(query_norm, "query_norm"),
        given(key_norm, "key_norm"),
        epsilon,
        given(None if angles is None else angles.float()),
        interleaved,
    )
    operands = [
        given(
            each.contiguous()
            if each.is_cuda and each.dtype in FLOAT_CODES
            else each.to(torch.float32, memory_format=torch.contiguous_format)
        )
        for each in (queries, keys, values)
    ]
    _launch(out.device, dq.run_attention, context_of(gpu_of(out.device)), *operands, given(out), options)
    return out
