"""DiT-XL/2 with random weights, in f32 under PyTorch and onnxruntime, for `npm run bench -- --suite dit`.

pip install torch diffusers==0.43.0 accelerate onnx onnxruntime
It writes the model to the folder that it is given, and then runs one pass for each line that names a peer.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import onnxruntime
import torch
from diffusers import DiTTransformer2DModel
from torch import Tensor

CHANNELS, SIDE, TIMESTEP, LABELS = 4, 32, 500.0, [207, 1000]


def write_model(folder: Path, inputs: tuple[Tensor, ...]) -> None:
    torch.manual_seed(0)
    DiTTransformer2DModel(out_channels=2 * CHANNELS).bfloat16().save_pretrained(folder / "model")
    model = DiTTransformer2DModel.from_pretrained(folder / "model").eval()
    torch.onnx.export(model, inputs, str(folder / "model.onnx"), dynamo=False, opset_version=20)


def open_peers(folder: Path, inputs: tuple[Tensor, ...], threads: int) -> dict[str, Callable[[], Tensor]]:
    model = DiTTransformer2DModel.from_pretrained(folder / "model").eval()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Its threads spin within a pass, but not through another contender's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    feed = {each.name: tensor.numpy() for each, tensor in zip(session.get_inputs(), inputs, strict=True)}
    return {
        f"PyTorch {torch.__version__.split('+')[0]}": lambda: model(*inputs).sample,
        f"onnxruntime {onnxruntime.__version__}": lambda: torch.from_numpy(session.run(None, feed)[0]),
    }


@torch.no_grad()
def main() -> None:
    folder, threads = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(threads)
    x = torch.randn(1, CHANNELS, SIDE, SIDE, generator=torch.Generator().manual_seed(1)).repeat(len(LABELS), 1, 1, 1)
    inputs = (x, torch.full((len(LABELS),), TIMESTEP), torch.tensor(LABELS))
    if not (folder / "model.onnx").exists():
        write_model(folder, inputs)
    peers = open_peers(folder, inputs, threads)
    outputs = {name: run().flatten().tolist() for name, run in peers.items()}
    print(
        json.dumps({"x": x.flatten().tolist(), "timestep": TIMESTEP, "labels": LABELS, "outputs": outputs}), flush=True
    )
    for line in sys.stdin:
        peers[line.strip()]()
        print("null", flush=True)


if __name__ == "__main__":
    main()
