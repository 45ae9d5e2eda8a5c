"""The modules that take the place of linear layers, convolutions and embeddings."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._library import DqError, raise_status, run_linear
from . import _calls
from ._calls import FLOAT_CODES
from ._description import Description
from ._ops import autocast_dtype, is_untraced, ops
from ._quantized import Quantized

# A LoRA's down and up factors, and its scale.
Adapter = tuple[Tensor, Tensor, float]
_WINDOW = ("kernelHeight", "kernelWidth", "strideY", "strideX", "dilationY", "dilationX")
_PADDING = ("padTop", "padLeft", "padBottom", "padRight")


def linear_features(module: Any) -> tuple[int, int] | None:
    """The inputs and outputs of a linear layer."""
    if isinstance(module, torch.nn.Linear):
        return module.in_features, module.out_features
    # GPT-2's, whose weight is transposed. By name, so that transformers need not be installed.
    if type(module).__name__ == "Conv1D" and hasattr(module, "nf"):
        return module.weight.shape[0], module.weight.shape[1]
    return None


def window_of(module: Any) -> dict[str, int] | None:
    """As a layer's attributes, or None unless it is a convolution that the kernels can run."""
    if not isinstance(module, torch.nn.Conv2d) or module.groups != 1 or module.padding_mode != "zeros":
        return None
    left, right, top, bottom = module._reversed_padding_repeated_twice
    numbers = (*module.kernel_size, *module.stride, *module.dilation, top, left, bottom, right)
    return dict(zip(_WINDOW + _PADDING, numbers, strict=True))


def project(x: Tensor, layers: Sequence[tuple[Quantized, Sequence[Adapter]]], **options: Any) -> list[Tensor]:
    """Runs layers with their adapters on one coding of x. The options are those of the operation `linear`."""
    adapters = [(*adapter, owner) for owner, (_, own) in enumerate(layers) for adapter in own]
    # An adapter or a norm may want a gradient where x does not.
    is_direct = is_untraced(x) and not torch.is_grad_enabled()
    residual = options.get("residual")
    outputs: list[Tensor] = (_calls.linear if is_direct else ops.linear)(
        x,
        [layer.codes for layer, _ in layers],
        [layer.key for layer, _ in layers],
        [layer._rows for layer, _ in layers],
        [adapter[0] for adapter in adapters],
        [adapter[1] for adapter in adapters],
        [adapter[2] for adapter in adapters],
        [adapter[3] for adapter in adapters],
        dtype=autocast_dtype(x) if residual is None else residual.dtype,
        **options,
    )
    return outputs


class QLinear(Quantized, torch.nn.Linear):
    def __init__(self, original: Any) -> None:
        self.in_features, self.out_features = linear_features(original) or (0, 0)
        super().__init__(original, self.out_features, self.in_features)

    def forward(self, input: Tensor) -> Tensor:
        # The plain call on the CPU is spelled out, since at one token each line of Python shows in the time.
        if is_untraced(input) and input.is_cpu and not torch._C._is_any_autocast_enabled():
            codes, packing, dtype = self._parameters["codes"], self._packing, FLOAT_CODES.get(input.dtype)
            shape = [*input.shape]
            is_plain = dtype is not None and shape and shape[-1] == self._columns and input.is_contiguous()
            is_ready = codes.is_cpu and codes.numel() == packing.cpu_length and (weights := codes.data_ptr()) % 64 == 0
            if is_plain and is_ready and not input.is_neg():
                shape[-1] = self._rows
                out, tokens = input.new_empty(*shape), input.numel() // self._columns
                status = run_linear(packing.cpu_layout, weights, dtype, tokens, input.data_ptr(), out.data_ptr(), None)
                return raise_status(status) if status else out
        return project(input, [(self, ())])[0]

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bias={self._has_bias}"


class QConv1D(QLinear):
    """For GPT-2's Conv1D. It shows the weight of the linear layer that it is, so that peft takes it for one."""

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        self._weight_shape = (self.out_features, self.in_features)


