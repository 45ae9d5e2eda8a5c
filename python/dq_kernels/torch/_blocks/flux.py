"""FLUX.1's two blocks."""

from typing import Any

import torch
from torch import Tensor

from .._modules import project
from .parts import attend, fused_layers, is_usual, layer_norm

Pair = tuple[Tensor, Tensor]


def _modulation(norm: Any, time: Tensor, count: int) -> tuple[Tensor, ...]:
    terms: Tensor = norm.linear(norm.silu(time))
    return terms[:, None].chunk(count, -1)


def _angles(rotary: Pair | None) -> Pair | None:
    return None if rotary is None else (rotary[0][:, ::2], rotary[1][:, ::2])


def _bounded(x: Tensor) -> Tensor:
    largest = torch.finfo(torch.float16).max
    return x.clip(-largest, largest) if x.dtype == torch.float16 else x


def double_block(
    block: Any,
    hidden_states: Tensor,
    encoder_hidden_states: Tensor,
    temb: Tensor,
    image_rotary_emb: Pair | None = None,
    joint_attention_kwargs: dict[str, Any] | None = None,
) -> Pair:
    attention = block.attn
    layers = None
    if not joint_attention_kwargs and is_usual(attention, "FluxAttnProcessor"):
        of_text = [attention.add_q_proj, attention.add_k_proj, attention.add_v_proj, attention.to_add_out]
        of_image = [attention.to_q, attention.to_k, attention.to_v, attention.to_out[0]]
        for own, mlp in ((of_text, block.ff_context), (of_image, block.ff)):
            own.extend([mlp.net[0].proj, mlp.net[2]])
        layers = fused_layers(block, of_text + of_image)
    if layers is None:
        arguments = (hidden_states, encoder_hidden_states, temb, image_rotary_emb, joint_attention_kwargs)
        return block._own_forward(*arguments)

    streams = [
        (encoder_hidden_states, layers[:6], block.norm1_context, attention.norm_added_q, attention.norm_added_k),
        (hidden_states, layers[6:], block.norm1, attention.norm_q, attention.norm_k),
    ]
    terms, heads = [], []
    for x, own, norm, query_norm, key_norm in streams:
        shift, scale, *rest = _modulation(norm, temb, 6)
        projected = project(x, own[:3], **layer_norm(norm.norm, scale, shift))
        queries, keys, values = [each.unflatten(-1, (-1, attention.head_dim)) for each in projected]
        heads.append([query_norm(queries), key_norm(keys), values])
        terms.append(rest)
    joint = attend(attention, [torch.cat([heads[0][n], heads[1][n]], 1) for n in range(3)], _angles(image_rotary_emb))
    mixed = joint.split([encoder_hidden_states.shape[1], hidden_states.shape[1]], 1)
    results = []
    for index, norm in enumerate([block.norm2_context, block.norm2]):
        x, own = streams[index][:2]
        gate, shift, scale, mlp_gate = terms[index]
        (x,) = project(mixed[index], own[3:4], gate=gate, residual=x)
        (wide,) = project(x, own[4:5], activations="gelu-tanh", **layer_norm(norm, scale, shift))
        results.append(project(wide, own[5:], gate=mlp_gate, residual=x)[0])
    return _bounded(results[0]), results[1]


def single_block(
    block: Any,
    hidden_states: Tensor,
    encoder_hidden_states: Tensor,
    temb: Tensor,
    image_rotary_emb: Pair | None = None,
    joint_attention_kwargs: dict[str, Any] | None = None,
) -> Pair:
    attention = block.attn
    layers = None
    if not joint_attention_kwargs and is_usual(attention, "FluxAttnProcessor"):
        layers = fused_layers(block, [attention.to_q, attention.to_k, attention.to_v, block.proj_mlp, block.proj_out])
    if layers is None:
        arguments = (hidden_states, encoder_hidden_states, temb, image_rotary_emb, joint_attention_kwargs)
        return block._own_forward(*arguments)

    x = torch.cat([encoder_hidden_states, hidden_states], 1)
    shift, scale, gate = _modulation(block.norm, temb, 3)
    norm = layer_norm(block.norm.norm, scale, shift)
    *projected, wide = project(x, layers[:4], activations="none,none,none,gelu-tanh", **norm)
    heads = [each.unflatten(-1, (-1, attention.head_dim)) for each in projected]
    mixed = attend(attention, heads, _angles(image_rotary_emb), (attention.norm_q, attention.norm_k))
    x = _bounded(project(torch.cat([mixed.to(wide.dtype), wide], 2), layers[4:], gate=gate, residual=x)[0])
    text_tokens = encoder_hidden_states.shape[1]
    return x[:, :text_tokens], x[:, text_tokens:]
