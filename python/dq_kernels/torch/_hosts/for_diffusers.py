from typing import Any

import torch
from diffusers.models.modeling_utils import ModelMixin
from diffusers.quantizers import DiffusersQuantizer, auto

from . import steps
from .config import DqConfig, Method


class Quantizer(DiffusersQuantizer):
    quantization_config: DqConfig
    is_trainable = False
    is_compileable = True
    use_keep_in_fp32_modules = True
    _device: Any = None
    model: Any = None

    @property
    def is_serializable(self) -> bool:
        """It is all that `save_pretrained` asks before it writes the config, so the checks are here."""
        steps.check_savable(self.model, self.quantization_config)
        return True

    def update_device_map(self, device_map: Any) -> Any:
        if self.pre_quantized:
            return device_map
        self._device = steps.only_device(device_map)
        return None

    def maybe_update_loaded_keys(self, loaded_keys: list[str], checkpoint_files: object) -> list[str]:
        notices = set(steps.notices_of(self.quantization_config) if self.pre_quantized else ())
        return [key for key in loaded_keys if key not in notices]

    def check_if_quantized_param(self, model: Any, value: Any, name: str, *arguments: Any, **options: Any) -> bool:
        return bool(self.pre_quantized) and name.removesuffix(".codes") in self.quantization_config.layers

    def create_quantized_param(
        self, model: Any, value: Any, name: str, device: Any, *rest: Any, **options: Any
    ) -> None:
        model.get_submodule(name.removesuffix(".codes")).load_codes(value, torch.device(device), name)

    def _process_model_before_weight_loading(self, model: Any, **options: Any) -> None:
        if self.pre_quantized:
            steps.make_room(model, self.quantization_config)

    def _process_model_after_weight_loading(self, model: Any, **options: Any) -> None:
        if self.pre_quantized:
            steps.finish_loading(model, self.quantization_config)
        else:
            steps.quantize(model, self.quantization_config)
        self.adopt(model if self._device is None else model.to(self._device))

    def adopt(self, model: Any) -> None:
        self.model = model
        self.quantization_config = steps.describe_model(model, self.quantization_config)
        model.register_to_config(quantization_config=self.quantization_config)

    def get_state_dict_and_metadata(self, state: Any, safe_serialization: bool = False) -> tuple[Any, dict[str, str]]:
        return steps.for_saving(state, self.quantization_config), {}


def owns(model: object) -> bool:
    return isinstance(model, ModelMixin)


def attach(model: Any, config: DqConfig) -> None:
    model.hf_quantizer = Quantizer(config)
    model.hf_quantizer.adopt(model)


auto.AUTO_QUANTIZER_MAPPING[Method.DQ_KERNELS.value] = Quantizer
auto.AUTO_QUANTIZATION_CONFIG_MAPPING[Method.DQ_KERNELS.value] = DqConfig
