import re
from typing import Any

from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedModel
from transformers.masking_utils import sdpa_mask
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer

from .._attention import IMPLEMENTATION, for_transformers
from . import steps
from .config import DqConfig, Method


def _follow_prefix(model: Any, config: DqConfig) -> None:
    """transformers loads a model with a head into one without, and the other way around."""
    prefix, own = f"{model.base_model_prefix}.", {name for name, _ in model.named_modules(remove_duplicate=False)}

    def renamed(name: str) -> str | None:
        return next((each for each in (name, name.removeprefix(prefix), prefix + name) if each in own), None)

    # What lies outside the base model is a head, which this class may lack.
    has_base = any(name.startswith(prefix) for name in config.layers)
    kept = [name for name in config.layers if renamed(name) or not has_base or name.startswith(prefix)]
    config.layers = [renamed(name) or name for name in kept]
    config.tied = {new: renamed(owner) or owner for name, owner in config.tied.items() if (new := renamed(name))}


class Quantizer(HfQuantizer):
    quantization_config: DqConfig
    is_trainable = False
    is_compileable = True
    _device: Any = None

    def is_serializable(self, *arguments: Any, **options: Any) -> bool:
        return True

    def update_device_map(self, device_map: Any) -> Any:
        if self.pre_quantized:
            return device_map
        self._device = steps.only_device(device_map)
        return None

    def param_needs_quantization(self, model: Any, param_name: str, **options: Any) -> bool:
        # This lets the saved codes have any length.
        return bool(self.pre_quantized) and param_name.removesuffix(".codes") in self.quantization_config.layers

    def _process_model_before_weight_loading(self, model: Any, **options: Any) -> None:
        if not self.pre_quantized:
            return
        notices = steps.notices_of(self.quantization_config)
        _follow_prefix(model, self.quantization_config)
        steps.make_room(model, self.quantization_config)
        patterns = {f"^{re.escape(name)}$" for name in notices + steps.notices_of(self.quantization_config)}
        model._keys_to_ignore_on_load_unexpected = {*(model._keys_to_ignore_on_load_unexpected or ()), *patterns}

    def _process_model_after_weight_loading(self, model: Any, **options: Any) -> None:
        if self.pre_quantized:
            return steps.finish_loading(model, self.quantization_config)
        steps.quantize(model, self.quantization_config)
        attach(model if self._device is None else model.to(self._device), self.quantization_config)

    def get_state_dict_and_metadata(self, model: Any, *arguments: Any, **options: Any) -> tuple[Any, dict[str, str]]:
        # With an adapter, transformers saves only that.
        if getattr(model, "_hf_peft_config_loaded", False):
            return None, {}
        steps.check_savable(model, self.quantization_config)
        return steps.for_saving(model.state_dict(), self.quantization_config), {}


def owns(model: object) -> bool:
    return isinstance(model, PreTrainedModel)


def attach(model: Any, config: DqConfig) -> None:
    model.config.quantization_config = steps.describe_model(model, config)
    model.hf_quantizer = Quantizer(model.config.quantization_config)


register_quantization_config(Method.DQ_KERNELS.value)(DqConfig)
register_quantizer(Method.DQ_KERNELS.value)(Quantizer)
AttentionInterface.register(IMPLEMENTATION, for_transformers)
AttentionMaskInterface.register(IMPLEMENTATION, sdpa_mask)
