"""Blocks that code a token once for q, k and v, and leave norms, modulation, gates and residuals to the kernels.

Each runs the host's own forward whenever it meets something that it does not know, such as a hook or a float layer.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from . import flux, llama, wan

_FORWARDS: dict[str, Callable[..., Any]] = {
    "diffusers.models.transformers.transformer_flux.FluxTransformerBlock": flux.double_block,
    "diffusers.models.transformers.transformer_flux.FluxSingleTransformerBlock": flux.single_block,
    "diffusers.models.transformers.transformer_wan.WanTransformerBlock": wan.block,
    "transformers.models.llama.modeling_llama.LlamaDecoderLayer": llama.block,
}


def fuse_blocks(model: torch.nn.Module) -> list[str]:
    """Fuses the quantized blocks of FLUX, Wan and Llama, and returns their names."""
    fused = []
    for name, module in model.named_modules():
        kind = type(module)
        forward = _FORWARDS.get(f"{kind.__module__}.{kind.__name__}")
        if forward is None or "forward" in module.__dict__:
            continue
        # Other parameters mean a release of the host whose block may compute something else.
        if list(inspect.signature(forward).parameters)[1:] == list(inspect.signature(kind.forward).parameters)[1:]:
            module.forward, module._own_forward = partial(forward, module), partial(kind.forward, module)
            fused.append(name)
    return fused
