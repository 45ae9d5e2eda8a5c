"""One block of FLUX.1 or Wan, or a VAE's decoder, under diffusers and OpenVINO, for `npm run bench -- --suite blocks`.

pip install torch diffusers==0.43.0 accelerate openvino nncf
It writes the model, its inputs and its results to the given folder, and then runs a pass for each line with a peer.
"""

import json
import logging
import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import diffusers
import nncf
import openvino as ov
import torch
from safetensors.torch import save_file
from torch import Tensor

TEXT_TOKENS, TEXT_WIDTH, TIMESTEP = 512, 4096, 500.0
Peers = dict[str, Callable[[], Any]]


class Block(torch.nn.Module):
    """A block with flat arguments, which returns all of its tokens."""

    def __init__(self, block: torch.nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, picture: Tensor, text: Tensor, time: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
        result = self.block(picture, text, time, (cosines, sines))
        return torch.cat(result, 1) if isinstance(result, tuple) else result


def flux(double_blocks: int) -> tuple[Any, Any, dict[str, Tensor], Callable[[], Any]]:
    model = diffusers.FluxTransformer2DModel(num_layers=double_blocks, num_single_layers=1 - double_blocks)
    inputs = {
        "x": torch.randn(1, 16, 128, 128),
        "text": torch.randn(1, TEXT_TOKENS, TEXT_WIDTH),
        "pooled": torch.randn(1, 768),
    }
    packed = diffusers.FluxPipeline._pack_latents(inputs["x"], 1, 16, 128, 128)
    places = diffusers.FluxPipeline._prepare_latent_image_ids(1, 64, 64, "cpu", torch.float32)
    rest = (torch.tensor([TIMESTEP / 1000]), places, torch.zeros(TEXT_TOKENS, 3))
    block = [*model.transformer_blocks, *model.single_transformer_blocks][0]
    return model, block, inputs, lambda: model(packed, inputs["text"], inputs["pooled"], *rest)


def wan() -> tuple[Any, Any, dict[str, Tensor], Callable[[], Any]]:
    model = diffusers.WanTransformer3DModel(num_attention_heads=12, ffn_dim=8960, num_layers=1)
    inputs = {"x": torch.randn(1, 16, 5, 60, 104), "text": torch.randn(1, TEXT_TOKENS, TEXT_WIDTH)}
    return model, model.blocks[0], inputs, lambda: model(inputs["x"], torch.tensor([TIMESTEP]), inputs["text"])


def has_bf16() -> bool:
    return bool(torch.cpu._is_avx512_bf16_supported())


def openvino_peers(block: Block, arguments: list[Tensor], threads: int) -> Peers:
    model = ov.convert_model(torch.export.export(block, tuple(arguments)))
    model = nncf.compress_weights(model, mode=nncf.CompressWeightsMode.INT4_SYM, group_size=128, all_layers=True)
    arrays = [each.numpy() for each in arguments]
    peers: Peers = {}
    for precision in ("f32", "bf16") if has_bf16() else ("f32",):
        settings = {
            "DYNAMIC_QUANTIZATION_GROUP_SIZE": 128,
            "INFERENCE_PRECISION_HINT": precision,
            "INFERENCE_NUM_THREADS": threads,
            "ENABLE_HYPER_THREADING": True,
        }
        request = ov.Core().compile_model(model, "CPU", settings).create_infer_request()
        peers[f"OpenVINO, 4-bit weights, {precision}"] = lambda own=request: own.infer(arrays, True, True)[0]  # type: ignore[misc]
    return peers


def block_peers(case: str, folder: Path, threads: int) -> tuple[dict[str, Tensor], Peers]:
    model, inner, inputs, run = wan() if case == "wan" else flux(int(case == "flux-double"))
    torch.nn.Module.bfloat16(model).save_pretrained(folder / "model")
    torch.nn.Module.float(model).eval()
    arguments: list[Tensor] = []

    def keep(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        picture, text, time, rope = [*args, *kwargs.values()][:4]
        arguments.extend([picture, text, time, *(each.float() for each in rope)])

    with inner.register_forward_pre_hook(keep, with_kwargs=True):
        run()
    block = Block(inner)
    narrow = deepcopy(block).bfloat16()
    narrowed = [each.bfloat16() for each in arguments[:3]] + arguments[3:]
    peers: Peers = {"diffusers, f32": lambda: block(*arguments), "diffusers, bf16": lambda: narrow(*narrowed)}
    before = arguments[0] if case == "wan" else torch.cat([arguments[1], arguments[0]], 1)
    return inputs | {"before": before}, peers | openvino_peers(block, arguments, threads)


def decoder_peers(case: str, folder: Path) -> tuple[dict[str, Tensor], Peers]:
    if case == "wan-vae":
        model, latents, layout = diffusers.AutoencoderKLWan(), torch.randn(1, 16, 2, 30, 52), torch.channels_last_3d
    else:
        model, layout = diffusers.AutoencoderKL.from_pretrained("stabilityai/sd-vae-ft-mse"), torch.channels_last
        # Smooth, as a picture's latents are.
        latents = torch.nn.functional.interpolate(5 * torch.randn(1, 4, 16, 16), 64, mode="bicubic")
    model.eval().save_pretrained(folder / "model")
    last = deepcopy(model)
    for weight in last.parameters():
        if weight.ndim == latents.ndim:
            weight.data = weight.data.contiguous(memory_format=layout)
    narrow = deepcopy(last).bfloat16()

    def decoding(own: Any, given: Tensor) -> Callable[[], Tensor]:
        return lambda: (own.decode(given).sample.float().movedim(1, -3) / 2 + 0.5).clamp(0, 1)

    peers = {"PyTorch, f32": decoding(model, latents), "PyTorch, f32, channels last": decoding(last, latents)}
    # Without the instruction, bf16 convolutions take many times as long.
    return {"x": latents}, peers | ({"PyTorch, bf16": decoding(narrow, latents.bfloat16())} if has_bf16() else {})


@torch.no_grad()
def main() -> None:
    case, folder, threads = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    # The libraries print their progress, and only answers may reach the reader.
    answers, sys.stdout = sys.stdout, sys.stderr
    nncf.set_log_level(logging.ERROR)
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    tensors, peers = decoder_peers(case, folder) if case.endswith("vae") else block_peers(case, folder, threads)
    tensors |= {name: torch.as_tensor(run()).float().clone() for name, run in peers.items()}
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, folder / "tensors.safetensors")
    print(json.dumps(list(peers)), file=answers, flush=True)
    for line in sys.stdin:
        peers[line.strip()]()
        print("null", file=answers, flush=True)


if __name__ == "__main__":
    main()
