"""Runs peft's LoRA layers on the low-rank branch of the quantized layer that they wrap."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._library import DqError
from ._description import Description, Stored
from ._modules import Adapter, QLinear, project


def _is_plain(wrapper: Any, name: str) -> bool:
    """Whether the adapter is two factors and a scale, unlike DoRA or one with a bias."""
    return name not in getattr(wrapper, "lora_variant", ()) and wrapper.lora_B[name].bias is None


def is_hooked(module: Any) -> bool:
    """Whether something must see the module's own call, such as a recorder, or an offloader that brings its weights."""
    return bool(module._forward_hooks or module._forward_pre_hooks) or any(
        hasattr(module, name) for name in ("_hf_hook", "_diffusers_hook")
    )


def with_adapters(module: Any) -> tuple[QLinear, list[Adapter]] | None:
    """A linear module as one fused layer, or None if it must run by itself."""
    if isinstance(module, QLinear):
        return module, []
    if not getattr(module, "_is_on_branch", False) or not isinstance(module.base_layer, QLinear):
        return None
    if is_hooked(module.base_layer) or (module.disable_adapters and module.merged):
        return None
    adapters = []
    for name in [] if module.disable_adapters or module.merged else module.active_adapters:
        if name not in module.lora_A:
            continue
        down, up, dropout = module.lora_A[name], module.lora_B[name], module.lora_dropout[name]
        drops = dropout.training and not isinstance(dropout, torch.nn.Identity)
        if drops or not _is_plain(module, name) or is_hooked(down) or is_hooked(up):
            return None
        adapters.append((down.weight, up.weight, float(module.scaling[name])))
    return module.base_layer, adapters


def _forward(wrapper: Any, x: Tensor, *arguments: Any, **options: Any) -> Tensor:
    fused = None if arguments or options else with_adapters(wrapper)
    if fused is None:
        return type(wrapper).forward(wrapper, x, *arguments, **options)
    return project(x, [fused])[0]


def _folded(layer: Description, wrapper: Any, names: list[str], sign: float) -> Description:
    """The layer with these adapters appended to its branch. Its codes stay as they are."""
    downs = [wrapper.lora_A[name].weight for name in names]
    ups = [wrapper.lora_B[name].weight.float() * (sign * wrapper.scaling[name]) for name in names]
    if "down" in layer.tensors:
        downs.insert(0, layer.tensors["down"].values)
        ups.insert(0, layer.tensors["up"].values)
    down, up = (
        torch.cat([each.detach().cpu().float() for each in parts], axis) for axis, parts in enumerate([downs, ups])
    )
    factors = {"down": Stored("F32", down), "up": Stored("F32", up)}
    return Description({**layer.attributes, "rank": len(down)}, {**layer.tensors, **factors})


def _merge(wrapper: Any, safe_merge: bool = False, adapter_names: list[str] | None = None) -> None:
    wanted = wrapper.active_adapters if adapter_names is None else adapter_names
    names = [name for name in wanted if name in wrapper.lora_A and name not in wrapper.merged_adapters]
    if not all(_is_plain(wrapper, name) for name in names):
        raise DqError("DQ_UNSUPPORTED", "only a plain LoRA can be fused into a quantized layer; leave this one unfused")
    if not names:
        return
    base = wrapper.base_layer
    before = base._packing
    base.take(_folded(base.description(), wrapper, names, 1), base.codes.device)
    if not wrapper.merged:
        wrapper._unmerged = Description(before.attributes, before.tensors)
    wrapper.merged_adapters.extend(names)


def _unmerge(wrapper: Any) -> None:
    if not wrapper.merged:
        warnings.warn("no adapter is merged, so there is nothing to undo", stacklevel=2)
        return
    layer, earlier = wrapper.base_layer.description(), wrapper._unmerged
    if earlier is not None:
        layer = Description(earlier.attributes, {"codes": layer.tensors["codes"], **earlier.tensors})
    elif all(_is_plain(wrapper, name) for name in wrapper.merged_adapters):
        # They were merged before the layer was quantized, so they are in its codes.
        layer = _folded(layer, wrapper, wrapper.merged_adapters, -1)
    else:
        raise DqError("DQ_UNSUPPORTED", "only a plain LoRA can be taken out of a quantized layer")
    wrapper.base_layer.take(layer, wrapper.base_layer.codes.device)
    wrapper.merged_adapters.clear()
    wrapper._unmerged = None


def _adopt(parent: Any, name: str, child: object) -> None:
    kind = type(parent)
    if name != "base_layer" or not isinstance(child, QLinear):
        return
    if (kind.__module__, kind.__name__) == ("peft.tuners.lora.layer", "Linear"):
        parent._is_on_branch, parent._unmerged = True, None
        parent.merge, parent.unmerge = partial(_merge, parent), partial(_unmerge, parent)
        parent.__dict__.setdefault("forward", partial(_forward, parent))


def adopt_lora_layers() -> None:
    """peft has no way to register a kind of layer for all models, so this watches for its wrappers being made."""
    torch.nn.modules.module.register_module_module_registration_hook(_adopt)
