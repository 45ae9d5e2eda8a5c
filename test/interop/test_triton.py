"""examples/triton_server.py, queried with tritonclient."""

import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
import tritonclient.http as triton
from dq_kernels.torch import swap_linears
from support import ROOT, dq, relative_error, wait_for
from transformers import AutoModelForCausalLM, AutoTokenizer
from tritonclient.utils import InferenceServerException

MODEL = "openai-community/gpt2"
PROMPTS = ["One, two, three,", "Monday, Tuesday, Wednesday,", "The President of the United"]


def request(ids):
    return [triton.InferInput("input_ids", [1, len(ids)], "INT64").set_data_from_numpy(np.array([ids], np.int64))]


def is_ready(client):
    try:
        return client.is_model_ready("quantized")
    except OSError:
        return False


def test_triton_serves_the_quantized_model(tmp_path):
    checkpoint = tmp_path / "gpt2.safetensors"
    dq("quantize", f"hf:{MODEL}", "-o", checkpoint, "--activation-bits", 16)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(MODEL), AutoTokenizer.from_pretrained(MODEL)
    swap_linears(model, checkpoint)
    prompts = tokenizer(PROMPTS)["input_ids"]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = subprocess.Popen(
        [sys.executable, ROOT / "examples" / "triton_server.py", MODEL, checkpoint, f"--port={port}"]
    )
    try:
        with triton.InferenceServerClient(f"127.0.0.1:{port}", concurrency=4) as client:
            wait_for(lambda: is_ready(client), server)
            with pytest.raises(InferenceServerException):
                client.infer("quantized", request([10**9]))
            pending = [client.async_infer("quantized", request(ids)) for ids in prompts]
            answers = [torch.tensor(each.get_result().as_numpy("logits")[0]) for each in pending]
            print("Triton", client.get_server_metadata()["version"])
    finally:
        server.send_signal(signal.SIGINT)
        server.wait(60)
    assert [tokenizer.decode(logits.argmax()) for logits in answers] == [" four", " Thursday", " States"]
    for ids, logits in zip(prompts, answers, strict=True):
        with torch.no_grad():
            # Float rounding, which differs with the batch.
            assert relative_error(logits, model(torch.tensor([ids])).logits[0, -1]) < 2**-16
