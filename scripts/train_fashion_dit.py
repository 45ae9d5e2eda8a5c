"""Trains the bundled DiT and its scorer on Fashion-MNIST, and writes them to models/fashion-dit.

apt-get install dataset-fashion-mnist
pip install torch diffusers==0.43.0
python scripts/train_fashion_dit.py
"""

import argparse
import copy
import gzip
import json
import math
from pathlib import Path

import torch
from diffusers import DDIMScheduler, DiTTransformer2DModel
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

DATA = Path("/usr/share/datasets/fashion-mnist")
FOLDER = Path(__file__).parent.parent / "models" / "fashion-dit"
CLASSES, SIDE, BATCH = 10, 28, 64


def read_split(split: str) -> tuple[Tensor, Tensor]:
    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((DATA / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    return read("images-idx3", 16).view(-1, 1, SIDE, SIDE) / 127.5 - 1, read("labels-idx1", 8).long()


def new_model() -> DiTTransformer2DModel:
    model = DiTTransformer2DModel(
        num_attention_heads=6,
        attention_head_dim=32,
        in_channels=1,
        out_channels=1,
        num_layers=4,
        sample_size=SIDE,
        patch_size=4,
        num_embeds_ada_norm=CLASSES,
    )
    for name, parameter in model.named_parameters():
        if "norm1.linear" in name or "proj_out" in name:
            nn.init.zeros_(parameter)
        elif "embedding_table" in name:
            nn.init.normal_(parameter, std=0.3)
    # In training mode, every block would drop labels on its own.
    return model.eval()


def loss_of(model: nn.Module, scheduler: DDIMScheduler, images: Tensor, labels: Tensor) -> Tensor:
    # One time from each of as many equal spans as there are images, which steadies the gradient.
    times = ((torch.arange(len(images)) + torch.rand(len(images))) * 1000 / len(images)).long().clamp(max=999)
    noise = torch.randn_like(images)
    labels = labels.masked_fill(torch.rand(len(labels)) < 0.1, CLASSES)
    output = model(scheduler.add_noise(images, noise, times), times, labels).sample
    return functional.mse_loss(output, scheduler.get_velocity(images, noise, times))


class Muon(torch.optim.Optimizer):
    """Momentum whose singular values are evened out. PyTorch's own does that in bf16, which most CPUs emulate."""

    def __init__(self, parameters: list[nn.Parameter], rate: float) -> None:
        super().__init__(parameters, {"lr": rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 0.05)
                update = weight.grad.lerp(momentum, 0.95)
                tall = update.shape[0] > update.shape[1]
                update = (update.T if tall else update) / (update.norm() + 1e-12)
                for _ in range(5):
                    gram = update @ update.T
                    update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
                weight.sub_(update.T if tall else update, alpha=group["lr"] * 0.2 * math.sqrt(max(weight.shape)))


def train_model(scheduler: DDIMScheduler, images: Tensor, labels: Tensor, steps: int) -> DiTTransformer2DModel:
    model = new_model()
    average = copy.deepcopy(model)
    matrices: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        (matrices if parameter.ndim == 2 and (".attn1." in name or ".ff." in name) else others).append(parameter)
    optimizers = [Muon(matrices, 2e-3), torch.optim.AdamW(others, 1e-3, (0.9, 0.99), weight_decay=0, fused=True)]
    rates = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: min((step + 1) / 50, 1, 1.6 * (1 - step / steps)))
        for each in optimizers
    ]
    smoothed = 0.0
    for step in range(steps):
        chosen = torch.randint(len(images), (BATCH,))
        loss = loss_of(model, scheduler, images[chosen], labels[chosen])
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


def statistics_of(images: Tensor) -> Tensor:
    """The same four as in lib/models/dit/bundled.ts."""
    roughness = images.diff(dim=-1).abs().mean((1, 2, 3))
    pixels = images.flatten(1)
    return torch.stack([pixels.mean(1), pixels.std(1, correction=0), roughness, (pixels < -0.9).float().mean(1)], 1)


def train_scorer(images: Tensor, labels: Tensor) -> tuple[nn.Module, dict[str, Tensor]]:
    hidden, classes = nn.Linear(SIDE * SIDE, 64), nn.Linear(64, CLASSES)
    classifier = nn.Sequential(nn.Flatten(), hidden, nn.SiLU(), classes)
    optimizer = torch.optim.AdamW(classifier.parameters())
    rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=4000)
    for _ in range(4000):
        chosen = torch.randint(len(images), (128,))
        optimizer.zero_grad()
        functional.cross_entropy(classifier(images[chosen]), labels[chosen]).backward()
        optimizer.step()
        rate.step()
    by_class = [statistics_of(images[labels == label]) for label in range(CLASSES)]
    return classifier, {
        **hidden.state_dict(prefix="hidden."),
        **classes.state_dict(prefix="classes."),
        "means": torch.stack([each.mean(0) for each in by_class]),
        "deviations": torch.stack([each.std(0) for each in by_class]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    (images, labels), (test_images, test_labels) = read_split("train"), read_split("t10k")
    scheduler = DDIMScheduler(
        beta_schedule="squaredcos_cap_v2",
        prediction_type="v_prediction",
        timestep_spacing="trailing",
        clip_sample=False,
    )
    classifier, scorer = train_scorer(images, labels)
    model = train_model(scheduler, images, labels, steps)
    with torch.no_grad():
        print(f"test loss {loss_of(model, scheduler, test_images[:1000], test_labels[:1000]):.4f}")
        print(f"the scorer's test accuracy {(classifier(test_images).argmax(1) == test_labels).float().mean():.3f}")

    model.half().save_pretrained(FOLDER)
    # By this name a quantized copy is known to go with the scorer.
    config = json.loads((FOLDER / "config.json").read_text()) | {"_name_or_path": "dq-kernels/fashion-dit"}
    (FOLDER / "config.json").write_text(json.dumps(config, indent=2, sort_keys=True) + "\n")
    scheduler.save_config(FOLDER)
    save_file({name: tensor.half() for name, tensor in scorer.items()}, FOLDER / "scorer.safetensors")


if __name__ == "__main__":
    main()
