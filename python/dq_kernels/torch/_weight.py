"""The `weight` and `bias` that host code reads from a quantized module."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from .._library import DqError


def read_only() -> DqError:
    return DqError(
        "DQ_UNSUPPORTED", "a quantized layer's weights cannot be written; change the model before quantizing"
    )


class LazyWeight(torch.Tensor):
    """It has a shape, a dtype and a device at no cost, and is computed whenever an operation needs its values."""

    compute: Callable[[], torch.Tensor]
    # transformers must not fill it with random numbers.
    _is_hf_initialized = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, compute: Callable[[], torch.Tensor], like: torch.Tensor, device: torch.device) -> "LazyWeight":
        with torch.inference_mode(False):
            weight = torch.Tensor._make_wrapper_subclass(
                cls, like.shape, like.stride(), like.storage_offset(), dtype=like.dtype, device=device
            )
        weight.compute = compute
        return weight

    def __setattr__(self, name: str, value: object) -> None:
        if name == "data":
            raise read_only()
        super().__setattr__(name, value)

    def __repr__(self, *, tensor_contents: object = None) -> str:
        return f"LazyWeight(shape={list(self.shape)}, dtype={self.dtype}, device={self.device})"

    def numpy(self, *, force: bool = False) -> Any:
        return self.compute().numpy(force=force)

    def tolist(self) -> Any:
        return self.compute().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for index, parameter in enumerate(operation._schema.arguments):
            value = args[index] if index < len(args) else kwargs.get(parameter.name)
            is_written = parameter.alias_info is not None and parameter.alias_info.is_write
            if is_written and any(isinstance(each, cls) for each in tree_leaves(value)):
                raise read_only()

        def run(convert: Callable[["LazyWeight"], torch.Tensor]) -> Any:
            positional, named = tree_map_only(cls, convert, (args, kwargs))
            return operation(*positional, **named)

        def computed() -> Any:
            return run(lambda weight: weight.compute())

        if not operation.is_view:
            return computed()
        # A view stays lazy, so that a write through it is refused too.
        outline = run(
            lambda weight: torch.empty_strided(weight.shape, weight.stride(), dtype=weight.dtype, device="meta")
        )
        if isinstance(outline, torch.Tensor):
            return cls(computed, outline, args[0].device)

        def computed_piece(index: int) -> torch.Tensor:
            return computed()[index]

        return [cls(partial(computed_piece, index), each, args[0].device) for index, each in enumerate(outline)]
