"""Wan's block, for text to video."""

from typing import Any

import torch
from torch import Tensor

from .._modules import project
from .parts import attend, fused_layers, is_usual, layer_norm


def _heads(attention: Any, queries: Tensor, keys: Tensor, values: Tensor) -> list[Tensor]:
    return [
        each.unflatten(2, (attention.heads, -1)) for each in (attention.norm_q(queries), attention.norm_k(keys), values)
    ]


def block(block: Any, hidden_states: Tensor, encoder_hidden_states: Tensor, temb: Tensor, rotary_emb: Any) -> Tensor:
    own, cross = block.attn1, block.attn2
    layers = None
    if is_usual(own, "WanAttnProcessor") and is_usual(cross, "WanAttnProcessor") and cross.add_k_proj is None:
        projections = [each for part in (own, cross) for each in (part.to_q, part.to_k, part.to_v, part.to_out[0])]
        layers = fused_layers(block, [*projections, block.ffn.net[0].proj, block.ffn.net[2]])
    if layers is None:
        return block._own_forward(hidden_states, encoder_hidden_states, temb, rotary_emb)

    # Wan 2.2 modulates each token by itself.
    terms = block.scale_shift_table + (temb if temb.ndim == 4 else temb[:, None]).float()
    shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = terms.unbind(2)
    cosines, sines = rotary_emb
    heads = _heads(own, *project(hidden_states, layers[:3], **layer_norm(block.norm1, scale, shift)))
    mixed = attend(own, heads, (cosines[0, :, 0, ::2], sines[0, :, 0, 1::2]))
    (x,) = project(mixed, layers[3:4], gate=gate, residual=hidden_states)

    norm = {} if isinstance(block.norm2, torch.nn.Identity) else layer_norm(block.norm2)
    heads = _heads(cross, *project(x, layers[4:5], **norm), *project(encoder_hidden_states, layers[5:7]))
    (x,) = project(attend(cross, heads), layers[7:8], residual=x)

    (wide,) = project(x, layers[8:9], activations="gelu-tanh", **layer_norm(block.norm3, mlp_scale, mlp_shift))
    return project(wide, layers[9:], gate=mlp_gate, residual=x)[0]
