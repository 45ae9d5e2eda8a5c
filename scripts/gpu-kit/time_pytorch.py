"""Times PyTorch's f16 and int8 products, and its f16 attention, at the sizes at which the kit times ours."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch.nn.functional import linear, scaled_dot_product_attention

SHAPES = [(4608, 3072, 3072), (4096, 3072, 12288), (4096, 12288, 3072), (4608, 15360, 3072), (2048, 4096, 14336)]
ATTENTIONS = {"FLUX": (4608, 24, 24, False), "Wan": (7800, 12, 12, False), "Llama": (2048, 32, 8, True)}
PASSES, CALLS = 5, 20


def best_ms(call: Callable[[], object]) -> float:
    times = []
    for _ in range(PASSES):
        torch.cuda.synchronize()
        start = time.perf_counter()
        for _ in range(CALLS):
            call()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * min(times) / CALLS


def halves(*shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.float16, device="cuda")


print(f"PyTorch {torch.__version__}. The int8 time is of the product alone, without quantizing or scaling.")
for tokens, inputs, outputs in SHAPES:
    x, weight = halves(tokens, inputs), halves(outputs, inputs)
    in_bytes = partial(torch._int_mm, (30 * x).to(torch.int8), (30 * weight).to(torch.int8).T)
    in_halves = partial(linear, x, weight)
    print(f"{tokens}x{inputs}x{outputs}: f16 {best_ms(in_halves):.3f} ms, int8 {best_ms(in_bytes):.3f} ms")
for model, (tokens, heads, kv_heads, causal) in ATTENTIONS.items():
    operands = [halves(1, count, tokens, 128) for count in (heads, kv_heads, kv_heads)]
    attend = partial(scaled_dot_product_attention, *operands, is_causal=causal, enable_gqa=heads != kv_heads)
    print(f"{model}'s attention: {best_ms(attend):.3f} ms")
