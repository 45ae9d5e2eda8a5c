"""A step of distillation into 2x8 additive codebooks, in PyTorch, for `npm run bench -- --suite tuning`.

pip install torch diffusers==0.43.0 transformers accelerate
Each line that it reads is a case in JSON. It takes that case's steps, and answers with their times.
"""

import copy
import json
import sys
import time
from collections.abc import Callable

import torch
from diffusers import DiTTransformer2DModel
from torch import Tensor, nn
from torch.nn import functional
from transformers import GPT2LMHeadModel
from transformers.pytorch_utils import Conv1D

BOOKS, ENTRIES, LENGTH = 2, 256, 8
Loss = Callable[[], Tensor]


class Additive(nn.Module):
    """The codes are random, since the time does not depend on them."""

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.codes = torch.randint(ENTRIES, (BOOKS, weight.numel() // LENGTH))
        self.codebooks = nn.Parameter(torch.randn(BOOKS, ENTRIES, LENGTH) / BOOKS**0.5)
        self.scales = nn.Parameter(weight.std(dim=1, keepdim=True))
        self.bias = nn.Parameter(bias.clone())

    def forward(self, x: Tensor) -> Tensor:
        first, second = (
            functional.embedding(codes, book) for codes, book in zip(self.codes, self.codebooks, strict=True)
        )
        return functional.linear(x, (first + second).view(len(self.scales), -1) * self.scales, self.bias)


def student_of(teacher: nn.Module) -> nn.Module:
    student = copy.deepcopy(teacher)
    for name, module in list(student.named_modules()):
        if isinstance(module, Conv1D):
            student.set_submodule(name, Additive(module.weight.T, module.bias))
        elif isinstance(module, nn.Linear) and (".attn1." in name or ".ff." in name):
            student.set_submodule(name, Additive(module.weight, module.bias))
        elif isinstance(module, nn.LayerNorm):
            module.requires_grad_()
    return student


def open_dit(path: str, batch: int, _tokens: int) -> tuple[nn.Module, Loss]:
    teacher = DiTTransformer2DModel.from_pretrained(path).float().eval().requires_grad_(False)
    student, side = student_of(teacher), teacher.config.sample_size
    inputs = (
        torch.randn(batch, teacher.config.in_channels, side, side),
        torch.randint(1000, (batch,)),
        torch.randint(10, (batch,)),
    )
    return student, lambda: functional.mse_loss(student(*inputs).sample, teacher(*inputs).sample)


def open_gpt2(path: str, batch: int, tokens: int) -> tuple[nn.Module, Loss]:
    teacher = GPT2LMHeadModel.from_pretrained(path).eval().requires_grad_(False)
    student, ids = student_of(teacher), torch.randint(teacher.config.vocab_size, (batch, tokens))

    def loss() -> Tensor:
        actual, expected = (model(ids, use_cache=False).logits.flatten(0, 1) for model in (student, teacher))
        # It has the gradient of the KL divergence, and fewer passes over the logits.
        return functional.cross_entropy(actual, expected.softmax(-1))

    return student, loss


def main() -> None:
    torch.set_num_threads(int(sys.argv[1]))
    torch.set_flush_denormal(True)
    for line in sys.stdin:
        case = json.loads(line)
        student, loss = {"dit": open_dit, "gpt2": open_gpt2}[case["kind"]](
            case["path"], case["batchSize"], case["tokens"]
        )
        optimizer = torch.optim.Adam([each for each in student.parameters() if each.requires_grad], 1e-4, fused=True)
        times = []
        for _ in range(case["steps"]):
            started = time.perf_counter()
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
            times.append(1000 * (time.perf_counter() - started))
        print(json.dumps({"version": torch.__version__.split("+")[0], "times": times}), flush=True)


if __name__ == "__main__":
    main()
