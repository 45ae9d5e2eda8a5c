"""OpenVINO's 4-bit layer with 8-bit tokens, for `npm run bench`.

pip install openvino
It reads weight.f32 and x.f32 from the given folder, and runs one pass for each line that names a group size.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import openvino as ov
import openvino.opset13 as opset

GROUP_SIZES = (128, 256)
CHECKED_TOKENS = 16


def layer(x: ov.Node, codes: np.ndarray, scales: np.ndarray) -> ov.Node:
    """This is the pattern that the CPU plug-in fuses into one compressed FullyConnected."""
    pairs = codes.reshape(-1, 2)
    packed = ov.Tensor(ov.Type.u4, codes.shape)
    packed.data[:] = pairs[:, 0] | (pairs[:, 1] << 4)
    zero = opset.convert(opset.constant(np.array([8], np.uint8)), np.float32)
    weight = opset.multiply(opset.subtract(opset.convert(opset.constant(packed), np.float32), zero), scales)
    return opset.matmul(x, opset.reshape(weight, [len(codes), -1], False), False, True)


def compile_layers(weight: np.ndarray, x: np.ndarray, group_size: int, copies: int, threads: int) -> ov.InferRequest:
    groups = weight.reshape(len(weight), -1, group_size)
    # The value of largest magnitude becomes level -8, as in NNCF's symmetric mode.
    scales = np.take_along_axis(groups, np.abs(groups).argmax(axis=2, keepdims=True), 2) / -8
    codes = np.clip(np.rint(groups / scales) + 8, 0, 15).astype(np.uint8)
    tokens = opset.parameter([1, *x.shape], np.float32)
    # Each copy differs, since equal constants would be kept once and stay in the cache.
    outputs = [layer(tokens, np.roll(codes, copy, 0), np.roll(scales, copy, 0)) for copy in range(copies)]
    settings = {
        "DYNAMIC_QUANTIZATION_GROUP_SIZE": group_size,
        "INFERENCE_PRECISION_HINT": "f32",
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_HYPER_THREADING": True,
    }
    request = ov.Core().compile_model(ov.Model(outputs, [tokens]), "CPU", settings).create_infer_request()
    request.get_input_tensor().data[:] = x
    return request


def run(request: ov.InferRequest) -> float:
    """Returns the milliseconds that it took. It leaves the results where they are, so no copy is timed."""
    started = time.perf_counter()
    request.infer(share_inputs=True, share_outputs=True)
    return 1000 * (time.perf_counter() - started)


def main() -> None:
    folder = Path(sys.argv[1])
    width, copies, threads = map(int, sys.argv[2:])
    weight, x = (np.fromfile(folder / name, np.float32).reshape(-1, width) for name in ("weight.f32", "x.f32"))
    sizes = [size for size in GROUP_SIZES if width % size == 0]
    requests = {str(size): compile_layers(weight, x, size, copies, threads) for size in sizes}
    for request in requests.values():
        run(request)
    outputs = {
        size: request.get_output_tensor(0).data[0, :CHECKED_TOKENS].flatten().tolist()
        for size, request in requests.items()
    }
    print(json.dumps(outputs), flush=True)
    for line in sys.stdin:
        print(run(requests[line.strip()]), flush=True)


if __name__ == "__main__":
    main()
