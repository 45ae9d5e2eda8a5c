"""The PyTorch back end: FLUX.1 blocks with random weights in diffusers at 1024x1024, and what a module's call costs.

pip install torch diffusers==0.43.0 accelerate and this package's wheel; then python bench/pytorch.py [ROUNDS]
"""

import sys
import time
import timeit
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import diffusers
import torch
from dq_kernels.torch import quantize_, use_integer_attention
from torch import Tensor

TEXT_TOKENS, SIDE, WIDTH = 512, 64, 3072


def only_block(model: Any) -> Any:
    return [*model.transformer_blocks, *model.single_transformer_blocks][0]


def bits_per_weight(block: torch.nn.Module, weights: int) -> float:
    return 8 * sum(each.nbytes for each in block.parameters()) / weights


def race_block(double_blocks: int, rounds: int) -> None:
    narrow = diffusers.FluxTransformer2DModel(num_layers=double_blocks, num_single_layers=1 - double_blocks).eval()
    narrow = torch.nn.Module.bfloat16(narrow)
    places = diffusers.FluxPipeline._prepare_latent_image_ids(1, SIDE, SIDE, "cpu", torch.float32)
    rotary = narrow.pos_embed(torch.cat([torch.zeros(TEXT_TOKENS, 3), places]))
    inputs = [torch.randn(shape).bfloat16() for shape in [(1, SIDE**2, WIDTH), (1, TEXT_TOKENS, WIDTH), (1, WIDTH)]]
    quantized = deepcopy(narrow)
    quantize_(quantized, method="orbitquant")
    integer = deepcopy(quantized)
    use_integer_attention(integer)
    blocks = {
        "diffusers, f32": deepcopy(only_block(narrow)).float(),
        "diffusers, bf16": only_block(narrow),
        "W4A4, f32": deepcopy(only_block(quantized)).float(),
        "W4A4, bf16": only_block(quantized),
        "W4A4 and integer attention, f32": deepcopy(only_block(integer)).float(),
        "W4A4 and integer attention, bf16": only_block(integer),
    }
    before = torch.cat([inputs[1], inputs[0]], 1).double()
    best: dict[str, float] = {}
    changes: dict[str, Tensor] = {}
    for _ in range(rounds):
        for name, block in blocks.items():
            own = [each.float() for each in inputs] if name.endswith("f32") else inputs
            start = time.perf_counter()
            result = block(*own, rotary)
            best[name] = min(best.get(name, torch.inf), time.perf_counter() - start)
            changes[name] = torch.cat(result, 1).double() - before
    weights, exact = sum(each.numel() for each in only_block(narrow).parameters()), changes["diffusers, f32"]
    print(f"\nA FLUX.1 {'double' if double_blocks else 'single'} block. The error is of what it adds to its input.")
    print(f"{'model':34}{'best ms':>8}{'over bf16':>11}{'error':>8}{'bits/weight':>13}")
    for name, seconds in best.items():
        error = (changes[name] - exact).norm() / exact.norm()
        ratio, bits = best["diffusers, bf16"] / seconds, bits_per_weight(blocks[name], weights)
        print(f"{name:34}{1000 * seconds:8.0f}{ratio:10.2f}x{error:8.3f}{bits:13.2f}", flush=True)


def microseconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=10_000, repeat=7)) * 100


def time_calls() -> None:
    model, x = torch.nn.Sequential(torch.nn.Linear(64, 64)), torch.randn(1, 64)
    plain = model[0]
    quantize_(model, method="orbitquant")
    print("One token through a 64x64 layer, kernel included:")
    for name, layer in (("torch.nn.Linear", plain), ("quantized", model[0])):
        print(f"{name:18}{microseconds(partial(layer, x)):6.2f} us")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    print(f"torch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    time_calls()
    if count := int(sys.argv[1]) if len(sys.argv) > 1 else 3:
        for blocks in (1, 0):
            race_block(blocks, count)
