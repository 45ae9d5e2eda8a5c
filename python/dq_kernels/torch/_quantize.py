"""Quantizes a model in memory."""

import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch

from .._library import DqError
from ._description import DTYPE_NAMES, Description
from ._modules import linear_features, stand_in_for, window_of
from ._node import run_quantizer
from ._quantized import Quantized
from ._replace import Replacements, plain_name

_ADAPTER = re.compile(r"(^|\.)(lora|lokr|hada)_")


def _weights_of(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    """As a checkpoint of it would hold them: without adapters, and a tied weight under its first name alone."""
    tensors: dict[str, torch.Tensor] = {}
    seen = set()
    for name, tensor in model.state_dict(keep_vars=True).items():
        if not isinstance(tensor, torch.Tensor) or _ADAPTER.search(name) or id(tensor) in seen:
            continue
        if tensor.is_meta:
            raise DqError("DQ_INVALID_ARGUMENT", f"{name!r} is on the meta device; quantize before you offload")
        if tensor.dtype not in DTYPE_NAMES or type(tensor) not in (torch.Tensor, torch.nn.Parameter):
            raise DqError(
                "DQ_UNSUPPORTED", f"{name!r} is a {type(tensor).__name__} of {tensor.dtype}; start from floats"
            )
        seen.add(id(tensor))
        tensors[plain_name(name)] = tensor.detach()
    return tensors


def _config_of(model: Any) -> tuple[str | None, str | None]:
    """The text of its config.json, and the folder with its tokenizer or scheduler."""
    owner: Any = model if hasattr(model, "to_json_string") else getattr(model, "config", None)
    if not hasattr(owner, "to_json_string"):
        return None, None
    config = json.loads(owner.to_json_string())
    config.pop("quantization_config", None)
    if owner is not model:
        config["architectures"] = [type(model).__name__]
    source = str(getattr(model.config, "_name_or_path", None) or "")
    return json.dumps(config), source if source and Path(source).is_dir() else None


def _in_camel_case(options: dict[str, Any]) -> dict[str, Any]:
    return {
        re.sub(r"_([a-z])", lambda match: match[1].upper(), name): os.fspath(value)
        if isinstance(value, os.PathLike)
        else value
        for name, value in options.items()
        if value is not None
    }


def quantize_layers(model: torch.nn.Module, options: dict[str, Any]) -> list[str]:
    if any(isinstance(module, Quantized) for module in model.modules()):
        raise DqError("DQ_INVALID_ARGUMENT", "the model is quantized already; start from the float one")
    if any(hasattr(module, "_hf_hook") or hasattr(module, "_diffusers_hook") for module in model.modules()):
        raise DqError(
            "DQ_INVALID_ARGUMENT", "the model has hooks of accelerate or diffusers; quantize before you add them"
        )
    replacements = Replacements(model)
    modules = replacements.modules
    left = []

    def can_replace(name: str) -> bool:
        module = modules.get(name)
        if module is None or stand_in_for(name, module) is None or replacements.is_read_by_parent(name):
            return False
        has_own_forward = isinstance(module, torch.nn.Linear) and type(module).forward is not torch.nn.Linear.forward
        return not has_own_forward and all(replacements.can_tie(name, other) for other in replacements.sharers_of(name))

    def take(name: str, description: Description) -> None:
        if can_replace(name):
            replacements.add(name, description, None, replacements.sharers_of(name))
        else:
            left.append(name)

    tensors = _weights_of(model)
    config, folder = _config_of(model)
    linears = [name for name, module in modules.items() if linear_features(module) and f"{name}.weight" in tensors]
    job = {
        "options": _in_camel_case(options),
        "config": config,
        "folder": folder,
        "linears": [name for name in linears if can_replace(name)],
        "forms": {
            **{name: {"transposed": not isinstance(modules[name], torch.nn.Linear)} for name in linears},
            **{name: {"window": window} for name, module in modules.items() if (window := window_of(module))},
        },
    }
    report = run_quantizer(job, tensors, take)
    if not replacements.made:
        raise DqError("DQ_NO_LAYERS", f"none of the chosen layers can be replaced, such as {left[0]!r}")
    if left:
        report["warnings"].append(f"{len(left)} layers have no quantized module and stay in float, such as {left[0]!r}")
    for warning in report["warnings"]:
        warnings.warn(warning, stacklevel=3)
    replacements.apply()
    return list(replacements.made)
