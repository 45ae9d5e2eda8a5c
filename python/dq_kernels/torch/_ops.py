"""Registers the operations as torch.ops.dq_kernels, so that torch.compile and other tracers can see them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from .._library import DqError
from . import _calls

_library = torch.library.Library("dq_kernels", "DEF")
ops = torch.ops.dq_kernels


def _define(schema: str, real: Callable[..., Any], fake: Callable[..., Any]) -> str:
    name = _library.define(schema)
    _library.impl(name, real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"dq_kernels::{name}", fake, lib=_library)
    return name


def _refuse_gradient(gradient: Tensor, shape: Sequence[int]) -> Tensor:
    raise DqError("DQ_UNSUPPORTED", "a quantized layer has no backward pass")


def _remember_inputs(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
    # Sizes only, since the tensors themselves would stay in memory.
    def outline(value: object) -> object:
        return (value.shape, value.dtype) if isinstance(value, Tensor) and value.requires_grad else None

    ctx.outlines = [
        [outline(each) for each in value]
        if isinstance(value, list) and all(isinstance(each, Tensor) for each in value)
        else outline(value)
        for value in inputs
    ]


def _backward(ctx: Any, gradients: Any) -> tuple[Any, ...]:
    """It can be traced, and fails when it runs. A detached result would give wrong gradients in silence."""
    gradient = next(each for each in _pytree.tree_leaves(gradients) if each is not None)

    def refuse(outline: Any) -> Any:
        if isinstance(outline, list):
            return [refuse(each) for each in outline]
        return outline and ops.no_gradient(gradient, outline[0]).to(outline[1])

    return tuple(refuse(outline) for outline in ctx.outlines)


def _fake_linear(x: Tensor, codes: object, keys: object, widths: Sequence[int], *rest: Any) -> list[Tensor]:
    dtype = rest[-1] if rest and isinstance(rest[-1], torch.dtype) else None
    return [x.new_empty((*x.shape[:-1], width), dtype=dtype) for width in widths]


def _fake_conv2d(
    x: Tensor, codes: Tensor, key: Tensor, channels: int, window: Sequence[int], dtype: torch.dtype | None = None
) -> Tensor:
    return x.new_empty(_calls.convolved_shape(x, channels, window), dtype=dtype).permute(0, 3, 1, 2)


_define(
    "no_gradient(Tensor gradient, SymInt[] shape) -> Tensor",
    _refuse_gradient,
    lambda gradient, shape: gradient.new_empty(shape),
)
_define(
    "embedding(Tensor ids, Tensor codes, Tensor key, int width) -> Tensor",
    _calls.embedding,
    lambda ids, codes, key, width: ids.new_empty((*ids.shape, width), dtype=torch.float32),
)
_define(
    "dequantize(Tensor codes, Tensor key, int rows, int columns) -> Tensor",
    _calls.dequantize,
    lambda codes, key, rows, columns: codes.new_empty((rows, columns), dtype=torch.float32),
)
for _name in (
    _define(
        "linear(Tensor x, Tensor[] codes, Tensor[] keys, int[] widths, Tensor[] downs, Tensor[] ups, float[] scales, "
        "int[] owners, str activations='none', str norm='none', float epsilon=1e-5, Tensor? norm_weight=None, "
        "Tensor? norm_bias=None, Tensor? scale=None, Tensor? shift=None, Tensor? gate=None, Tensor? residual=None, "
        "ScalarType? dtype=None) -> Tensor[]",
        _calls.linear,
        _fake_linear,
    ),
    _define(
        "conv2d(Tensor x, Tensor codes, Tensor key, int channels, int[] window, ScalarType? dtype=None) -> Tensor",
        _calls.conv2d,
        _fake_conv2d,
    ),
    _define(
        "attention(Tensor queries, Tensor keys, Tensor values, Tensor? mask=None, bool causal=False, "
        "float? scale=None, int bits=8, Tensor? query_norm=None, Tensor? key_norm=None, float epsilon=1e-5, "
        "Tensor? angles=None, bool interleaved=True) -> Tensor",
        _calls.attention,
        lambda queries, *rest: queries.new_empty(queries.shape, dtype=torch.float32),
    ),
):
    torch.library.register_autograd(f"dq_kernels::{_name}", _backward, setup_context=_remember_inputs, lib=_library)


def is_untraced(x: Tensor) -> bool:
    """Whether nothing in torch watches this call, so that it may skip the dispatcher, which costs microseconds."""
    return (
        not torch.compiler.is_compiling()
        and type(x) is Tensor
        and not (x.requires_grad and torch.is_grad_enabled())
        and not x.is_meta
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._are_functorch_transforms_active()
    )


def autocast_dtype(x: Tensor) -> torch.dtype | None:
    """The kernels read any float type, so autocast only chooses what they write."""
    kind = x.device.type
    return torch.get_autocast_dtype(kind) if kind != "meta" and torch.is_autocast_enabled(kind) else None
