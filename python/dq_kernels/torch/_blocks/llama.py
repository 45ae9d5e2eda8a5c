"""Llama's block."""

from typing import Any

from torch import Tensor

from .._modules import project
from .parts import fused_layers


def _rms_norm(norm: Any) -> dict[str, Any]:
    return {"norm": "rms", "epsilon": norm.variance_epsilon, "norm_weight": norm.weight}


def block(
    block: Any,
    hidden_states: Tensor,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    cache: Any = None,
    use_cache: bool | None = False,
    position_embeddings: Any = None,
    **kwargs: Any,
) -> Tensor:
    from transformers.models.llama import modeling_llama as host

    attention, mlp = block.self_attn, block.mlp
    layers = None
    if mlp.config.hidden_act == "silu" and not block.training:
        projections = [attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj]
        layers = fused_layers(block, [*projections, mlp.gate_proj, mlp.up_proj, mlp.down_proj])
    if layers is None:
        arguments = (hidden_states, attention_mask, position_ids, cache, use_cache, position_embeddings)
        return block._own_forward(*arguments, **kwargs)

    projected = project(hidden_states, layers[:3], **_rms_norm(block.input_layernorm))
    queries, keys, values = [each.unflatten(-1, (-1, attention.head_dim)).transpose(1, 2) for each in projected]
    queries, keys = host.apply_rotary_pos_emb(queries, keys, *position_embeddings)
    options = {"position_ids": position_ids, "use_cache": use_cache, **kwargs}
    if cache is not None:
        keys, values = cache.update(keys, values, attention.layer_idx, kwargs=options)
    attend = host.ALL_ATTENTION_FUNCTIONS.get_interface(
        attention.config._attn_implementation, host.eager_attention_forward
    )
    mixed, _ = attend(
        attention, queries, keys, values, attention_mask, dropout=0.0, scaling=attention.scaling, **options
    )
    (x,) = project(mixed.reshape(*hidden_states.shape[:-1], -1), layers[3:4], residual=hidden_states)

    gate, wide = project(x, layers[4:6], activations="silu,none", **_rms_norm(block.post_attention_layernorm))
    return project(gate * wide, layers[6:], residual=x)[0]
