"""What this installation holds."""

import os
from pathlib import Path

from . import _library as dq

PACKAGE = Path(__file__).parent
QUANTIZER = PACKAGE / "node" / "dist" / "cli" / "host.js"


def info() -> dict[str, str | bool]:
    """The release, whether it has kernels for a GPU, and whether it can quantize."""
    kernels = Path(os.environ.get("DQ_CUDA_KERNELS") or PACKAGE / "dq-kernels.fatbin")
    return {"version": dq.version().decode(), "cuda_kernels": kernels.is_file(), "quantizer": QUANTIZER.is_file()}
