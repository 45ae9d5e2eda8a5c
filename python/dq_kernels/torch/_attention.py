"""Integer flash attention in place of torch's, for the models of transformers and diffusers."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from .._library import DqError
from ._ops import ops

IMPLEMENTATION = "dq_kernels"


def _attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    """As scaled_dot_product_attention, to which it leaves the calls that the kernel has no form for."""
    fits = query.ndim == 4 and key.shape == value.shape and query.shape[0] == key.shape[0]
    # Torch's causal queries stand at the first positions, and ours at the last.
    if not fits or dropout_p > 0 or scale == 0 or (is_causal and query.shape[2] != key.shape[2]):
        return scaled_dot_product_attention(
            query, key, value, attn_mask, dropout_p, is_causal, scale=scale, enable_gqa=enable_gqa
        )
    mask = attn_mask
    if mask is not None:
        mask = torch.where(mask, 0.0, -torch.inf) if mask.dtype == torch.bool else mask
        mask = mask[(None,) * (4 - mask.ndim)].expand(-1, -1, -1, key.shape[2])
    out: Tensor = ops.attention(
        query.transpose(1, 2), key.transpose(1, 2), value.transpose(1, 2), mask, is_causal, scale
    )
    return out.to(query.dtype).transpose(1, 2)


class _IntegerAttention(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        return (_attend if function is scaled_dot_product_attention else function)(*args, **(kwargs or {}))


def for_transformers(*arguments: Any, **options: Any) -> Any:
    from transformers.integrations.sdpa_attention import sdpa_attention_forward

    with _IntegerAttention():
        return sdpa_attention_forward(*arguments, **options)


def _forward(own: Any, *arguments: Any, **options: Any) -> Any:
    with _IntegerAttention():
        return own(*arguments, **options)


def attentions_of(model: Any) -> list[Any]:
    """The modules to change: those of diffusers, or a whole model of transformers. It raises if there are none."""
    if hasattr(model, "set_attn_implementation") and model._supports_sdpa and model._can_set_attn_implementation():
        return [model]
    found = [module for module in model.modules() if hasattr(module, "set_processor")]
    if not found:
        raise DqError("DQ_UNSUPPORTED", f"a {type(model).__name__} has no attention that can be replaced")
    if any("forward" in module.__dict__ and not is_integer(module) for module in found):
        raise DqError("DQ_UNSUPPORTED", "choose integer attention before you set up offloading")
    return found


def is_integer(attention: Any) -> bool:
    return getattr(attention, "_is_integer", False)


def use_integer_attention(model: torch.nn.Module) -> None:
    """Both products of each attention then run on 8-bit integers."""
    for module in attentions_of(model):
        if hasattr(module, "set_attn_implementation"):
            module.set_attn_implementation(IMPLEMENTATION)
        elif not is_integer(module):
            module._is_integer, module.forward = True, partial(_forward, partial(type(module).forward, module))
