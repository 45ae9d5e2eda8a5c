"""Registers the quantizer with transformers and diffusers, where they are installed."""

import importlib
from contextlib import suppress
from types import ModuleType
from typing import Any

from . import steps
from .config import HOSTS, DqConfig

__all__ = ["DqConfig", "host_of", "steps"]

_MODULES: dict[str, ModuleType] = {}
for _name in HOSTS:
    # A release that is too old takes no quantizers. Its models still run, and their state dicts carry the notices.
    with suppress(ImportError):
        _MODULES[_name] = importlib.import_module(f"{__name__}.for_{_name}")


def host_of(model: Any) -> ModuleType | None:
    """The module for the library whose `save_pretrained` the model has."""
    owner = getattr(getattr(type(model), "save_pretrained", None), "__module__", "")
    packages = [kind.__module__.partition(".")[0] for kind in type(model).__mro__] if owner else []
    return None if "peft" in packages else next((_MODULES[name] for name in packages if name in _MODULES), None)
