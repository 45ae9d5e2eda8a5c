"""What users do with a quantized model, on each of seven: save, reload, compile, offload, and add a LoRA."""

import copy
import subprocess
import sys

import peft
import peft.functional
import pytest
import torch
from diffusers.hooks import apply_group_offloading
from dq_kernels import DqError
from dq_kernels.torch import DqConfig, quantize_
from dq_kernels.torch._description import Reader
from support import dq, relative_error

import models
from models import built, run

MODELS = [models.flux, models.z_image, models.wan_from_text, models.sdxl, models.t5, models.smollm2, models.cifar10]
PLAIN = {"method": "orbitquant", "calibration_tokens": 0}
# Some hundred roundings of 2^-24.
TOLERANCE = 2**-16


class Case:
    def __init__(self, build):
        self.float, self.inputs = built(build)
        self.quantized = copy.deepcopy(self.float)
        self.names = quantize_(self.quantized, **PLAIN, activation_bits=16)
        self.output = run(self.quantized, self.inputs)

    def dequantized(self):
        model = copy.deepcopy(self.float)
        for name in self.names:
            model.get_submodule(name).weight.data = self.quantized.get_submodule(name).weight.clone()
        return model


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(request.param)


def test_it_is_the_float_model_with_dequantized_weights(case):
    assert relative_error(case.output, run(case.dequantized(), case.inputs)) < TOLERANCE
    assert relative_error(case.output, run(case.float, case.inputs)) > 2**-11


def test_saving_and_quantizing_while_loading_keep_the_bits(case, tmp_path):
    kind = type(case.float)
    case.float.save_pretrained(tmp_path / "float")
    loaded = kind.from_pretrained(tmp_path / "float", quantization_config=DqConfig(**PLAIN))
    direct = copy.deepcopy(case.float)
    quantize_(direct, **PLAIN)
    expected = run(direct, case.inputs)
    assert torch.equal(run(loaded, case.inputs), expected)
    for index, model in enumerate([loaded, direct]):
        model.save_pretrained(tmp_path / str(index))
        again = kind.from_pretrained(tmp_path / str(index))
        assert torch.equal(run(again, case.inputs), expected)
    again.save_pretrained(tmp_path / "again")
    (first,), (second,) = ((tmp_path / name).glob("*.safetensors") for name in ("1", "again"))
    assert first.read_bytes() == second.read_bytes()
    direct.load_state_dict(case.quantized.state_dict())
    assert torch.equal(run(direct, case.inputs), case.output)


def test_node_opens_the_folder_and_makes_the_same_codes(case, tmp_path):
    def layers_in(path):
        data = memoryview(path.read_bytes())
        reader = Reader(lambda start, into: into.__setitem__(slice(None), data[start:][: len(into)]), len(data), "")
        return {name: reader.layer(name).to_checkpoint() for name in reader.layers}

    case.quantized.save_pretrained(tmp_path / "quantized")
    case.float.save_pretrained(tmp_path / "float")
    flags = ["--method", "orbitquant", "--activation-bits", 16, "--calibration-tokens", 0]
    dq("quantize", tmp_path / "float", "-o", tmp_path / "node.safetensors", *flags)
    dq("quantize", tmp_path / "quantized", "-o", tmp_path / "python.safetensors")
    of_node, of_python = (layers_in(tmp_path / f"{name}.safetensors") for name in ("node", "python"))
    assert set(of_node) == set(of_python) == set(case.names)
    # Node has no architecture for SDXL, and the name of this layer does not tell its stride.
    differing = {name for name in of_node if not torch.equal(of_node[name], of_python[name])}
    assert differing == ({"down_blocks.0.downsamplers.0.conv"} if "added_cond_kwargs" in case.inputs else set())


def test_loading_without_the_package_fails(case, tmp_path):
    case.quantized.save_pretrained(tmp_path)
    kind = type(case.float)
    package = kind.__module__.partition(".")[0]
    code = f"import {package}; {package}.{kind.__name__}.from_pretrained({str(tmp_path)!r})"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.returncode == 1
    assert "dq-kernels" in ended.stderr


def test_it_compiles_into_one_graph(case):
    torch.compiler.reset()
    seen = []

    def backend(graph, inputs):
        seen.extend(node.target for node in graph.graph.nodes)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(case.quantized, fullgraph=True, backend=backend)
    assert relative_error(run(compiled, case.inputs), case.output) < TOLERANCE
    assert torch.ops.dq_kernels.linear in seen


@pytest.mark.parametrize("level", ["block_level", "leaf_level"])
def test_group_offload_to_disk_moves_the_codes(case, tmp_path, level):
    if level == "leaf_level" and "input_ids" in case.inputs:
        pytest.skip("diffusers loses tied weights at this level, in a float model too")
    model = copy.deepcopy(case.quantized)
    codes = [model.get_submodule(name).codes for name in case.names]
    before = {each.data_ptr() for each in codes}
    kept = [each.data for each in codes]
    apply_group_offloading(model, "cpu", offload_type=level, num_blocks_per_group=1, offload_to_disk_path=str(tmp_path))
    for each in kept:
        each.zero_()
    assert not before & {each.data_ptr() for each in codes}
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) > sum(each.nbytes for each in codes)
    for _ in range(2):
        assert relative_error(run(model, case.inputs), case.output) < TOLERANCE


def test_lora_matches_peft_on_the_dequantized_weights(case, monkeypatch):
    ours, reference = copy.deepcopy(case.quantized), case.dequantized()
    for model in (ours, reference):
        torch.manual_seed(1)
        for name, rank in (("first", 4), ("second", 6)):
            config = peft.LoraConfig(r=rank, lora_alpha=1, target_modules=case.names, init_lora_weights=False)
            peft.inject_adapter_in_model(config, model, name)
        peft.functional.set_adapter(model, ["first", "second"])
        model.eval()
    expected = run(reference, case.inputs)
    assert relative_error(expected, case.output) > 2**-10
    # On the fused branch, peft's own forward never runs.
    monkeypatch.setattr(peft.tuners.lora.layer.Linear, "forward", None)
    assert relative_error(run(ours, case.inputs), expected) < TOLERANCE
    with pytest.raises(DqError, match="backward"):
        result = ours(**case.inputs, return_dict=False)[0]
        result[0].sum().backward()
