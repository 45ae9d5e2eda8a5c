"""What all quantized modules share: one parameter of packed codes, and how it is moved, saved and loaded."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .._library import DqError
from ._description import Description, Stored, bytes_of, empty
from ._ops import ops
from ._packed import Packing, gpu_of
from ._weight import LazyWeight, read_only

_NOTICE = b"This layer is quantized. Import dq_kernels.torch before you load it."


def notice() -> Tensor:
    """It is saved in the weight's place. Its shape fits no layer, so a loader that lacks this package fails."""
    text = empty([len(_NOTICE)])
    bytes_of(text)[:] = _NOTICE
    return text


def _is_checkpoint(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.uint8 and value.ndim == 1 and len(value) > 0


class _Repacked(dict[str, Tensor]):
    """Gives accelerate the codes of a layer as they run, which may mean reading and packing them."""

    def __init__(self, pack: Callable[[], Tensor]) -> None:
        self._pack = pack

    def __missing__(self, name: str) -> Tensor:
        return {"codes": self._pack}[name]()


class Quantized(torch.nn.Module):
    """It takes the place of a float module, whose class it also has. It is empty until it is given a layer."""

    codes: Parameter

    def __init__(self, original: Any, rows: int, columns: int) -> None:
        # The float class's own would allocate a weight.
        torch.nn.Module.__init__(self)
        self._rows, self._columns = rows, columns
        self._weight_shape = tuple(original.weight.shape)
        self._dtype: torch.dtype = original.weight.dtype
        self._has_bias = getattr(original, "bias", None) is not None
        # Code that fills an empty model from our checkpoint looks up every key of its state there.
        self._saves_notice = not original.weight.is_meta
        self._packing: Any = None
        self.key: Any = None
        # transformers must not initialise it.
        self._is_hf_initialized = True
        self.training = original.training
        self._parameters["codes"] = Parameter(torch.empty(0, dtype=torch.uint8, device="meta"), requires_grad=False)

    def _check(self, description: Description, label: str) -> None:
        inputs, outputs = (description.attributes.get(name) for name in ("inFeatures", "outFeatures"))
        if (outputs, inputs) != (self._rows, self._columns):
            raise DqError(
                "DQ_SHAPE_MISMATCH",
                f"{label} maps {inputs!r} to {outputs!r} features, "
                f"and the model's maps {self._columns} to {self._rows}",
            )

    def _as_weight(self, matrix: Tensor) -> Tensor:
        """From the layer's [outputs, inputs] to the float module's own order."""
        return matrix

    def take(self, description: Description, device: torch.device, label: str = "the layer") -> None:
        self._check(description, label)
        packing = Packing(description)
        try:
            packed = packing.pack(description.tensors["codes"], gpu_of(device))
        except DqError as error:
            raise DqError(error.code, f"{label}: {error.args[1]}") from None
        with torch.inference_mode(False):
            self._hold(packing, Parameter(packed.to(device), requires_grad=False))

    def load_codes(self, saved: Tensor, device: torch.device, label: str) -> None:
        """From what `state_dict` gives, which is a checkpoint of the whole layer."""
        self.take(Description.from_checkpoint(saved, label), device, label)

    def _hold(self, packing: Packing, codes: Parameter) -> None:
        self._packing, self.key, self._has_bias = packing, packing.key, "bias" in packing.tensors
        self._parameters["codes"] = codes
        codes._is_hf_initialized = True

    def tie_to(self, other: "Quantized") -> None:
        self._hold(other._packing, other.codes)

    def description(self) -> Description:
        if self._packing is None:
            raise DqError("DQ_INVALID_ARGUMENT", "the layer has not been loaded")
        kept = self.__dict__.get("_offloaded") if self.codes.is_meta else None
        description: Description = self._packing.description(self.codes if kept is None else kept["codes"])
        return description

    def pack_for(self, device: torch.device) -> None:
        """Puts the codes into that device's layout, and leaves them where they are."""
        if self._packing is not None and not self.codes.is_meta:
            packed = self._packing.packed_for(self.codes, device)
            if packed is not self.codes:
                self.codes.data = packed.to(self.codes.device)

    def _dequantized(self) -> Tensor:
        matrix = ops.dequantize(self.codes, self.key, self._rows, self._columns)
        return self._as_weight(matrix).to(self._dtype).contiguous()

    def _own_bias(self) -> Tensor:
        bias: Stored = self._packing.tensors["bias"]
        return bias.values.to(self.codes.device, self._dtype, copy=True)

    def _lazily(self, compute: Callable[[], Tensor], shape: tuple[int, ...]) -> Tensor:
        # The compiler drops the computation if only the dtype or the shape is read.
        if torch.compiler.is_compiling():
            return compute()
        return LazyWeight(compute, torch.empty(shape, dtype=self._dtype, device="meta"), self.codes.device)

    @property
    def weight(self) -> Tensor:
        return self._lazily(self._dequantized, self._weight_shape)

    @property
    def bias(self) -> Tensor | None:
        return self._lazily(self._own_bias, (self._rows,)) if self._has_bias else None

    def reset_parameters(self) -> None:
        raise read_only()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weight", "bias"):
            # peft hands a layer its own weights back when it unloads an adapter.
            own = getattr(value, "compute", None) in (self._dequantized, self._own_bias)
            if not own and not (value is None and name == "bias" and not self._has_bias):
                raise read_only()
        elif name == "codes" and _is_checkpoint(value) and not value.is_meta:
            self.load_codes(value, value.device, "a layer's codes")
        else:
            if name == "_hf_hook":
                self._follow_accelerate(value)
            super().__setattr__(name, value)

    def _follow_accelerate(self, hook: Any) -> None:
        """Its hooks feed a module from a state dict, which holds codes as they are saved, and not as they run."""
        for inner in getattr(hook, "hooks", ()):
            self._follow_accelerate(inner)
        saved = getattr(hook, "weights_map", None)
        if not getattr(hook, "offload", False) or saved is None or isinstance(saved, _Repacked):
            return
        # A module that shares another's codes has none until the model is loaded.
        if self.codes is None:
            return
        # A layer that from_pretrained leaves on disk has never been read.
        if self._packing is None:
            self.load_codes(saved["codes"], torch.device("cpu"), "the offloaded codes")
        target = torch.device(hook.execution_device)

        def pack() -> Tensor:
            value = saved["codes"]
            if not _is_checkpoint(value):
                return self._packing.packed_for(value, target)
            codes = Description.from_checkpoint(value, "the offloaded codes").tensors["codes"]
            return self._packing.pack(codes, gpu_of(target))

        packed = pack()
        self._parameters["codes"] = Parameter(packed.to("meta"), requires_grad=False)
        store = getattr(saved, "dataset", saved)
        in_memory = getattr(store, "state_dict", store)
        key = getattr(saved, "prefix", "") + "codes"
        if isinstance(in_memory, dict) and key in in_memory:
            in_memory[key] = packed
        self._offloaded = hook.weights_map = _Repacked(pack)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        probe = convert(torch.empty(0, dtype=self._dtype, device=self.codes.device))
        # Codes that come back from a GPU stay in its layout, since offloading takes them there again.
        if probe.is_cuda:
            self.pack_for(probe.device)
        self._dtype = probe.dtype
        keeps_bytes = convert(self.codes.new_empty(0)).dtype == self.codes.dtype
        return super()._apply(convert if keeps_bytes else lambda codes: codes.to(probe.device), recurse)

    def _is_loaded(self) -> bool:
        return self._packing is not None and (not self.codes.is_meta or "_offloaded" in self.__dict__)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self.codes is None:
            return
        destination[f"{prefix}codes"] = self.description().to_checkpoint() if self._is_loaded() else self.codes.detach()
        if self._saves_notice:
            destination[f"{prefix}weight"] = notice()

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: object,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        own = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        codes, weight = own.pop("codes", None), own.pop("weight", None)
        unexpected.extend(prefix + key for key in own)
        if weight is not None and not _is_checkpoint(weight):
            errors.append(f"{prefix}weight is in float, and the layer is quantized. Load it before you quantize")
        elif codes is None:
            missing.append(f"{prefix}codes")
        elif _is_checkpoint(codes):
            device = codes.device if self.codes.is_meta else self.codes.device
            self.load_codes(codes, device, f"{prefix}codes")
        # A checkpoint's own tensor of this name is only a part of the layer, so it can confirm it but not replace it.
        elif not torch.equal(codes.cpu(), self.description().tensors["codes"].values):
            errors.append(f"{prefix}codes is neither from a state dict nor this layer's; use swap_linears")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Quantized":
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # The packed layout is only for this machine.
        saved = self.description().to_checkpoint(), self.codes.device
        return {**self.__dict__, "_packing": saved, "key": None, "_parameters": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved, device = state["_packing"]
        self.load_codes(saved, device, "the pickled layer")
