"""What the scripts that train the bundled models share."""

import copy
import gzip
import json
import math
from collections.abc import Callable
from pathlib import Path

import torch
from diffusers import DDIMScheduler
from torch import Tensor, nn
from torch.nn import functional

DATA = Path("/usr/share/datasets/fashion-mnist")
MODELS = Path(__file__).parents[2] / "models"
SIDE = 28
SCHEDULER = DDIMScheduler(
    beta_schedule="squaredcos_cap_v2",
    prediction_type="v_prediction",
    timestep_spacing="trailing",
    clip_sample=False,
)


def read_split(split: str) -> tuple[Tensor, Tensor]:
    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((DATA / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    return read("images-idx3", 16).view(-1, 1, SIDE, SIDE) / 127.5 - 1, read("labels-idx1", 8).long()


def loss_of(predict: Callable[[Tensor, Tensor], Tensor], images: Tensor) -> Tensor:
    # One time from each of as many equal spans as there are images, which steadies the gradient.
    times = ((torch.arange(len(images)) + torch.rand(len(images))) * 1000 / len(images)).long().clamp(max=999)
    noise = torch.randn_like(images)
    output = predict(SCHEDULER.add_noise(images, noise, times), times)
    return functional.mse_loss(output, SCHEDULER.get_velocity(images, noise, times))


class Muon(torch.optim.Optimizer):
    """Momentum whose singular values are evened out. PyTorch's own does that in bf16, which most CPUs emulate."""

    def __init__(self, parameters: list[nn.Parameter], rate: float) -> None:
        super().__init__(parameters, {"lr": rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.05)
                update = weight.grad.lerp(momentum, 0.95).flatten(1)
                tall = update.shape[0] > update.shape[1]
                update = (update.T if tall else update) / (update.norm() + 1e-12)
                for _ in range(5):
                    gram = update @ update.T
                    update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
                size = group["lr"] * 0.2 * math.sqrt(max(update.shape))
                weight.sub_((update.T if tall else update).reshape(weight.shape), alpha=size)


def train(model: nn.Module, is_matrix: Callable[[str], bool], next_loss: Callable[[], Tensor], steps: int) -> nn.Module:
    """Returns the moving average of the weights."""
    average = copy.deepcopy(model)
    matrices: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        (matrices if parameter.ndim > 1 and is_matrix(name) else others).append(parameter)
    optimizers = [Muon(matrices, 2e-3), torch.optim.AdamW(others, 1e-3, (0.9, 0.99), weight_decay=0, fused=True)]
    rates = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: min((step + 1) / 50, 1, 1.6 * (1 - step / steps)))
        for each in optimizers
    ]
    smoothed = 0.0
    for step in range(steps):
        loss = next_loss()
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        for optimizer, rate in zip(optimizers, rates, strict=True):
            optimizer.step()
            rate.step()
        for kept, parameter in zip(average.parameters(), model.parameters(), strict=True):
            kept.data.lerp_(parameter.data, 0.01)
        smoothed += (loss.item() - smoothed) / min(step + 1, 50)
        if step % 50 == 49:
            print(f"step {step + 1}: loss {smoothed:.4f}", flush=True)
    return average


def save(model: nn.Module, name: str) -> None:
    folder = MODELS / name
    model.half().save_pretrained(folder)
    # By this name a quantized copy is known to go with the float model.
    config = json.loads((folder / "config.json").read_text()) | {"_name_or_path": f"dq-kernels/{name}"}
    (folder / "config.json").write_text(json.dumps(config, indent=2, sort_keys=True) + "\n")
    SCHEDULER.save_config(folder)
