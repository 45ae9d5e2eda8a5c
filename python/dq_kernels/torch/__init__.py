"""Puts quantized layers into a PyTorch model, and records a model's layer inputs for calibration."""

from ._record import record_inputs
from ._swap import swap_linears

__all__ = ["record_inputs", "swap_linears"]
