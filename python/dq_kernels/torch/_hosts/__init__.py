"""Registers the quantizer with transformers and diffusers, where they are installed."""

import importlib
from contextlib import suppress
from types import ModuleType
from typing import Any

from . import steps
from .config import HOSTS, DqConfig

__all__ = ["DqConfig", "attach", "steps"]

_MODULES: dict[str, ModuleType] = {}
for _name in HOSTS:
    # A release that is too old takes no quantizers. Its models still run, and their state dicts carry the notices.
    with suppress(ImportError):
        _MODULES[_name] = importlib.import_module(f"{__name__}.for_{_name}")


def attach(model: Any, config: DqConfig) -> None:
    """Makes `save_pretrained` write a folder that loads again, also for a model that lies inside peft's or a user's."""
    host = next((each for each in _MODULES.values() if each.owns(model)), None)
    if host is None:
        for child in model.children():
            attach(child, config)
    elif steps.describe_model(model, config).layers:
        host.attach(model, config)
