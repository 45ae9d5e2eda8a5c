"""Trains the bundled UNet on Fashion-MNIST, and writes it to models/fashion-unet.

apt-get install dataset-fashion-mnist
pip install torch diffusers==0.43.0
python scripts/train/train_fashion_unet.py
"""

import argparse

import torch
from diffusers import UNet2DModel
from fashion import SIDE, loss_of, read_split, save, train
from torch import Tensor, nn

BATCH = 32


def new_model() -> UNet2DModel:
    model = UNet2DModel(
        sample_size=SIDE,
        in_channels=1,
        out_channels=1,
        block_out_channels=(32, 64, 64),
        down_block_types=("DownBlock2D", "DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("AttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
        layers_per_block=1,
        attention_head_dim=32,
        norm_num_groups=8,
    )
    for name, parameter in model.named_parameters():
        if any(last in name for last in ("conv2", "to_out", "conv_out")):
            nn.init.zeros_(parameter)
    return model.to(memory_format=torch.channels_last)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    images, test_images = read_split("train")[0], read_split("t10k")[0]
    student = new_model()

    def next_loss() -> Tensor:
        return loss_of(lambda x, times: student(x, times).sample, images[torch.randint(len(images), (BATCH,))])

    model = train(student, lambda name: "_block" in name, next_loss, steps)
    with torch.no_grad():
        print(f"test loss {loss_of(lambda x, times: model(x, times).sample, test_images[:1000]):.4f}")
    save(model.to(memory_format=torch.contiguous_format), "fashion-unet")


if __name__ == "__main__":
    main()
