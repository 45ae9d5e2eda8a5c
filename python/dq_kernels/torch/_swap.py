import os
import re
import warnings
from collections import defaultdict

import torch

from .._layers import Checkpoint
from .._library import DqError
from ._modules import QEmbedding, QLinear, linear_features

# What tools put in front of a layer's name, as in lib/checkpoint/names.ts.
_WRAPPERS = re.compile(r"^((base_model|module|unet|diffusion_model|model|transformer)\.)+")
_EXPERT = re.compile(r"(.+)\.\d+\.(\w+)")


def _match_names(stored: list[str], modules: dict[str, torch.nn.Module]) -> dict[str, str]:
    """The module's name for each stored one."""
    by_bare_name = defaultdict(list)
    for name in modules:
        by_bare_name[_WRAPPERS.sub("", name)].append(name)
    found = {name: [name] if name in modules else by_bare_name[_WRAPPERS.sub("", name)] for name in stored}
    if unmatched := [name for name, candidates in found.items() if len(candidates) != 1]:
        raise DqError(
            "DQ_UNMATCHED_KEYS",
            f"{len(unmatched)} of the checkpoint's {len(stored)} layers match no module of the model, or several: "
            f"{unmatched[:5]}. Quantize the files that this model was loaded from",
        )
    return {name: candidates[0] for name, candidates in found.items()}


def _keeps_float(name: str, modules: dict[str, torch.nn.Module]) -> bool:
    """Whether it is a convolution or one of a stack of experts, whose float weight the model holds."""
    if isinstance(module := modules.get(name), torch.nn.modules.conv._ConvNd):
        return not module.weight.is_meta
    if (expert := _EXPERT.fullmatch(name)) is None or name in modules:
        return False
    stack = getattr(modules.get(expert[1]), expert[2], None)
    weight = getattr(stack, "weight", stack)
    return isinstance(weight, torch.Tensor) and weight.ndim == 3 and not weight.is_meta


def _replacement(module: torch.nn.Module, checkpoint: Checkpoint, name: str, device: object) -> QLinear:
    is_class_table = isinstance(module, torch.nn.Embedding) and name.endswith(".embedding_table")
    features = (module.num_embeddings, module.embedding_dim) if is_class_table else linear_features(module)
    if features is None:
        raise DqError("DQ_UNSUPPORTED", f"layer {name!r} is a {type(module).__name__} in the model, not a linear layer")
    weight = module.weight
    if device is None:
        device = "cpu" if weight.is_meta else weight.device
    new = QEmbedding(checkpoint, name, device, weight.dtype) if is_class_table else QLinear(checkpoint, name, device)
    if (new.in_features, new.out_features) != features:
        raise DqError(
            "DQ_SHAPE_MISMATCH",
            f"layer {name!r} maps {new.in_features} to {new.out_features} features, "
            f"and the model's maps {features[0]} to {features[1]}",
        )
    return new.train(module.training)


def swap_linears(
    model: torch.nn.Module, path: str | os.PathLike[str], *, device: str | torch.device | None = None
) -> list[str]:
    """Replaces the model's modules with the checkpoint's layers, and returns their names in the model.

    Each goes to `device`, or else where its float weight is. If any cannot be replaced, none is.
    """
    if not isinstance(model, torch.nn.Module):
        advice = "; of a pipeline, pass its transformer" if hasattr(model, "transformer") else ""
        raise DqError("DQ_INVALID_ARGUMENT", f"model must be a torch module, got {type(model).__name__}{advice}")
    checkpoint = Checkpoint(path)
    modules = {name: module for name, module in model.named_modules(remove_duplicate=False) if name}
    replacements = {}
    bare = {_WRAPPERS.sub("", name): module for name, module in modules.items()}
    left = {name for name in checkpoint.names if _keeps_float(_WRAPPERS.sub("", name), bare)}
    if left:
        warnings.warn(
            f"{len(left)} convolutions and stacked experts stay in float, such as {min(left)!r}", stacklevel=2
        )
    for stored, name in _match_names([name for name in checkpoint.names if name not in left], modules).items():
        if isinstance(modules.get(name.rpartition(".")[0], model), torch.nn.MultiheadAttention):
            raise DqError("DQ_UNSUPPORTED", f"MultiheadAttention reads the weight of {name!r} itself; --exclude it")
        replacements[name] = _replacement(modules[name], checkpoint, stored, device)
    for name, replacement in replacements.items():
        parent, _, child = name.rpartition(".")
        setattr(model.get_submodule(parent), child, replacement)
    return list(replacements)
