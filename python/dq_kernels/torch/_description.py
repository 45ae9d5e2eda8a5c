"""A layer as data, and the checkpoints that hold such layers. docs/reference/file-format.md defines both."""

import json
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from .._library import DqError

# Torch need not know the last two, so they are held as bytes.
DTYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
    "U32": torch.uint32,
    "U16": torch.uint16,
    "U8": torch.uint8,
    "BOOL": torch.bool,
    "F8_E4M3": torch.uint8,
    "F8_E8M0": torch.uint8,
}
DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items() if not name.startswith("F8")}
_NEWEST_VERSION = 2
_LAYER_NAME = "layer"


def bytes_of(tensor: torch.Tensor) -> memoryview:
    """Of a contiguous tensor on the CPU, whose memory it shares."""
    return tensor.detach().reshape(-1).view(torch.uint8).numpy().data


def empty(shape: list[int] | tuple[int, ...], dtype: torch.dtype = torch.uint8) -> torch.Tensor:
    """On the CPU and fit for any later use, whatever the default device and mode are."""
    with torch.inference_mode(False):
        return torch.empty(shape, dtype=dtype, device="cpu")


@dataclass(frozen=True)
class Stored:
    """A tensor, and its dtype as safetensors names it."""

    dtype: str
    values: torch.Tensor


@dataclass(frozen=True)
class Description:
    attributes: dict[str, Any]
    tensors: dict[str, Stored]

    def to_checkpoint(self) -> torch.Tensor:
        """The bytes of a checkpoint of this one layer. They are the same on every machine."""
        entry = {"name": _LAYER_NAME, "attributes": self.attributes, "tensors": sorted(self.tensors)}
        layers = json.dumps([entry], sort_keys=True)
        header: dict[str, Any] = {}
        checksums = {"__metadata__": zlib.crc32(layers.encode())}
        parts = []
        end = 0
        for role, stored in sorted(self.tensors.items(), key=lambda item: (-item[1].values.element_size(), item[0])):
            name, part = f"{_LAYER_NAME}.{role}", bytes_of(stored.values)
            header[name] = {"dtype": stored.dtype, "shape": stored.values.shape, "data_offsets": [end, end + len(part)]}
            checksums[name] = zlib.crc32(part)
            parts.append(part)
            end += len(part)
        needs_second = "offsets" in self.tensors and self.attributes["activationFormat"] != "float"
        header["__metadata__"] = {
            "dq.format_version": "2" if needs_second else "1",
            "dq.layers": layers,
            "dq.checksums": json.dumps(checksums),
        }
        text = json.dumps(header).encode()
        text += b" " * (-len(text) % 8)
        whole = empty([8 + len(text) + end])
        rest = bytes_of(whole)
        for piece in (memoryview(len(text).to_bytes(8, "little") + text), *parts):
            rest[: len(piece)] = piece
            rest = rest[len(piece) :]
        return whole

    @staticmethod
    def from_checkpoint(whole: torch.Tensor, label: str) -> "Description":
        data = bytes_of(whole.cpu().contiguous())

        def read(start: int, into: memoryview) -> None:
            into[:] = data[start : start + len(into)]

        return Reader(read, len(data), label).layer(_LAYER_NAME)


class Reader:
    """A checkpoint, whose bytes `read(start, into)` gives. Each tensor is checked against its checksum."""

    def __init__(self, read: Callable[[int, memoryview], None], size: int, label: str) -> None:
        self._read, self._size, self._label = read, size, label
        with self._checked("its header"):
            length = int.from_bytes(self._take(0, 8), "little")
            self._start = 8 + length
            self._entries: dict[str, Any] = json.loads(self._take(8, length))
            self.metadata: dict[str, str] = self._entries.pop("__metadata__")
            if int(self.metadata["dq.format_version"]) > _NEWEST_VERSION:
                raise DqError("DQ_NEWER_FORMAT", f"{label} has a later format version; upgrade dq-kernels")
            self._checksums = json.loads(self.metadata["dq.checksums"])
            listed = self.metadata["dq.layers"]
            if zlib.crc32((listed + self.metadata.get("dq.config", "")).encode()) != self._checksums["__metadata__"]:
                raise ValueError
            self.layers: dict[str, Any] = {layer["name"]: layer for layer in json.loads(listed)}
            claimed = {f"{name}.{role}" for name, layer in self.layers.items() for role in layer["tensors"]}
            self.other_tensors = [name for name in self._entries if name not in claimed]

    @contextmanager
    def _checked(self, what: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise DqError("DQ_CORRUPT_FILE", f"{self._label} is corrupt: {what} is damaged") from None

    def _take(self, start: int, count: int) -> bytearray:
        if start + count > self._size:
            raise ValueError
        data = bytearray(count)
        self._read(start, memoryview(data))
        return data

    def has_dtype_of_torch(self, name: str) -> bool:
        return self._entries[name]["dtype"] in DTYPE_NAMES.values()

    def tensor(self, name: str) -> Stored:
        with self._checked(f"tensor {name!r}"):
            entry = self._entries[name]
            dtype, shape, (begin, end) = DTYPES[entry["dtype"]], entry["shape"], entry["data_offsets"]
            if min(*shape, begin, 0) < 0 or end > self._size - self._start:
                raise ValueError
            if end - begin != math.prod(shape) * dtype.itemsize:
                raise ValueError
            values = empty(shape, dtype)
            self._read(self._start + begin, bytes_of(values))
            if zlib.crc32(bytes_of(values)) != self._checksums[name]:
                raise ValueError
            return Stored(entry["dtype"], values)

    def layer(self, name: str) -> Description:
        with self._checked(f"layer {name!r}"):
            layer = self.layers[name]
            tensors = {role: self.tensor(f"{name}.{role}") for role in layer["tensors"]}
            return Description(dict(layer["attributes"]), tensors)
