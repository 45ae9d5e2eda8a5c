"""What a quantizer does while a model is loaded and saved, in either library."""

import copy
import re
from typing import Any

import torch

from ..._library import DqError
from .._attention import attentions_of, use_integer_attention
from .._blocks import fuse_blocks
from .._quantize import quantize_layers
from .._quantized import Quantized, notice
from .._replace import Replacements, plain_name
from .config import DqConfig


def _quantized_modules(model: torch.nn.Module) -> dict[str, Quantized]:
    modules = model.named_modules(remove_duplicate=False)
    return {name: module for name, module in modules if isinstance(module, Quantized)}


def describe_model(model: torch.nn.Module, config: DqConfig) -> DqConfig:
    """A copy of the config that lists the model's layers."""
    own = copy.copy(config)
    own.layers, own.tied = [], {}
    owners: dict[int, str] = {}
    for path, module in _quantized_modules(model).items():
        name = plain_name(path)
        owner = owners.setdefault(id(module._packing), name)
        if owner == name:
            own.layers.append(name)
        else:
            own.tied[name] = owner
    return own


def _speed_up(model: torch.nn.Module, config: DqConfig) -> None:
    if config.integer_attention:
        use_integer_attention(model)
    if config.fuse:
        fuse_blocks(model)


def quantize(model: torch.nn.Module, config: DqConfig) -> list[str]:
    if config.integer_attention:
        attentions_of(model)
    names = quantize_layers(model, config.options)
    _speed_up(model, config)
    return names


def make_room(model: torch.nn.Module, config: DqConfig) -> None:
    """Puts empty modules where the saved layers will go."""
    replacements = Replacements(model)
    missing = [name for name in (*config.layers, *config.tied) if name not in replacements.modules]
    if missing or not set(config.tied.values()) <= set(config.layers):
        raise DqError(
            "DQ_UNMATCHED_KEYS",
            f"the model lacks the saved layers {missing[:5]}; load it with the class that it was saved from",
        )
    for name in config.layers:
        replacements.add_empty(name)
    for name in config.tied:
        replacements.add_empty(name)._parameters["codes"] = None
    replacements.apply()
    _speed_up(model, config)


def notices_of(config: DqConfig) -> list[str]:
    return [f"{name}.weight" for name in config.layers]


def finish_loading(model: torch.nn.Module, config: DqConfig) -> None:
    modules = _quantized_modules(model)
    if missing := [name for name in config.layers if modules[name]._packing is None]:
        raise DqError("DQ_UNMATCHED_KEYS", f"the files lack the codes of {len(missing)} layers, such as {missing[0]!r}")
    for name, owner in config.tied.items():
        modules[name].tie_to(modules[owner])


def check_savable(model: Any, config: DqConfig) -> None:
    modules = _quantized_modules(model)
    if wrapped := [name for name in modules if name != plain_name(name)]:
        raise DqError(
            "DQ_UNSUPPORTED",
            f"an adapter wraps {plain_name(wrapped[0])!r}; unload it first, and to keep it, fuse it before that",
        )
    if empty := [name for name, module in modules.items() if not module._is_loaded()]:
        raise DqError("DQ_UNSUPPORTED", f"the codes of {empty[0]!r} are not in memory, so the model cannot be saved")
    if set(modules) != {*config.layers, *config.tied}:
        raise DqError("DQ_UNSUPPORTED", "the model's quantized layers are no longer those that its config lists")


def for_saving(state: dict[str, torch.Tensor], config: DqConfig) -> dict[str, torch.Tensor]:
    """Tied layers are saved once, and each of the others gets its notice."""
    saved = {key: value for key, value in state.items() if re.sub(r"\.(codes|weight)$", "", key) not in config.tied}
    return saved | {name: notice() for name in notices_of(config)}


def only_device(device_map: Any) -> Any:
    """Where a model goes once it is quantized. Its floats stay on the CPU, so the device needs no room for them."""
    if device_map is None:
        return None
    devices = set(device_map.values()) if isinstance(device_map, dict) else {device_map}
    is_chosen_later = bool(devices & {"auto", "balanced", "balanced_low_0", "sequential"})
    if is_chosen_later and torch.cuda.device_count() <= 1:
        return "cuda" if torch.cuda.is_available() else "cpu"
    if len(devices) > 1 or is_chosen_later or "disk" in devices:
        raise DqError(
            "DQ_UNSUPPORTED", "a model is quantized for one device; save it, and load that with this device_map"
        )
    return devices.pop()
