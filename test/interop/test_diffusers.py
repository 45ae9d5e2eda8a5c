"""Tiny transformers with random weights, saved by diffusers, quantized by the command, and run in diffusers."""

import copy
import re

import pytest
import torch
from accelerate import init_empty_weights
from dq_kernels import load_layers
from dq_kernels.torch import record_inputs, swap_linears
from safetensors import safe_open
from support import dq, relative_error

from models import dit, flux, pixart, wan


class Case:
    def __init__(self, build, folder):
        torch.manual_seed(0)
        self.model, self.inputs = build()
        self.model.eval().save_pretrained(folder / "model")
        self.folder = folder
        self.checkpoint = folder / "quantized.safetensors"

    def quantize(self, *flags):
        return dq("quantize", self.folder / "model", "-o", self.checkpoint, *flags)

    def swapped(self):
        model = type(self.model).from_pretrained(self.folder / "model")
        swap_linears(model, self.checkpoint)
        return model

    def run(self, model, dtype=torch.float32):
        inputs = {name: x.to(dtype) if x.is_floating_point() else x for name, x in self.inputs.items()}
        with torch.no_grad():
            return model(**inputs).sample


@pytest.fixture(params=[flux, pixart, wan, dit])
def case(request, tmp_path):
    return Case(request.param, tmp_path)


def test_every_layer_gets_the_right_rule(case):
    # By what a layer does: in a block, one that sees a sequence is W4A4, and one that sees a vector keeps float inputs.
    expected = {}
    for name, module in case.model.named_modules():
        if isinstance(module, (torch.nn.Linear, torch.nn.Embedding)) and re.match(r"\w*blocks\.\d", name):
            expected[name] = None
            module.register_forward_pre_hook(
                lambda _, x, name=name: expected.update({name: 4 if x[0].ndim == 3 else 16})
            )
    case.run(case.model)
    assert {
        layer["name"]: layer["activationBits"] for layer in case.quantize("--method", "orbitquant")["layers"]
    } == expected


def test_the_swapped_model_is_the_float_one_with_dequantized_weights(case):
    case.quantize("--activation-bits", 16)
    reference = copy.deepcopy(case.model)
    for name, layer in load_layers(case.checkpoint).items():
        module, weight = reference.get_submodule(name), torch.from_numpy(layer.dequantize())
        module.weight.data = weight.T if isinstance(module, torch.nn.Embedding) else weight
    output = case.run(case.swapped())
    # Some hundred roundings of 2^-24, against an error of quantization that is a thousand times as large.
    assert relative_error(output, case.run(reference)) < 2**-17
    assert relative_error(output, case.run(case.model)) > 2**-10


def test_w4a4_runs_in_float32_and_bfloat16(case):
    case.quantize("--method", "orbitquant")
    model, expected = case.swapped(), case.run(case.model)
    # One layer's error is 0.14, and the residual stream goes past the layers.
    assert relative_error(case.run(model), expected) < 0.14
    output = case.run(model.to(torch.bfloat16), torch.bfloat16)
    assert output.dtype == torch.bfloat16
    assert relative_error(output, expected) < 0.14


def test_recorded_inputs_calibrate_svdquant(case):
    inputs = case.folder / "inputs.safetensors"
    with record_inputs(case.model, inputs, tokens=100):
        expected = case.run(case.model)
    case.quantize("--method", "rtn", "--group-size", 64, "--calibration", inputs)
    plain = relative_error(case.run(case.swapped()), expected)
    case.quantize("--method", "svdquant", "--rank", 8, "--calibration", inputs)
    assert relative_error(case.run(case.swapped()), expected) < plain


def test_the_checkpoint_alone_makes_the_model(case):
    case.quantize()
    with init_empty_weights():
        model = type(case.model).from_config(case.model.config)
    swap_linears(model, case.checkpoint)
    with safe_open(case.checkpoint, "pt") as file:
        model.load_state_dict({name: file.get_tensor(name) for name in model.state_dict()}, assign=True)
    assert torch.equal(case.run(model.eval()), case.run(case.swapped()))
