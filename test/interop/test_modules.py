"""The quantized modules and their operations, one feature at a time."""

import contextlib
import copy
import io
import json
import subprocess
import warnings

import accelerate
import diffusers
import peft
import pytest
import torch
import transformers
from dq_kernels import DqError, _library
from dq_kernels.torch import DqConfig, fuse_blocks, quantize_, record_inputs, swap_linears, use_integer_attention
from safetensors.torch import load_file, save_file
from support import ROOT, dq, relative_error

import models
from models import built, run

OPS = torch.ops.dq_kernels
TOLERANCE = 2**-16
FLOAT_TOKENS = {"method": "orbitquant", "activation_bits": 16}


def mlp():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.GELU(), torch.nn.Linear(128, 96))


def quantized_mlp(**options):
    model = mlp()
    assert quantize_(model, **options) == ["0", "2"]
    return model


def refuses(code, call, *arguments, **options):
    with pytest.raises(DqError) as caught:
        call(*arguments, **options)
    assert caught.value.code == code, caught.value


def test_opcheck_passes():
    model = torch.nn.ModuleDict({"a": mlp()[0], "b": torch.nn.Conv2d(16, 24, 3), "c": torch.nn.Embedding(50, 64)})
    quantize_(model, method="orbitquant", include=["a", "b", "c"])
    a, b, c = model.values()
    x, heads = torch.randn(2, 5, 64), torch.randn(2, 9, 2, 32)
    fused = {"activations": "silu", "norm": "rms", "scale": torch.randn(2, 1, 64), "residual": torch.randn(2, 5, 128)}
    adapter = ([torch.randn(4, 64)], [torch.randn(128, 4)], [0.5], [0])
    for operation, arguments, options in [
        (OPS.linear, (x, [a.codes], [a.key], [128], [], [], [], []), {}),
        (OPS.linear, (x, [a.codes], [a.key], [128], *adapter), {**fused, "dtype": torch.bfloat16}),
        (OPS.conv2d, (torch.randn(2, 16, 7, 6), b.codes, b.key, 24, [3, 3, 2, 1, 1, 1, 1, 0, 0, 1]), {}),
        (OPS.embedding, (torch.tensor([[3, 49]]), c.codes, c.key, 64), {}),
        (OPS.dequantize, (a.codes, a.key, 128, 64), {}),
        (OPS.attention, (heads, heads + 1, heads * 2), {"causal": True}),
    ]:
        assert set(torch.library.opcheck(operation.default, arguments, options).values()) == {"SUCCESS"}


def test_inductor_compiles_it_with_gradients_on_and_sizes_that_change():
    model = torch.nn.Sequential(torch.nn.LayerNorm(64), *quantized_mlp(**FLOAT_TOKENS))
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for tokens in (3, 20):
        x = torch.randn(tokens, 64)
        y = compiled(x)
        assert relative_error(y.detach(), model(x).detach()) < TOLERANCE
    refuses("DQ_UNSUPPORTED", y.sum().backward)


def test_every_method_gives_the_commands_codes(tmp_path):
    model, inputs = mlp(), tmp_path / "inputs.safetensors"
    save_file(model.state_dict(), tmp_path / "float.safetensors")
    with record_inputs(model, inputs):
        model(torch.randn(300, 64))
    with pytest.raises(DqError, match="orbitquant") as caught:
        quantize_(model, method="?")
    methods = json.loads(
        subprocess.check_output(["node", "-p", "JSON.stringify(require('./dist/methods').METHOD_NAMES)"], cwd=ROOT)
    )
    assert len(methods) > 10 and all(method in str(caught.value) for method in methods)
    for method in methods:
        output, swapped = tmp_path / f"{method}.safetensors", mlp()
        dq(
            "quantize",
            tmp_path / "float.safetensors",
            "-o",
            output,
            "--include",
            "*",
            "--method",
            method,
            "--calibration",
            inputs,
        )
        swap_linears(swapped, output)
        with warnings.catch_warnings(action="ignore"):
            own = quantized_mlp(method=method, calibration=inputs).state_dict()
        assert all(torch.equal(own[name], value) for name, value in swapped.state_dict().items()), method


