"""Has llama.cpp quantize GPT-2, and writes each file's weights as a float model, for `npm run bench:gguf`.

It needs llama-imatrix and llama-quantize on the path.

pip install gguf==0.19.0 huggingface-hub safetensors
python bench/llama_cpp_models.py FOLDER wiki.valid.raw
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file, save_file

MODEL = "openai-community/gpt2"
# The types that llama.cpp offers at about each number of bits.
TYPES = {"2.5": ["IQ2_S", "IQ2_M", "Q2_K_S"], "3.5": ["IQ3_S", "Q3_K_S"], "4.5": ["IQ4_NL", "Q4_K_S"]}
CALIBRATION_WINDOWS = 8

Tensors = dict[str, np.ndarray]


def turned(name: str, tensor: np.ndarray) -> np.ndarray:
    """GPT-2's blocks store [inputs, outputs], and llama.cpp's the reverse."""
    return np.ascontiguousarray(tensor.T if name.startswith("h.") else tensor)


def gguf_names(tensors: Tensors, blocks: int) -> dict[str, str]:
    """It leaves out the attention masks, which are no weights."""
    table = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, blocks)
    found = {name: table.get_name(name, try_suffixes=(".weight", ".bias")) for name in tensors}
    return {name: theirs for name, theirs in found.items() if theirs is not None}


def write_gguf(path: Path, config: dict[str, int], tensors: Tensors, names: dict[str, str]) -> None:
    """The head stays tied to the embeddings, which gives llama.cpp its smallest files."""
    tokenizer = json.loads(Path(hf_hub_download(MODEL, "tokenizer.json")).read_text(encoding="utf-8"))["model"]
    writer = gguf.GGUFWriter(path, "gpt2")
    writer.add_block_count(config["n_layer"])
    writer.add_context_length(config["n_positions"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(config["layer_norm_epsilon"])
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(tokenizer["vocab"], key=tokenizer["vocab"].get))
    writer.add_token_merges(tokenizer["merges"])
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])
    for name, theirs in names.items():
        writer.add_tensor(theirs, turned(name, tensors[name]))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_as_float(path: Path, names: dict[str, str], folder: Path) -> None:
    values = {tensor.name: gguf.dequantize(tensor.data, tensor.tensor_type) for tensor in gguf.GGUFReader(path).tensors}
    folder.mkdir(exist_ok=True)
    save_file({name: turned(name, values[theirs]) for name, theirs in names.items()}, folder / "model.safetensors")
    for name in ("config.json", "tokenizer.json"):
        shutil.copyfile(hf_hub_download(MODEL, name), folder / name)


def main(folder: Path, text: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    config = json.loads(Path(hf_hub_download(MODEL, "config.json")).read_text(encoding="utf-8"))
    tensors = load_file(hf_hub_download(MODEL, "model.safetensors"))
    names = gguf_names(tensors, config["n_layer"])
    source, matrix = folder / "f32.gguf", folder / "imatrix.gguf"
    write_gguf(source, config, tensors, names)
    windows = ["--ctx-size", str(config["n_positions"]), "--chunks", str(CALIBRATION_WINDOWS)]
    subprocess.run(["llama-imatrix", "-m", source, "-f", text, "-o", matrix, *windows], check=True)

    files = []
    for bits, kinds in TYPES.items():
        for kind in kinds:
            path = folder / f"{kind}.gguf"
            subprocess.run(["llama-quantize", "--imatrix", matrix, source, path, kind], check=True)
            write_as_float(path, names, folder / kind)
            files.append({"name": kind, "bits": bits, "bytes": path.stat().st_size})
    (folder / "files.json").write_text(json.dumps(files), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
