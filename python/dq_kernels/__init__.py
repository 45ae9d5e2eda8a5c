"""Runs the layers of a dq-kernels checkpoint. `dq_kernels.torch` quantizes PyTorch models."""

from ._info import info
from ._layers import Layer, load_layers
from ._library import DqError

__all__ = ["DqError", "Layer", "info", "load_layers"]