def test_bad_options_and_models_change_nothing():
    model = mlp()
    for code, options in [
        ("DQ_UNKNOWN_OPTION", {"weight_bit": 4}),
        ("DQ_UNKNOWN_OPTION", {"attention_bits": 8}),
        ("DQ_INVALID_ARGUMENT", {"weight_bits": 99}),
        ("DQ_INVALID_ARGUMENT", {"weight_bits": float("nan")}),
        ("DQ_INVALID_ARGUMENT", {"seed": object()}),
        ("DQ_INVALID_ARGUMENT", {"include": "0"}),
        ("DQ_INVALID_ARGUMENT", {"fuse": "no"}),
        ("DQ_NO_LAYERS", {"include": ["absent"]}),
        ("DQ_NOT_FOUND", {"method": "gptq", "calibration": "absent.safetensors"}),
        ("DQ_UNSUPPORTED", {"integer_attention": True}),
    ]:
        refuses(code, quantize_, model, **options)
    model[2].weight.data[3, 3] = torch.inf
    with pytest.raises(DqError, match='layer "2"'):
        quantize_(model)
    assert type(model[0]) is torch.nn.Linear
    refuses("DQ_INVALID_ARGUMENT", quantize_, mlp().to("meta"))
    refuses("DQ_INVALID_ARGUMENT", quantize_, quantized_mlp())


def test_the_weight_can_be_read_but_not_written():
    layer = quantized_mlp(**FLOAT_TOKENS).bfloat16()[0]
    assert (layer.weight.shape, layer.weight.dtype, layer.bias.dtype) == ((128, 64), torch.bfloat16, torch.bfloat16)
    x = torch.randn(3, 64)
    assert relative_error(layer.float()(x), torch.nn.functional.linear(x, layer.weight, layer.bias)) < TOLERANCE
    for write in [
        lambda: layer.weight.data.add_(1),
        lambda: layer.weight[0].zero_(),
        lambda: layer.bias.chunk(2)[0].zero_(),
        lambda: setattr(layer.weight, "data", x),
        lambda: setattr(layer, "weight", torch.nn.Parameter(x)),
    ]:
        refuses("DQ_UNSUPPORTED", write)


def test_modules_follow_autocast_casts_and_pickling():
    model, x = quantized_mlp(), torch.randn(3, 64)
    expected = model(x)
    with torch.autocast("cpu", torch.bfloat16):
        low = model[0](x)
    assert torch.equal(low, model[0](x).bfloat16())
    file = io.BytesIO()
    torch.save(model, file)
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(x), expected)
    assert torch.equal(model.type(torch.float16)(x), expected)
    state = model.state_dict()
    refuses("DQ_INVALID_ARGUMENT", model.to("meta").to_empty(device="cpu"), x)
    model.to("meta").load_state_dict(state, assign=True)
    assert torch.equal(model(x), expected)
    for bad in [x.double(), x[:, :63], torch.tensor(1.0)]:
        with pytest.raises(DqError):
            model(bad)


def test_a_state_dict_that_does_not_fit_is_refused():
    model = quantized_mlp()
    state = model.state_dict()
    for strict in (True, False):
        with pytest.raises(RuntimeError, match="size mismatch"):
            mlp().load_state_dict(state, strict=strict)
    with pytest.raises(RuntimeError, match="in float"):
        model.load_state_dict(mlp().state_dict(), strict=False)
    refuses("DQ_SHAPE_MISMATCH", model.load_state_dict, {**state, "0.codes": state["2.codes"]})
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(3, 64)
    expected = model(x)
    for _ in range(400):
        damaged = state["0.codes"].clone()
        damaged[torch.randint(1200, (), generator=generator)] ^= 1 << torch.randint(8, (), generator=generator)
        with contextlib.suppress(DqError):
            model.load_state_dict({**state, "0.codes": damaged})
        assert torch.equal(model(x), expected)
    refuses("DQ_CORRUPT_FILE", model.load_state_dict, {**state, "0.codes": state["0.codes"][:-1]})


