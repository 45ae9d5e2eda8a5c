"""OpenVINO's and PyTorch's attention, and PyTorch's bf16 layer, for `npm run bench`.

pip install openvino torch
It reads its inputs from the given folder, and runs one pass for each line that names a peer.
"""

import importlib.util
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

CHECKED_TOKENS = 16

# Runs a pass, and returns what reads the first tokens of its result.
Peer = Callable[[], Callable[[], np.ndarray]]


def openvino_attention(operands: list[np.ndarray], precision: str, threads: int) -> Peer:
    import openvino as ov
    import openvino.opset13 as opset

    inputs = [opset.parameter(list(operand.shape), np.float32) for operand in operands]
    model = ov.Model([opset.scaled_dot_product_attention(*inputs)], inputs)
    settings = {"INFERENCE_PRECISION_HINT": precision, "INFERENCE_NUM_THREADS": threads, "ENABLE_HYPER_THREADING": True}
    request = ov.Core().compile_model(model, "CPU", settings).create_infer_request()
    for index, operand in enumerate(operands):
        request.get_input_tensor(index).data[:] = operand

    def run() -> Callable[[], np.ndarray]:
        request.infer(share_inputs=True, share_outputs=True)
        return lambda: request.get_output_tensor(0).data[0, :, :CHECKED_TOKENS].transpose(1, 0, 2)

    return run


def torch_attention(operands: list[np.ndarray], precision: str, threads: int) -> Peer:
    import torch

    torch.set_num_threads(threads)
    inputs = [torch.from_numpy(each).to(torch.bfloat16 if precision == "bf16" else torch.float32) for each in operands]

    def run() -> Callable[[], np.ndarray]:
        out = torch.nn.functional.scaled_dot_product_attention(*inputs)
        return lambda: out[0, :, :CHECKED_TOKENS].transpose(0, 1).float().numpy()

    return run


def torch_layer(x: np.ndarray, weight: np.ndarray, threads: int) -> Peer:
    import torch

    torch.set_num_threads(threads)
    tokens, rows = (torch.from_numpy(each).bfloat16() for each in (x, weight))

    def run() -> Callable[[], np.ndarray]:
        out = torch.nn.functional.linear(tokens, rows)
        return lambda: out[:CHECKED_TOKENS].float().numpy()

    return run


def peers_for(folder: Path, threads: int, shape: list[int]) -> dict[str, Peer]:
    """A shape of one number is a layer's width. The peers get attention's heads first, which is their own order."""

    def read(name: str) -> np.ndarray:
        return np.fromfile(folder / f"{name}.f32", np.float32).reshape(-1, *shape)

    if len(shape) == 1:
        has_torch = importlib.util.find_spec("torch") is not None
        return {"PyTorch bf16": torch_layer(read("x"), read("weight"), threads)} if has_torch else {}
    operands = [np.ascontiguousarray(read(name).transpose(1, 0, 2))[None] for name in "qkv"]
    return {
        f"{title} {precision}": make(operands, precision, threads)
        for title, package, make in [
            ("OpenVINO", "openvino", openvino_attention),
            ("PyTorch", "torch", torch_attention),
        ]
        if importlib.util.find_spec(package) is not None
        for precision in ("bf16", "f32")
    }


def main() -> None:
    threads, *shape = map(int, sys.argv[2:])
    peers = peers_for(Path(sys.argv[1]), threads, shape)
    print(json.dumps({name: run()().flatten().tolist() for name, run in peers.items()}), flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        peers[line.strip()]()
        print(1000 * (time.perf_counter() - started), flush=True)


if __name__ == "__main__":
    main()
