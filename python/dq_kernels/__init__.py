"""Runs the layers of a dq-kernels checkpoint. `dq_kernels.torch` puts them into PyTorch models."""

from ._layers import Layer, load_layers
from ._library import DqError

__all__ = ["DqError", "Layer", "load_layers"]