@pytest.mark.parametrize("to_disk", [False, True])
def test_sequential_offload_takes_the_codes_away(tmp_path, to_disk):
    model, inputs = built(models.flux)
    name = quantize_(model, fuse=False)[0]
    expected = run(model, inputs)
    accelerate.disk_offload(model, tmp_path, "cpu") if to_disk else accelerate.cpu_offload(model, "cpu")
    for _ in range(2):
        assert torch.equal(run(model, inputs), expected)
        assert model.get_submodule(name).codes.is_meta


def test_a_saved_model_loads_in_bfloat16_with_a_block_on_disk(tmp_path):
    model, inputs = built(models.llama)
    model.save_pretrained(tmp_path / "float")
    load = type(model).from_pretrained
    model = load(tmp_path / "float", dtype=torch.bfloat16, device_map="auto", quantization_config=DqConfig(fuse=False))
    model.save_pretrained(tmp_path / "saved")
    places = dict.fromkeys(["lm_head", "model.embed_tokens", "model.norm", "model.rotary_emb", "model.layers.0"], "cpu")
    again = load(tmp_path / "saved", device_map={**places, "model.layers.1": "disk"}, offload_folder=tmp_path / "disk")
    assert torch.equal(run(again, inputs), run(model.cpu(), inputs))
    assert again.model.layers[1].mlp.up_proj.codes.is_meta


@pytest.mark.parametrize("build", [models.flux, models.wan_from_text, models.llama])
def test_fused_blocks_share_their_coding_and_give_way_to_hooks(build, monkeypatch):
    model, inputs = built(build)
    for name, parameter in model.named_parameters():
        if "norm" in name and parameter.ndim == 1:
            parameter.data += torch.randn_like(parameter) / 4
    names = quantize_(model, fuse=False, **FLOAT_TOKENS)
    expected = run(model, inputs)
    blocks = fuse_blocks(model)
    counts, real = [], _library.run_layers
    monkeypatch.setattr(_library, "run_layers", lambda *call: (counts.append(call[4]), real(*call)))
    assert relative_error(run(model, inputs), expected) < TOLERANCE
    assert sum(count >= 3 for count in counts) >= len(blocks) >= 2
    seen = []
    model.get_submodule(names[0]).register_forward_hook(lambda *_: seen.append(1))
    assert relative_error(run(model, inputs), expected) < TOLERANCE
    assert seen == [1]


@pytest.mark.parametrize(
    "build", [models.flux, models.wan_from_text, models.sdxl, models.z_image, models.llama, models.t5]
)
def test_integer_attention_runs_in_both_libraries(build, monkeypatch, tmp_path):
    model, inputs = built(build)
    if "input_ids" in inputs:
        inputs["attention_mask"] = (torch.arange(12) < torch.tensor([[12], [7]])).long()
    plain = copy.deepcopy(model)
    quantize_(plain, **FLOAT_TOKENS)
    quantize_(model, integer_attention=True, **FLOAT_TOKENS)
    bits, real = [], _library.run_attention
    monkeypatch.setattr(_library, "run_attention", lambda *call: (bits.append(call[5].bits), real(*call)))
    output = run(model, inputs)
    assert set(bits) == {8}
    # Four operands are each rounded to about 1 / 128 of their deviation.
    assert 0 < relative_error(output, run(plain, inputs)) < 4 / 128
    model.save_pretrained(tmp_path)
    assert torch.equal(run(type(model).from_pretrained(tmp_path), inputs), output)
    use_integer_attention(plain)
    torch.compiler.reset()
    assert relative_error(run(torch.compile(plain, fullgraph=True, backend="aot_eager"), inputs), output) < 1 / 128


