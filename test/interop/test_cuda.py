"""The binding on a real GPU, beside PyTorch's own work."""

import gc

import pytest
import torch
from dq_kernels import load_layers
from dq_kernels.torch import swap_linears
from safetensors.torch import save_file
from support import dq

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
