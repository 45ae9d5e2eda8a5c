"""What the fused blocks share."""

from typing import Any

import torch
from torch import Tensor

from .._attention import is_integer
from .._lora import is_hooked, with_adapters
from .._ops import ops


def _has_hooked_part(module: Any) -> bool:
    return any(part is not None and (is_hooked(part) or _has_hooked_part(part)) for part in module._modules.values())


def fused_layers(block: Any, modules: list[Any]) -> list[Any] | None:
    """The modules with their adapters, or None unless the block may skip the calls of all its parts."""
    layers = [with_adapters(module) for module in modules]
    return None if any(layer is None for layer in layers) or _has_hooked_part(block) else layers


def is_usual(attention: Any, processor: str) -> bool:
    own = attention.processor
    has_dropout = attention.training and getattr(attention, "dropout", 0) > 0
    is_split = getattr(own, "_parallel_config", None) is not None
    return type(own).__name__ == processor and not (has_dropout or is_split or attention.fused_projections)


def layer_norm(norm: Any, scale: Tensor | None = None, shift: Tensor | None = None) -> dict[str, Any]:
    """As options of a layer's call."""
    affine = {"norm_weight": norm.weight, "norm_bias": norm.bias}
    return {"norm": "layer", "epsilon": norm.eps, **affine, "scale": scale, "shift": shift}


def attend(
    attention: Any,
    heads: list[Tensor],
    rotary: tuple[Tensor, Tensor] | None = None,
    norms: tuple[Any, Any] | None = None,
) -> Tensor:
    """From queries, keys and values [batch, tokens, heads, width], and the angles of neighbours [tokens, pairs]."""
    queries, keys, values = heads
    if is_integer(attention):
        angles = None if rotary is None else torch.stack(rotary, 1)
        weights = (None, None, 0.0) if norms is None else (norms[0].weight, norms[1].weight, norms[0].eps)
        out: Tensor = ops.attention(queries, keys, values, None, False, None, 8, *weights, angles)
        return out.flatten(2)
    from diffusers.models.attention_dispatch import dispatch_attention_fn

    if norms is not None:
        queries, keys = norms[0](queries), norms[1](keys)
    if rotary is not None:
        queries, keys = _turned(queries, *rotary), _turned(keys, *rotary)
    out = dispatch_attention_fn(queries, keys, values, backend=attention.processor._attention_backend)
    return out.flatten(2)


def _turned(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    first, second = heads.float().unflatten(-1, (-1, 2)).unbind(-1)
    cosines, sines = cosines[:, None].float(), sines[:, None].float()
    return (
        torch.stack([first * cosines - second * sines, second * cosines + first * sines], -1)
        .flatten(-2)
        .to(heads.dtype)
    )
