"""The binding on a real GPU, beside PyTorch's own work."""

import copy
import gc

import accelerate
import peft
import pytest
import torch
from dq_kernels import load_layers
from dq_kernels.torch import pack_for, quantize_, swap_linears
from safetensors.torch import save_file
from support import dq, relative_error
from torch.utils._pytree import tree_map_only

import models
from models import built, run

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

WIDTH = 1024


def pair():
    return torch.nn.Sequential(torch.nn.Linear(WIDTH, 2 * WIDTH), torch.nn.ReLU(), torch.nn.Linear(2 * WIDTH, WIDTH))


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    """W4A4 with one scale for each row, which has the same bits on every device."""
    folder = tmp_path_factory.mktemp("pair")
    torch.manual_seed(0)
    save_file(pair().state_dict(), folder / "float.safetensors")
    output = folder / "quantized.safetensors"
    dq("quantize", folder / "float.safetensors", "-o", output, "--include", "*", "--method", "orbitquant")
    return output


@pytest.fixture
def layers(checkpoint):
    return [load_layers(checkpoint, names=["0"], device=device)["0"] for device in ["cpu", "cuda"]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_swapped_model_moves_to_the_gpu_and_keeps_its_bits(checkpoint, dtype):
    model, x = pair(), torch.randn(300, WIDTH).to(dtype)
    swap_linears(model, checkpoint)
    expected = model(x)
    assert torch.equal(model.cuda()(x.cuda()).cpu(), expected)


def test_a_call_waits_for_the_current_stream(layers):
    on_cpu, on_gpu = layers
    x = torch.randn(300, WIDTH)
    source, late = x.cuda(), torch.zeros_like(x, device="cuda")
    on_gpu(late)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(200_000_000)
        y = on_gpu(late.copy_(source)).cpu()
    assert torch.equal(y, on_cpu(x))


def test_a_graph_replays_on_new_inputs(layers):
    on_cpu, on_gpu = layers
    fixed, graph = torch.zeros(40, WIDTH, device="cuda"), torch.cuda.CUDAGraph()
    # Freeing a layer waits for the device, which a capture forbids.
    gc.collect()
    with torch.cuda.graph(graph):
        y = on_gpu(fixed)
    for _ in range(3):
        x = torch.randn(40, WIDTH)
        fixed.copy_(x)
        graph.replay()
        assert torch.equal(y.cpu(), on_cpu(x))


@pytest.mark.parametrize("build", [models.flux, models.wan_from_text, models.sdxl, models.llama])
def test_a_quantized_model_runs_saves_and_takes_a_lora_on_the_gpu(build, tmp_path):
    torch.backends.cudnn.allow_tf32 = False
    model, inputs = built(build)
    names = quantize_(model, method="svdquant", activation_bits=16)
    state = model.state_dict()
    on_gpu = tree_map_only(torch.Tensor, torch.Tensor.cuda, inputs)
    expected = run(model, inputs)
    assert relative_error(run(model.cuda(), on_gpu).cpu(), expected) < 2**-14
    assert all(torch.equal(value.cpu(), state[name]) for name, value in model.state_dict().items())
    model.save_pretrained(tmp_path)
    assert torch.equal(run(type(model).from_pretrained(tmp_path, device_map="cuda"), on_gpu), run(model, on_gpu))
    peft.inject_adapter_in_model(peft.LoraConfig(r=4, target_modules=names, init_lora_weights=False), model)
    adapted = run(model.eval(), on_gpu).cpu()
    assert relative_error(adapted, run(model.cpu(), inputs)) < 2**-14


def test_a_module_neither_waits_nor_allocates_outside_torch():
    model, x = pair(), torch.randn(40, WIDTH)
    quantize_(model, method="orbitquant")
    expected, fixed, graph = model(x), torch.zeros_like(x, device="cuda"), torch.cuda.CUDAGraph()
    spare = copy.deepcopy(model.cuda())
    model(fixed)
    with torch.cuda.graph(graph):
        y = model(fixed)
        del spare
    fixed.copy_(x)
    graph.replay()
    assert torch.equal(y.cpu(), expected)


def test_all_three_kinds_of_offload_keep_the_result():
    model, inputs = built(models.flux)
    quantize_(model, method="orbitquant", fuse=False)
    pack_for(model, "cuda")
    on_gpu = tree_map_only(torch.Tensor, torch.Tensor.cuda, inputs)
    expected = run(copy.deepcopy(model).cuda(), on_gpu)
    for offload in [
        lambda own: accelerate.cpu_offload(own, "cuda:0"),
        lambda own: accelerate.cpu_offload_with_hook(own, "cuda:0"),
        lambda own: own.enable_group_offload("cuda", offload_type="leaf_level", use_stream=True),
    ]:
        offload(own := copy.deepcopy(model))
        assert all(torch.equal(run(own, on_gpu), expected) for _ in range(2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_integer_attention_is_close_to_torchs(dtype):
    operands = [torch.randn(2, 300, 4, 64, dtype=dtype, device="cuda") for _ in range(3)]
    exact = torch.nn.functional.scaled_dot_product_attention(*(each.double().transpose(1, 2) for each in operands))
    # Four operands are each rounded to about 1 / 128 of their deviation.
    assert relative_error(torch.ops.dq_kernels.attention(*operands).cpu(), exact.transpose(1, 2).cpu()) < 4 / 128
