"""Writes a copy of GPT-2 whose block layers hold the values of ggml's Q4_0, for `dq-kernels eval`.

pip install gguf==0.19.0 huggingface-hub safetensors
python bench/q4_0_model.py FOLDER
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
from gguf import GGMLQuantizationType, dequantize, quantize
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file, save_file

MODEL = "openai-community/gpt2"
LAYER = re.compile(r"h\.\d+\.(attn\.c_attn|attn\.c_proj|mlp\.c_fc|mlp\.c_proj)\.weight")


def through_q4_0(weight: np.ndarray) -> np.ndarray:
    """GPT-2 stores [inputs, outputs], and ggml's blocks run along the inputs."""
    blocks = quantize(np.ascontiguousarray(weight.T), GGMLQuantizationType.Q4_0)
    return np.ascontiguousarray(dequantize(blocks, GGMLQuantizationType.Q4_0).T)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    tensors = load_file(hf_hub_download(MODEL, "model.safetensors"))
    rounded = {name: through_q4_0(tensor) if LAYER.fullmatch(name) else tensor for name, tensor in tensors.items()}
    save_file(rounded, folder / "model.safetensors")
    for name in ("config.json", "tokenizer.json"):
        shutil.copyfile(hf_hub_download(MODEL, name), folder / name)
