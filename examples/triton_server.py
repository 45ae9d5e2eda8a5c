"""Serves a quantized language model from Triton Inference Server: token ids in, the next token's logits out.

dq-kernels quantize hf:openai-community/gpt2 -o gpt2.safetensors --activation-bits 8
python examples/triton_server.py openai-community/gpt2 gpt2.safetensors
"""

import argparse
import os
import sysconfig

import numpy as np
import torch
from dq_kernels.torch import swap_linears
from numpy.typing import NDArray
from pytriton.decorators import batch
from pytriton.model_config import ModelConfig, Tensor
from pytriton.triton import Triton, TritonConfig
from transformers import AutoModelForCausalLM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="the float model's folder or name on the hub")
    parser.add_argument("checkpoint", help="its quantized layers")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()

    model = AutoModelForCausalLM.from_pretrained(options.model)
    swap_linears(model, options.checkpoint)

    # Triton joins requests of equal length.
    @batch
    def next_logits(input_ids: NDArray[np.int64]) -> dict[str, NDArray[np.float32]]:
        with torch.inference_mode():
            logits = model(torch.tensor(input_ids), use_cache=False, logits_to_keep=1).logits
        return {"logits": logits[:, -1].float().numpy()}

    # Triton embeds Python, and must find this interpreter's library before the system's.
    folders = [sysconfig.get_config_var("LIBDIR"), os.environ.get("LD_LIBRARY_PATH")]
    os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
    config = TritonConfig(http_address=options.host, http_port=options.port, allow_grpc=False, allow_metrics=False)
    with Triton(config=config) as triton:
        triton.bind(
            model_name="quantized",
            infer_func=next_logits,
            inputs=[Tensor(name="input_ids", dtype=np.int64, shape=(-1,))],
            outputs=[Tensor(name="logits", dtype=np.float32, shape=(model.config.vocab_size,))],
            config=ModelConfig(max_batch_size=32),
        )
        triton.serve()


if __name__ == "__main__":
    main()
