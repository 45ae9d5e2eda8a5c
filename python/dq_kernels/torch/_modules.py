"""Which modules are linear layers, and the modules that take their place."""

from collections.abc import Callable
from typing import Any

import torch

from .._layers import Checkpoint, Layer
from .._library import DqError


def linear_features(module: torch.nn.Module) -> tuple[int, int] | None:
    """The inputs and outputs of a linear layer."""
    if isinstance(module, torch.nn.Linear):
        return module.in_features, module.out_features
    # GPT-2's, whose weight is transposed. By name, so that transformers need not be installed.
    if type(module).__name__ == "Conv1D" and hasattr(module, "nf"):
        return module.weight.shape[0], module.weight.shape[1]
    return None


class _WithoutGradient(torch.autograd.Function):
    """Fails in the backward pass, where a detached result would give wrong gradients in silence."""

    @staticmethod
    def forward(context: Any, layer: Layer, x: torch.Tensor) -> torch.Tensor:
        return layer(x)

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> None:
        raise DqError("DQ_UNSUPPORTED", "a quantized layer has no backward pass")


class QLinear(torch.nn.Module):
    def __init__(self, checkpoint: Checkpoint, name: str, device: object) -> None:
        super().__init__()
        self._checkpoint = checkpoint
        self._name = name
        self.layer = checkpoint.load(name, device)
        self.in_features = self.layer.in_features
        self.out_features = self.layer.out_features

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return _WithoutGradient.apply(self.layer, x)
        return self.layer(x)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, device={self.layer.device}"

    def _apply(self, convert: Callable[[torch.Tensor], torch.Tensor], *arguments: Any, **options: Any) -> "QLinear":
        # to(), cuda() and cpu() all come here. The packed layout differs by device, so the layer is read again.
        device = str(convert(torch.empty(0, device=self.layer.device)).device)
        if device not in (self.layer.device, "meta"):
            self.layer = self._checkpoint.load(self._name, device)
        return self


class QEmbedding(QLinear):
    """A DiT's class table, which is stored as a layer whose input is a one-hot label."""

    def __init__(self, checkpoint: Checkpoint, name: str, device: object, dtype: torch.dtype) -> None:
        super().__init__(checkpoint, name, device)
        self.dtype = dtype

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.layer(torch.nn.functional.one_hot(x.long(), self.in_features).to(self.dtype))

    def _apply(self, convert: Callable[[torch.Tensor], torch.Tensor], *arguments: Any, **options: Any) -> QLinear:
        self.dtype = convert(torch.empty(0, dtype=self.dtype)).dtype
        return super()._apply(convert)
