"""Puts the layers of a checkpoint into a model."""

import json
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch

from .._layers import Checkpoint
from .._library import DqError
from ._description import Reader
from ._modules import stand_in_for
from ._quantized import Quantized
from ._replace import Replacements, plain_name

# What tools put in front of a layer's name, as in lib/checkpoint/names.ts.
_WRAPPERS = re.compile(r"^((base_model|module|unet|diffusion_model|model|transformer)\.)+")
_EXPERT = re.compile(r"(.+)\.\d+\.(\w+)")


def _find_names(stored: Iterable[str], own: Iterable[str]) -> dict[str, str]:
    """The model's name for each stored one that has exactly one."""
    names = set(own)
    by_bare_name = defaultdict(list)
    for name in names:
        by_bare_name[_WRAPPERS.sub("", name)].append(name)
    found = {name: [name] if name in names else by_bare_name[_WRAPPERS.sub("", name)] for name in stored}
    return {name: candidates[0] for name, candidates in found.items() if len(candidates) == 1}


def _keeps_float(name: str, modules: dict[str, torch.nn.Module]) -> bool:
    """Whether it is a convolution without a stand-in or one of a stack of experts, whose weight the model holds."""
    if isinstance(module := modules.get(name), torch.nn.modules.conv._ConvNd):
        return stand_in_for(name, module) is None and not module.weight.is_meta
    if (expert := _EXPERT.fullmatch(name)) is None or name in modules:
        return False
    stack = getattr(modules.get(expert[1]), expert[2], None)
    weight = getattr(stack, "weight", stack)
    return isinstance(weight, torch.Tensor) and weight.ndim == 3 and not weight.is_meta


def _is_source(module: Any, samples: object) -> bool:
    """Whether the weight has the samples' values, as far as its dtype can hold them."""
    if isinstance(module, Quantized) or module.weight.is_meta or not isinstance(samples, list) or len(samples) < 2:
        return True
    values = module.weight.detach().reshape(-1)
    own = values[[index * (len(values) - 1) // (len(samples) - 1) for index in range(len(samples))]].cpu()
    return torch.equal(own, torch.tensor(samples, dtype=torch.float32, device="cpu").to(own.dtype))


def _changed_tensors(model: torch.nn.Module, reader: Reader) -> list[tuple[str, torch.Tensor, torch.Tensor]]:
    """The model's tensors that the file has other values for. AWQ, for one, moves its scales into the norms."""
    own = {plain_name(name): tensor for name, tensor in (*model.named_parameters(), *model.named_buffers())}
    changed = []
    for stored, name in _find_names(filter(reader.has_dtype_of_torch, reader.other_tensors), own).items():
        tensor = own[name]
        if tensor.is_meta or not tensor.is_floating_point():
            continue
        values = reader.tensor(stored).values
        if values.shape != tensor.shape:
            raise DqError(
                "DQ_SHAPE_MISMATCH",
                f"tensor {stored!r} has shape {list(values.shape)}, and the model's {list(tensor.shape)}",
            )
        if not torch.equal(values.to(tensor.dtype), tensor.detach().cpu()):
            changed.append((name, tensor, values))
    return changed


def _swap(model: torch.nn.Module, reader: Reader, device: torch.device | None) -> list[str]:
    replacements = Replacements(model)
    modules = replacements.modules
    bare = {_WRAPPERS.sub("", name): module for name, module in modules.items()}
    left = {name for name in reader.layers if _keeps_float(_WRAPPERS.sub("", name), bare)}
    wanted = [name for name in reader.layers if name not in left]
    names = _find_names(wanted, modules)
    if unmatched := [name for name in wanted if name not in names]:
        raise DqError(
            "DQ_UNMATCHED_KEYS",
            f"{len(unmatched)} of the checkpoint's {len(wanted)} layers match no module of the model, or several: "
            f"{unmatched[:5]}. Quantize the files that this model was loaded from",
        )
    for stored, name in names.items():
        if replacements.is_read_by_parent(name):
            raise DqError("DQ_UNSUPPORTED", f"MultiheadAttention reads the weight of {name!r} itself; --exclude it")
        # A file holds a tied weight once, as the embeddings.
        sharers = replacements.sharers_of(name) if isinstance(modules[name], torch.nn.Embedding) else []
        tied = [other for other in sharers if other not in names.values() and replacements.can_tie(name, other)]
        replacements.add(name, reader.layer(stored), device, tied)
    try:
        samples = json.loads(reader.metadata.get("dq.source", "{}"))
        foreign = [name for stored, name in names.items() if not _is_source(modules[name], samples.get(stored))]
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise DqError("DQ_CORRUPT_FILE", "the checkpoint's samples of its source are damaged") from None
    changed = _changed_tensors(model, reader)

    if left:
        warnings.warn(
            f"{len(left)} convolutions and stacked experts stay in float, such as {min(left)!r}", stacklevel=3
        )
    if foreign:
        warnings.warn(
            f"{len(foreign)} of the model's weights, such as {foreign[0]!r}, are not the file's source. "
            "A LoRA that was fused into them is lost; load it after the swap, or use quantize_",
            stacklevel=3,
        )
    if changed:
        warnings.warn(
            f"{len(changed)} other tensors, such as {changed[0][0]!r}, differ from the file's and take its values",
            stacklevel=3,
        )
    for _, tensor, values in changed:
        tensor.data = values.to(tensor.device, tensor.dtype)
    replacements.apply()
    return list(replacements.made)


def swap_layers(model: torch.nn.Module, path: str | os.PathLike[str], device: str | torch.device | None) -> list[str]:
    if device is not None and not re.fullmatch(r"cpu|cuda(:\d{1,6})?", str(device)):
        raise DqError("DQ_INVALID_ARGUMENT", f'device must be "cpu", "cuda" or such as "cuda:1", got {device!r}')
    # The library checks the header, and says what is wrong with it.
    Checkpoint(path)
    with open(path, "rb") as file:

        def read(start: int, into: memoryview) -> None:
            file.seek(start)
            if file.readinto(into) != len(into):
                raise DqError("DQ_TRUNCATED_FILE", f"{os.fspath(path)!r} was cut short while it was being read")

        reader = Reader(read, os.fstat(file.fileno()).st_size, repr(os.fspath(path)))
        return _swap(model, reader, None if device is None else torch.device(device))
