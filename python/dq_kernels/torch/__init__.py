"""Quantizes PyTorch models. Importing it also teaches transformers and diffusers to load what it saves."""

import os
from typing import Any

import torch

from ._attention import use_integer_attention
from ._blocks import fuse_blocks
from ._hosts import DqConfig, attach, steps
from ._lora import adopt_lora_layers
from ._record import record_inputs
from ._replace import check_model, pack_for
from ._swap import swap_layers

__all__ = ["DqConfig", "fuse_blocks", "pack_for", "quantize_", "record_inputs", "swap_linears", "use_integer_attention"]

adopt_lora_layers()


def quantize_(model: torch.nn.Module, **options: Any) -> list[str]:
    """Quantizes the model in place, and returns the names of the modules that it replaced. If it fails, none is."""
    check_model(model)
    config = DqConfig(**options)
    names = steps.quantize(model, config)
    attach(model, config)
    return names


def swap_linears(
    model: torch.nn.Module, path: str | os.PathLike[str], *, device: str | torch.device | None = None
) -> list[str]:
    """Replaces the model's modules with the checkpoint's layers, and returns their names in the model.

    Each goes to `device`, or else where its float weight is. If any cannot be replaced, none is.
    """
    check_model(model)
    names = swap_layers(model, path, device)
    attach(model, DqConfig(fuse=False))
    return names
