"""The C calls that run on the caller's memory, against the older layers and against float64."""

import os
from ctypes import c_size_t, pointer, sizeof
from pathlib import Path

import numpy as np
import pytest
from devices import Cpu, Gpu, stored_layers, tensor_at
from dq_kernels import DqError, load_layers
from dq_kernels import _library as dq

CHECKPOINT = Path(os.environ["DQ_TEST_FOLDER"]) / "all.safetensors"
STORED = stored_layers(CHECKPOINT)
NAME = "größe 😀"
RANDOM = np.random.default_rng(0)
# Some tens of roundings of 2^-24, or of a tensor core's truncations.
TOLERANCE = 2**-17


def normal(*shape):
    return RANDOM.standard_normal(shape, np.float32)


def error_of(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module", params=[Cpu, Gpu] if "DQ_CUDA_DRIVER" in os.environ else [Cpu])
def device(request):
    return request.param()


def plain_layer(rows, columns, **branch):
    """8-bit weights with float activations, and the weight that they stand for."""
    codes, scales = RANDOM.integers(0, 256, (rows, columns), np.uint8), np.abs(normal(rows, 1)) / 100
    attributes = {"method": "rtn", "inFeatures": columns, "outFeatures": rows, "weightBits": 8, "groupSize": 0}
    attributes |= {"rotation": "none", "width": columns, "activationFormat": "float", "activationBits": 16}
    tensors = {"codes": ("U8", codes.shape, codes), "scales": ("F32", scales.shape, scales)}
    tensors |= {role: ("F32", factor.shape, factor) for role, factor in branch.items()}
    weight = (codes - 128.0) * scales
    if branch:
        attributes["rank"], weight = len(branch["down"]), weight + branch["up"].astype(float) @ branch["down"]
    return (attributes, tensors), weight


@pytest.mark.parametrize("name", STORED)
def test_every_format_runs_from_moved_memory_with_the_bits_of_a_layer(device, name):
    attributes, tensors = STORED[name]
    owning = load_layers(CHECKPOINT, names=[name], device=device.name)[name]
    for tokens in (1, 40):
        x = normal(tokens, owning.in_features)
        expected = device.room(tokens, owning.out_features)
        options = dq.ForwardOptions(sizeof(dq.ForwardOptions), getattr(device, "stream", None))
        dq.layer_forward(owning._handle, device.put(x), expected, options)
        (y,) = device.run(x, [device.product(STORED[name], device.room(tokens, owning.out_features))])
        assert np.array_equal(y, device.get(expected))
    layout, weights = device.pack(attributes, tensors)
    _, shape, stored = tensors["codes"]
    codes = np.empty_like(stored)
    dq.layout_export_codes(layout, weights.ctypes.data, tensor_at(codes.ctypes.data, "U8", shape))
    assert np.array_equal(codes, stored)


@pytest.mark.parametrize("has_branch", [False, True])
def test_layers_share_a_prologue_and_have_their_own_adapters_and_epilogues(device, has_branch):
    branch = {"down": normal(5, 200), "up": normal(70, 5)} if has_branch else {}
    (first, weight), (second, other) = plain_layer(70, 200, **branch), plain_layer(33, 200)
    x, scale, gate, residual = normal(2, 9, 200), normal(2, 1, 200), normal(2, 1, 70), normal(2, 9, 70)
    factors = [(normal(rank, 200), normal(70, rank), strength) for rank, strength in [(3, 0.5), (40, -2.0)]]
    adapters = (dq.Adapter * 2)(*(dq.Adapter(device.put(down), device.put(up), each) for down, up, each in factors))
    fused = {"gate": device.put(gate), "residual": device.put(residual), "adapters": adapters, "adapter_count": 2}
    products = [
        device.product(first, device.room(2, 9, 70), **fused),
        device.product(second, device.room(2, 9, 33), activation=3),
    ]
    y, z = device.run(x, products, dq.ForwardOptions(sizeof(dq.ForwardOptions), norm=2, scale=device.put(scale)))
    tokens = x / np.sqrt(np.mean(x.astype(float) ** 2, -1, keepdims=True) + 1e-5) * (1 + scale)
    weight = weight + sum(strength * up.astype(float) @ down for down, up, strength in factors)
    assert error_of(y, residual + gate * (tokens @ weight.T)) < TOLERANCE
    assert error_of(z, tokens @ other.T / (1 + np.exp(-tokens @ other.T))) < TOLERANCE


def test_a_convolution_follows_its_window(device):
    (layer, weight), x = plain_layer(20, 3 * 2 * 16), normal(2, 9, 11, 16)
    window = dq.Window((3, 2), (2, 1), (1, 3), (1, 0), (2, 1))
    (y,) = device.run(x, [device.product(layer, device.room(2, 5, 9, 20))], window=window)
    padded = np.pad(x, [(0, 0), (1, 2), (0, 1), (0, 0)])
    taps = [padded[:, row : row + 9 : 2, 3 * column : 3 * column + 9] for row in range(3) for column in range(2)]
    assert error_of(y, np.concatenate(taps, -1) @ weight.T) < TOLERANCE


def test_an_embedding_gives_the_rows_of_the_weight(device):
    layout, weights = device.pack(*STORED[NAME])
    ids, out = np.array([[319, 0, 64], [7, 7, 200]], np.uint32), device.room(2, 3, 256)
    device.launch(dq.run_embedding, layout, device.address_of(weights), device.put(ids), out)
    assert error_of(device.get(out), load_layers(CHECKPOINT, names=[NAME])[NAME].dequantize()[ids]) < TOLERANCE


def attend(device, q, k, v, **fields):
    out, options = device.room(*q.shape), dq.AttentionOptions(sizeof(dq.AttentionOptions), **fields)
    device.launch(dq.run_attention, device.context, *map(device.put, (q, k, v)), out, options)
    return device.get(out)


def exact_attention(q, k, v, mask=0):
    k, v = (np.repeat(each.astype(float), q.shape[2] // k.shape[2], 2) for each in (k, v))
    shares = np.exp(np.einsum("bqhc,bkhc->bhqk", q, k) / np.sqrt(q.shape[-1]) + mask)
    return np.einsum("bhqk,bkhc->bqhc", shares / shares.sum(-1, keepdims=True), v)


def test_attention_has_masks_and_grouped_heads(device):
    q, k, v, mask = normal(2, 5, 4, 24), normal(2, 37, 2, 24), normal(2, 37, 2, 24), normal(2, 1, 5, 37)
    hidden = np.triu(np.full((5, 37), -np.inf), 33)
    actual = attend(device, q, k, v, mask=device.put(mask), causal=1)
    assert error_of(actual, exact_attention(q, k, v, mask + hidden)) < TOLERANCE


def test_attention_has_norms_angles_and_integers(device):
    (q, k, v), weight, angles = normal(3, 1, 200, 2, 64), 1 + normal(64) / 10, normal(200, 32)
    table = device.put(np.stack([np.cos(angles), np.sin(angles)], 1))

    def prepared(heads):
        normed = heads / np.sqrt(np.mean(heads.astype(float) ** 2, -1, keepdims=True) + 1e-5) * weight
        return (normed.view(complex) * np.exp(1j * angles)[:, None]).view(float)

    expected = exact_attention(prepared(q), prepared(k), v)
    fields = {"query_norm": device.put(weight), "key_norm": device.put(weight), "angles": table, "interleaved": 1}
    assert error_of(attend(device, q, k, v, **fields), expected) < TOLERANCE
    # Four operands are each rounded to about 1 / 128 of their deviation.
    assert TOLERANCE < error_of(attend(device, q, k, v, bits=8, **fields), expected) < 4 / 128


def test_misuse_gets_a_status(device):
    (layer, _), x = plain_layer(8, 256), normal(2, 256)

    def refuses(code, products, tokens=x, **others):
        with pytest.raises(DqError) as caught:
            device.run(tokens, products, **others)
        assert caught.value.code == code

    def product(**fields):
        own = device.product(layer, device.room(2, 8))
        for name, value in fields.items():
            setattr(own, name, value)
        return own

    refuses("DQ_INVALID_ARGUMENT", [product(weights=None)])
    refuses("DQ_INVALID_ARGUMENT", [product(weights=product().weights + 16)])
    refuses("DQ_INVALID_ARGUMENT", [product(layout=None)])
    refuses("DQ_INVALID_ARGUMENT", [product(adapter_count=1)])
    refuses("DQ_INVALID_ARGUMENT", [product(), device.product(STORED[NAME], device.room(2, 320))])
    refuses("DQ_INVALID_ARGUMENT", 2 * [product()])
    refuses("DQ_SHAPE_MISMATCH", [product(out=device.room(2, 9))])
    refuses(
        "DQ_SHAPE_MISMATCH",
        [product(adapter_count=1, adapters=pointer(dq.Adapter(device.room(2, 256), device.room(8, 3))))],
    )
    refuses("DQ_SHAPE_MISMATCH", [product()], normal(1, 1, 1, 64), window=dq.Window((2, 2), (1, 1), (1, 1)))
    refuses("DQ_INVALID_ARGUMENT", [product()], normal(1, 4, 4, 64), window=dq.Window((2, 2), (0, 1), (1, 1)))
    if device.gpu is None:
        refuses("DQ_INVALID_ARGUMENT", [product(weights=device.product(plain_layer(8, 256)[0], None).weights)])
        layout, weights = device.pack(*layer)
        with pytest.raises(DqError, match="8 rows"):
            dq.run_embedding(layout, weights.ctypes.data, device.put(np.uint32([8])), device.room(1, 256), None)
        return
    needed = c_size_t()
    # So few tokens as in x would be read directly, with no workspace.
    call = (device.put(normal(40, 256)), None, None, product(out=device.room(40, 8)), 1)
    dq.run_layers(*call, dq.Launch(sizeof(dq.Launch), workspace_needed=pointer(needed)))
    with pytest.raises(DqError, match=f"workspace of {needed.value} bytes"):
        dq.run_layers(*call, dq.Launch(sizeof(dq.Launch), None, device.address_of(x), needed.value - 1))
