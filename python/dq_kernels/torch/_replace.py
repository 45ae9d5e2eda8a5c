"""Finds a model's modules by the names of their weights, and puts quantized ones in their place."""

import re
from collections import defaultdict
from typing import Any

import torch

from .._library import DqError
from ._description import Description
from ._modules import stand_in_for
from ._quantized import Quantized


def check_model(model: object) -> None:
    if not isinstance(model, torch.nn.Module):
        advice = "; of a pipeline, pass its transformer" if hasattr(model, "transformer") else ""
        raise DqError("DQ_INVALID_ARGUMENT", f"model must be a torch module, got {type(model).__name__}{advice}")


def plain_name(path: str) -> str:
    """A module's name as it was before peft wrapped it."""
    return re.sub(r"\.base_layer(?=\.|$)", "", path)


class Replacements:
    """Gathers the new modules, so that a failure leaves the model as it was."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._paths: dict[str, str] = {}
        self.modules: dict[str, Any] = {}
        # A wrapped layer comes after its wrapper, and takes its name.
        for path, module in model.named_modules(remove_duplicate=False):
            if path:
                self._paths[plain_name(path)], self.modules[plain_name(path)] = path, module
        self._sharers = defaultdict(list)
        for name, module in self.modules.items():
            if (weight := module._parameters.get("weight")) is not None:
                self._sharers[id(weight)].append(name)
        self.made: dict[str, Quantized] = {}

    def sharers_of(self, name: str) -> list[str]:
        """The other modules that have the same weight, such as a language model's head and its embeddings."""
        weight = self.modules[name]._parameters.get("weight")
        return [other for other in self._sharers.get(id(weight), ()) if other != name]

    def is_read_by_parent(self, name: str) -> bool:
        return isinstance(self.modules.get(name.rpartition(".")[0], self._model), torch.nn.MultiheadAttention)

    def add_empty(self, name: str) -> Quantized:
        module = self.modules.get(name)
        new = None if module is None else stand_in_for(name, module)
        if new is None:
            raise DqError(
                "DQ_UNSUPPORTED", f"layer {name!r} is a {type(module).__name__} in the model, not a linear layer"
            )
        self.made[name] = new
        return new

    def add(self, name: str, description: Description, device: torch.device | None, tied: list[str]) -> None:
        """Without a device it goes where the float weight is. The modules in `tied` then share its codes."""
        new = self.add_empty(name)
        weight = self.modules[name].weight
        new.take(description, device or (torch.device("cpu") if weight.is_meta else weight.device), f"layer {name!r}")
        for other in tied:
            self.add_empty(other).tie_to(new)

    def can_tie(self, name: str, other: str) -> bool:
        """A layer holds its bias, so two can be one only if they have none or the same."""
        first, second = self.modules[name], self.modules[other]
        has_same_bias = getattr(first, "bias", None) is getattr(second, "bias", None)
        return has_same_bias and stand_in_for(other, second) is not None

    def apply(self) -> None:
        for name, new in self.made.items():
            parent, _, child = self._paths[name].rpartition(".")
            setattr(self._model.get_submodule(parent), child, new)
        for prefix, module in self._model.named_modules():
            self._forget_ties(f"{prefix}." if prefix else "", module)

    def _forget_ties(self, prefix: str, module: Any) -> None:
        """transformers would tie these weights again, by writing to them."""
        for attribute in ("_tied_weights_keys", "all_tied_weights_keys"):
            ties = getattr(module, attribute, None) if hasattr(type(module), "tie_weights") else None
            if isinstance(ties, dict):
                own = {name.removeprefix(prefix) + ".weight" for name in self.made if name.startswith(prefix)}
                setattr(module, attribute, {key: source for key, source in ties.items() if not own & {key, source}})


def pack_for(model: torch.nn.Module, device: str | torch.device) -> None:
    """Packs the layers for the device that they will run on, and leaves them where they are. It is for offloading."""
    for module in model.modules():
        if isinstance(module, Quantized):
            module.pack_for(torch.device(device))
