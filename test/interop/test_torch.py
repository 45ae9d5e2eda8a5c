import copy

import pytest
import torch
from dq_kernels import DqError, load_layers
from dq_kernels.torch import record_inputs, swap_linears
from safetensors.torch import load_file, save_file
from support import dq


def mlp(hidden=96):
    return torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.GELU(), torch.nn.Linear(128, hidden))


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlp")
    save_file(mlp().state_dict(), folder / "float.safetensors")
    dq("quantize", folder / "float.safetensors", "-o", folder / "quantized.safetensors", "--include", "*")
    return folder / "quantized.safetensors"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_tensors_of_any_layout_give_numpys_result_rounded_once(checkpoint, dtype):
    layer = load_layers(checkpoint)["0"]
    x = torch.randn(64, 3, 5).to(dtype).permute(2, 1, 0)
    assert torch.equal(layer(x), torch.from_numpy(layer(x.float().numpy())).to(dtype))
    assert layer(x[:0]).shape == (0, 3, 128)
    for bad in [x.double(), x.long(), x.to("meta"), x.to_sparse()]:
        with pytest.raises(DqError):
            layer(bad)


def test_a_model_that_does_not_fit_is_left_as_it_was(checkpoint):
    for model, code in [(mlp(95), "DQ_SHAPE_MISMATCH"), (mlp()[:2], "DQ_UNMATCHED_KEYS")]:
        with pytest.raises(DqError, match="'2'") as caught:
            swap_linears(model, checkpoint)
        assert caught.value.code == code
        assert isinstance(model[0], torch.nn.Linear)


def test_a_swapped_model_can_be_copied_but_not_trained(checkpoint):
    model, x = mlp(), torch.randn(3, 64, requires_grad=True)
    assert swap_linears(model, checkpoint) == ["0", "2"]
    assert [name for name, _ in model.named_parameters()] == ["0.codes", "2.codes"]
    assert torch.equal(copy.deepcopy(model).cpu()(x), model(x.detach()))
    with pytest.raises(DqError, match="backward"):
        model(x).sum().backward()


def test_recording_keeps_an_even_sample_of_bounded_size(tmp_path):
    model, path = mlp(), tmp_path / "inputs.safetensors"
    state = torch.get_rng_state()
    with record_inputs(model, path, tokens=400):
        for batch in torch.arange(10_000.0).view(100, 100, 1).expand(-1, -1, 64).clone():
            model(batch)
            batch.zero_()
    assert torch.equal(state, torch.get_rng_state())
    recorded = load_file(path)
    assert {name: x.shape for name, x in recorded.items()} == {"0.input": (400, 64), "2.input": (400, 128)}
    numbers = recorded["0.input"][:, 0]
    assert len(numbers.unique()) == 400
    # Each quarter gets 100, with a deviation of 8.7.
    assert (torch.histc(numbers, 4, 0, 10_000) - 100).abs().max() < 35
    assert not model[0]._forward_pre_hooks


def test_a_failed_recording_leaves_the_old_file(tmp_path):
    model, path = mlp(), tmp_path / "inputs.safetensors"
    path.write_text("old")
    with pytest.raises(KeyError), record_inputs(model, path):
        model(torch.zeros(64))
        raise KeyError
    with pytest.raises(DqError, match="DQ_EMPTY_CALIBRATION"), record_inputs(model, path):
        pass
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]