def test_a_budget_ties_the_head_to_quantized_embeddings(tmp_path):
    model, inputs = built(models.llama)
    names = quantize_(model, bits=7, calibration_tokens=0)
    assert {"lm_head", "model.embed_tokens"} <= set(names)
    model.tie_weights()
    model.save_pretrained(tmp_path)
    assert not any(name.startswith("lm_head") for name in load_file(tmp_path / "model.safetensors"))
    again = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert again.lm_head.codes is again.model.embed_tokens.codes
    assert torch.equal(run(again, inputs), run(model, inputs))
    assert torch.equal(run(transformers.AutoModel.from_pretrained(tmp_path), inputs), run(model.model, inputs))
    refuses("DQ_INVALID_ARGUMENT", again, torch.tensor([[2**32]]))


def test_node_continues_a_text_from_the_saved_folder_as_transformers_does(tmp_path):
    config = DqConfig(method="orbitquant", weight_bits=6, activation_bits=16)
    model = transformers.AutoModelForCausalLM.from_pretrained(
        models.SMOLLM2, quantization_config=config, dtype=torch.float32
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(models.SMOLLM2)
    ids = tokenizer("The capital of France is", return_tensors="pt").input_ids
    text = tokenizer.decode(model.generate(ids, max_new_tokens=12, do_sample=False)[0, ids.shape[1] :])
    assert "Paris" in text
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    assert dq("generate", tmp_path, "--raw", "--prompt", "The capital of France is", "--max-tokens", 12)["text"] == text


def test_a_pipeline_loads_weighs_fuses_and_unloads_loras(tmp_path):
    source = ROOT / "test" / "fixtures" / "pipelines" / "flux"
    config = diffusers.PipelineQuantizationConfig(
        quant_mapping={name: DqConfig(**FLOAT_TOKENS) for name in ("transformer", "text_encoder_2")}
    )
    ours = diffusers.FluxPipeline.from_pretrained(source, quantization_config=config, dtype=torch.float32)
    reference = diffusers.FluxPipeline.from_pretrained(source, dtype=torch.float32)
    factors = {}
    for part in ("transformer", "text_encoder_2"):
        for name in getattr(ours, part).hf_quantizer.quantization_config.layers:
            weight = getattr(ours, part).get_submodule(name).weight.clone()
            getattr(reference, part).get_submodule(name).weight.data = weight
            if part == "transformer":
                factors[f"{part}.{name}.lora_A.weight"] = torch.randn(4, weight.shape[1]) / 8
                factors[f"{part}.{name}.lora_B.weight"] = torch.randn(len(weight), 4) / 8

    def draw(pipeline):
        sizes = {"height": 32, "width": 48, "num_inference_steps": 2, "max_sequence_length": 16}
        return pipeline("a fox", **sizes, generator=torch.Generator().manual_seed(0), output_type="pt").images

    plain = draw(ours)
    for pipeline in (ours, reference):
        pipeline.load_lora_weights(dict(factors), adapter_name="style")
        pipeline.set_adapters(["style"], [0.7])
    expected = draw(reference)
    assert relative_error(draw(ours), expected) < TOLERANCE < 2**-8 < relative_error(plain, expected)
    refuses("DQ_UNSUPPORTED", ours.transformer.save_pretrained, tmp_path / "refused")
    assert not list(tmp_path.glob("refused/*"))
    ours.fuse_lora()
    assert relative_error(draw(ours), expected) < TOLERANCE
    ours.unfuse_lora()
    ours.disable_lora()
    assert torch.equal(draw(ours), plain)
    ours.enable_lora()
    ours.fuse_lora()
    ours.unload_lora_weights()
    ours.save_pretrained(tmp_path / "saved")
    assert relative_error(draw(diffusers.FluxPipeline.from_pretrained(tmp_path / "saved")), expected) < TOLERANCE
    dq(
        "sample",
        tmp_path / "saved",
        "--prompt",
        "a fox",
        "-o",
        tmp_path / "fox.png",
        "--width",
        48,
        "--height",
        32,
        "--steps",
        2,
    )


def test_peft_wraps_merges_and_keeps_dora():
    x = torch.randn(5, 64)
    for use_dora in (False, True):
        ours, reference = quantized_mlp(**FLOAT_TOKENS), mlp()
        for index in (0, 2):
            reference[index].weight.data = ours[index].weight.clone()
        wrapped = []
        for model in (ours, reference):
            torch.manual_seed(1)
            config = peft.LoraConfig(r=4, target_modules=["0", "2"], init_lora_weights=False, use_dora=use_dora)
            wrapped.append(peft.get_peft_model(model, config).eval().requires_grad_(False))
        assert relative_error(wrapped[0](x), wrapped[1](x)) < TOLERANCE
        if use_dora:
            refuses("DQ_UNSUPPORTED", wrapped[0].merge_and_unload)
        else:
            assert relative_error(wrapped[0].merge_and_unload()(x), wrapped[1](x)) < TOLERANCE


def test_a_model_that_peft_wraps_already_can_be_quantized_and_saved(tmp_path):
    model, inputs = built(models.llama)
    config = peft.LoraConfig(r=4, target_modules=["q_proj"], init_lora_weights=False)
    wrapped = peft.get_peft_model(model, config).eval()
    quantize_(wrapped, **FLOAT_TOKENS)
    expected = run(wrapped, inputs)
    refuses("DQ_UNSUPPORTED", model.save_pretrained, tmp_path)
    wrapped.merge_and_unload().save_pretrained(tmp_path)
    assert relative_error(run(type(model).from_pretrained(tmp_path), inputs), expected) < TOLERANCE


def test_swapping_brings_the_other_tensors_and_notices_other_weights(tmp_path):
    model, inputs = built(models.sdxl)
    model.save_pretrained(tmp_path / "float")
    file = tmp_path / "quantized.safetensors"
    dq("quantize", tmp_path / "float", "-o", file, "--activation-bits", 16)
    same, reference = copy.deepcopy(model), copy.deepcopy(model)
    with warnings.catch_warnings(action="error"):
        names = swap_linears(same, file)
        swap_linears(copy.deepcopy(model).bfloat16(), file)
    for name in names:
        reference.get_submodule(name).weight.data = same.get_submodule(name).weight.clone()
    assert "down_blocks.0.downsamplers.0.conv" in names
    assert relative_error(run(same, inputs), run(reference, inputs)) < TOLERANCE
    model.conv_norm_out.weight.data *= 2
    model.get_submodule(names[0]).weight.data *= 1.02
    with pytest.warns(UserWarning) as caught:
        swap_linears(model, file)
    assert [names[0] in str(each.message) for each in caught] == [True, False]
    assert torch.equal(run(model, inputs), run(same, inputs))
    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(run(type(model).from_pretrained(tmp_path / "saved"), inputs), run(same, inputs))


@pytest.mark.parametrize("build", [models.flux, models.llama])
def test_a_folder_that_lacks_a_layer_or_is_newer_is_refused(build, tmp_path):
    model, _ = built(build)
    name = quantize_(model, method="rtn")[0]
    model.save_pretrained(tmp_path)
    (file,) = tmp_path.glob("*.safetensors")
    tensors = {key: value.clone() for key, value in load_file(file).items() if key != f"{name}.codes"}
    save_file(tensors, file, {"format": "pt"})
    refuses("DQ_UNMATCHED_KEYS", type(model).from_pretrained, tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    config["quantization_config"]["version"] = 2
    (tmp_path / "config.json").write_text(json.dumps(config))
    refuses("DQ_NEWER_FORMAT", type(model).from_pretrained, tmp_path)


def test_the_first_version_of_a_saved_folder_opens():
    folder = ROOT / "test" / "fixtures" / "pytorch-v1"
    expected = json.loads((folder / "logits.json").read_text())
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    logits = run(model, {"input_ids": torch.tensor([expected["ids"]])})[0, -1]
    assert relative_error(logits, torch.tensor(expected["logits"])) < TOLERANCE
