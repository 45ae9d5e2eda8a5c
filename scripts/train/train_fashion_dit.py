"""Trains the bundled DiT and its scorer on Fashion-MNIST, and writes them to models/fashion-dit.

apt-get install dataset-fashion-mnist
pip install torch diffusers==0.43.0
python scripts/train/train_fashion_dit.py
"""

import argparse

import torch
from diffusers import DiTTransformer2DModel
from fashion import MODELS, SIDE, loss_of, read_split, save, train
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

CLASSES, BATCH = 10, 64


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


def guided_loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    def predict(x: Tensor, times: Tensor) -> Tensor:
        return model(x, times, labels.masked_fill(torch.rand(len(labels)) < 0.1, CLASSES)).sample

    return loss_of(predict, images)


def statistics_of(images: Tensor) -> Tensor:
    """The same four as in lib/models/tasks/diffusion/bundled.ts."""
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
    classifier, scorer = train_scorer(images, labels)
    student = new_model()

    def next_loss() -> Tensor:
        chosen = torch.randint(len(images), (BATCH,))
        return guided_loss(student, images[chosen], labels[chosen])

    model = train(student, lambda name: ".attn1." in name or ".ff." in name, next_loss, steps)
    with torch.no_grad():
        print(f"test loss {guided_loss(model, test_images[:1000], test_labels[:1000]):.4f}")
        print(f"the scorer's test accuracy {(classifier(test_images).argmax(1) == test_labels).float().mean():.3f}")

    save(model, "fashion-dit")
    save_file({name: tensor.half() for name, tensor in scorer.items()}, MODELS / "fashion-dit" / "scorer.safetensors")


if __name__ == "__main__":
    main()
