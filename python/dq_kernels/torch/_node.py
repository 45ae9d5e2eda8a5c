"""Runs the quantizer, which is the Node library's own, in a child process. lib/cli/host.ts is the other end."""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from typing import IO, Any

import torch

from .._info import PACKAGE, QUANTIZER
from .._library import DqError
from ._description import DTYPE_NAMES, DTYPES, Description, Stored, bytes_of, empty


def _command() -> list[str]:
    if not QUANTIZER.is_file():
        raise DqError("DQ_UNSUPPORTED", "this build has no quantizer. Install a wheel, or run `npm install` before pip")
    bundled = PACKAGE / "node" / ("node.exe" if os.name == "nt" else "node")
    node = os.environ.get("DQ_NODE") or (str(bundled) if bundled.is_file() else shutil.which("node"))
    if node is None:
        raise DqError("DQ_UNSUPPORTED", "this build has no Node of its own; install Node, or name one in DQ_NODE")
    return [node, str(QUANTIZER)]


class _Conversation:
    """The child asks for the bytes that it needs, so the model is never copied whole."""

    def __init__(self, requests: Any, answers: IO[bytes], tensors: dict[str, torch.Tensor]) -> None:
        self._requests, self._answers, self._tensors = requests, answers, tensors

    def send(self, data: bytes | memoryview) -> None:
        self._answers.write(data)
        self._answers.flush()

    def send_part(self, name: str, offset: int, count: int) -> None:
        tensor = self._tensors[name]
        size = tensor.element_size()
        first, last = offset // size, -(-(offset + count) // size)
        self.send(bytes_of(tensor.reshape(-1)[first:last].cpu().contiguous())[offset % size :][:count])

    def receive_layer(self, message: dict[str, Any]) -> Description:
        tensors = {}
        for role, dtype, shape in message["tensors"]:
            tensors[role] = Stored(dtype, empty(shape, DTYPES[dtype]))
            into = bytes_of(tensors[role].values)
            if self._requests.readinto(into) != len(into):
                raise BrokenPipeError
        return Description(message["attributes"], tensors)

    def run(self, take: Callable[[str, Description], None]) -> dict[str, Any]:
        for line in self._requests:
            message: dict[str, Any] = json.loads(line)
            if "read" in message:
                self.send_part(*message["read"])
            elif "layer" in message:
                take(message["layer"], self.receive_layer(message))
            elif "error" in message:
                raise DqError(*message["error"])
            else:
                return message
        raise BrokenPipeError


def run_quantizer(
    job: dict[str, Any], tensors: dict[str, torch.Tensor], take: Callable[[str, Description], None]
) -> dict[str, Any]:
    """Hands each finished layer to `take`, and returns the report."""
    listed = [[name, DTYPE_NAMES[tensor.dtype], tensor.shape, tensor.nbytes] for name, tensor in tensors.items()]
    try:
        request = json.dumps({**job, "tensors": listed}, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise DqError("DQ_INVALID_ARGUMENT", f"an option must be a number, a text, a list or a dict: {error}") from None
    # The user's own settings for Node are meant for other programs.
    environment = {name: value for name, value in os.environ.items() if name != "NODE_OPTIONS"}
    with tempfile.TemporaryFile() as log:
        try:
            child = subprocess.Popen(
                _command(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, env=environment
            )
        except OSError as error:
            raise DqError("DQ_INVALID_ENVIRONMENT", f"the quantizer cannot be started: {error}") from None
        assert child.stdin and child.stdout
        try:
            conversation = _Conversation(child.stdout, child.stdin, tensors)
            conversation.send(len(request).to_bytes(8, "little") + request)
            return conversation.run(take)
        except BrokenPipeError:
            status = child.wait()
            log.seek(0)
            said = log.read().decode(errors="replace")[-500:]
            raise DqError("DQ_INTERNAL", f"the quantizer stopped with status {status}: {said!r}") from None
        finally:
            child.kill()
            child.communicate()
