"""The one quantization config for both libraries."""

import copy
import enum
from typing import Any

from ..._library import DqError


class Method(str, enum.Enum):
    """diffusers wants an enum."""

    DQ_KERNELS = "dq-kernels"

    def __str__(self) -> str:
        return self.value


HOSTS: dict[str, type] = {}
try:
    from transformers.utils.quantization_config import QuantizationConfigMixin as OfTransformers

    HOSTS["transformers"] = OfTransformers
except ImportError:
    pass
try:
    from diffusers.quantizers.quantization_config import QuantizationConfigMixin as OfDiffusers

    HOSTS["diffusers"] = OfDiffusers
except ImportError:
    pass

_VERSION = 1
_NOT_SAVED = ("calibration", "calibration_text", "recipe")


class DqConfig(*HOSTS.values()):  # type: ignore[misc]
    """Quantizes a model as `from_pretrained` loads it. It takes the options of `quantize_`."""

    def __init__(self, *, fuse: bool = True, integer_attention: bool = False, **options: Any) -> None:
        for name, flag in (("fuse", fuse), ("integer_attention", integer_attention)):
            if not isinstance(flag, bool):
                raise DqError("DQ_INVALID_ARGUMENT", f"{name} must be True or False, got {flag!r}")
        self.quant_method = Method.DQ_KERNELS
        self.version = _VERSION
        self.fuse = fuse
        self.integer_attention = integer_attention
        self.options = options
        # Once there is a model: its quantized modules, and for those that share another's codes, that one.
        self.layers: list[str] = []
        self.tied: dict[str, str] = {}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], return_unused_kwargs: bool = False, **others: Any) -> Any:
        version, layers, tied, options = (saved.get(name) for name in ("version", "layers", "tied", "options"))
        if isinstance(version, int) and version > _VERSION:
            raise DqError("DQ_NEWER_FORMAT", f"quantization_config has version {version}; upgrade dq-kernels")
        is_whole = isinstance(layers, list) and isinstance(tied, dict) and isinstance(options, dict)
        if not is_whole or not all(isinstance(name, str) for name in (*saved["layers"], *saved["tied"].values())):
            raise DqError("DQ_CORRUPT_FILE", "quantization_config lacks its options, its layers or their ties")
        config = cls(fuse=saved.get("fuse", False), integer_attention=saved.get("integer_attention", False))
        config.options, config.layers, config.tied = saved["options"], saved["layers"], saved["tied"]
        return (config, others) if return_unused_kwargs else config

    def to_dict(self) -> dict[str, Any]:
        # A path means nothing on another machine, and a calibration text may be private.
        options = {name: value for name, value in self.options.items() if name not in _NOT_SAVED}
        return copy.deepcopy({**self.__dict__, "quant_method": Method.DQ_KERNELS.value, "options": options})

    def to_diff_dict(self) -> dict[str, Any]:
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DqConfig) and self.to_dict() == other.to_dict()
