"""The real GPT-2, whose perplexity under transformers must be that of `dq-kernels eval`."""

import math

import pytest
import torch
from dq_kernels.torch import record_inputs, swap_linears
from support import ROOT, dq
from torch.nn.functional import cross_entropy
from transformers import AutoModelForCausalLM, AutoTokenizer

MODEL = "openai-community/gpt2"
TEXT = ROOT / "LICENSE"
WINDOW, TOKENS = 512, 2048


def windows_of(path):
    return torch.tensor(AutoTokenizer.from_pretrained(MODEL)(path.read_text())["input_ids"][:TOKENS]).view(-1, WINDOW)


def loss_of(model):
    # In float32, the sum over 50,257 classes drops enough small terms to move the loss by 1e-5.
    with torch.no_grad():
        losses = [cross_entropy(model(ids[None]).logits[0, :-1].double(), ids[1:]) for ids in windows_of(TEXT)]
    return float(sum(losses)) * WINDOW / TOKENS


def our_loss(checkpoint):
    report = dq("eval", checkpoint, "--text", TEXT, "--max-tokens", TOKENS, "--context-length", WINDOW)
    return math.log(report["perplexity"])


# The two differ in float rounding between the layers. Coded activations turn that into some other codes, which at worst
# draws their noise anew: about 0.07 in a token's loss at 8 bits, as a change of 1e-7 in the embeddings shows, and 0.4
# at 4. These are four deviations of the mean.
@pytest.mark.parametrize(("bits", "tolerance"), [(16, 1e-5), (8, 4 * 0.07 / TOKENS**0.5), (4, 4 * 0.4 / TOKENS**0.5)])
def test_swapped_gpt2_has_our_perplexity(tmp_path, bits, tolerance):
    checkpoint = tmp_path / "gpt2.safetensors"
    dq("quantize", f"hf:{MODEL}", "-o", checkpoint, "--activation-bits", bits)
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    in_float = loss_of(model)
    assert len(swap_linears(model, checkpoint)) == 48
    theirs, ours = loss_of(model), our_loss(checkpoint)
    print(
        f"W4A{bits}: {math.exp(theirs):.6g} in transformers, {math.exp(ours):.6g} here, {math.exp(in_float):.6g} float"
    )
    assert abs(theirs - ours) < tolerance < (ours - in_float) / 3
    assert model.generate(windows_of(TEXT)[:1, :20], max_new_tokens=5, do_sample=False).shape == (1, 25)


def test_recorded_inputs_calibrate_gptq(tmp_path):
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    with record_inputs(model, tmp_path / "inputs.safetensors"), torch.no_grad():
        model(windows_of(ROOT / "docs" / "reference" / "methods.md"), logits_to_keep=1)
    shared = ["quantize", f"hf:{MODEL}", "--weight-bits", 3, "--activation-bits", 16, "--group-size", 64]
    dq(*shared, "-o", tmp_path / "rtn", "--method", "rtn")
    dq(*shared, "-o", tmp_path / "gptq", "--method", "gptq", "--calibration", tmp_path / "inputs.safetensors")
    assert our_loss(tmp_path / "gptq") < our_loss(tmp_path / "rtn")