class QConv2d(Quantized, torch.nn.Conv2d):
    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        # peft makes a LoRA's factors by calling the class of the layer that it wraps.
        return torch.nn.Conv2d(*arguments, **options) if len(arguments) > 1 else super().__new__(cls)

    def __init__(self, original: Any) -> None:
        super().__init__(original, original.out_channels, original.weight[0].numel())
        for name in (*torch.nn.Conv2d.__constants__, "transposed", "_reversed_padding_repeated_twice"):
            setattr(self, name, getattr(original, name))
        self._window = window_of(original) or {}
        self._takes_patches = False

    def _check(self, description: Description, label: str) -> None:
        super()._check(description, label)
        # A file may know no window, or guess the stride and the padding. The model's own are the ones that count.
        taps = [description.attributes.get(name) for name in _WINDOW[:2]]
        if taps not in ([None, None], list(self.kernel_size)):
            raise DqError("DQ_SHAPE_MISMATCH", f"{label} has a kernel of {taps}, and the model's is {self.kernel_size}")
        self._takes_patches = taps == [None, None] and self.kernel_size != (1, 1)

    def _as_weight(self, matrix: Tensor) -> Tensor:
        if self._takes_patches:
            return matrix.view(self._weight_shape)
        return matrix.view(self._rows, *self.kernel_size, -1).permute(0, 3, 1, 2)

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim == 3:
            return self.forward(input[None])[0]
        window = list(self._window.values())
        if not self._takes_patches:
            run = _calls.conv2d if is_untraced(input) else ops.conv2d
            out: Tensor = run(input, self.codes, self.key, self._rows, window, autocast_dtype(input))
        else:
            padded = torch.nn.functional.pad(input, self._reversed_padding_repeated_twice)
            patches = torch.nn.functional.unfold(padded, self.kernel_size, self.dilation, 0, self.stride)
            rows = project(patches.transpose(1, 2), [(self, ())])[0]
            out = rows.view(_calls.convolved_shape(input, self._rows, window)).permute(0, 3, 1, 2)
        # Like torch's own, it keeps the input's layout, on which a later view may rely.
        return out.contiguous() if input.is_contiguous() else out


class QEmbedding(Quantized, torch.nn.Embedding):
    """Its rows are those of a linear layer's weight, so a language model's head can share them."""

    def __init__(self, original: Any) -> None:
        super().__init__(original, *self._sides(*original.weight.shape))
        for name in torch.nn.Embedding.__constants__:
            setattr(self, name, getattr(original, name))

    @staticmethod
    def _sides(ids: int, width: int) -> tuple[int, int]:
        return ids, width

    def forward(self, input: Tensor) -> Tensor:
        run = _calls.embedding if is_untraced(input) else ops.embedding
        rows: Tensor = run(input, self.codes, self.key, self._columns)
        return rows.to(self._dtype)


class QClassTable(QEmbedding):
    """A DiT's class table, which is stored as a layer whose input is a one-hot label."""

    @staticmethod
    def _sides(ids: int, width: int) -> tuple[int, int]:
        return width, ids

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T

    def forward(self, input: Tensor) -> Tensor:
        return project(torch.nn.functional.one_hot(input.long(), self._columns).to(self._dtype), [(self, ())])[0]


def stand_in_for(name: str, module: Any) -> Quantized | None:
    """An empty quantized module, or None if there is none of its kind."""
    if linear_features(module) is not None:
        return QLinear(module) if isinstance(module, torch.nn.Linear) else QConv1D(module)
    # A subclass with a forward of its own does something that the stand-in would not.
    is_own = isinstance(module, Quantized)
    if window_of(module) is not None and (is_own or type(module).forward is torch.nn.Conv2d.forward):
        return QConv2d(module)
    if (is_own or type(module).forward is torch.nn.Embedding.forward) and module.max_norm is None:
        return QClassTable(module) if name.endswith(".embedding_table") else QEmbedding(module)
    return None
