"""The binding with numpy alone. test/e2e/python-binding.test.ts makes the folder and runs this."""

import copy
import ctypes
import json
import multiprocessing
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from dq_kernels import DqError, _library, load_layers

FOLDER = Path(os.environ["DQ_TEST_FOLDER"])
CHECKPOINT = FOLDER / "all.safetensors"
NAME = "größe 😀"
X = np.random.default_rng(0).standard_normal((40, 256), np.float32)


@pytest.fixture
def layer():
    return load_layers(CHECKPOINT, names=[NAME])[NAME]


def test_every_format_gives_nodes_bits():
    layers = load_layers(CHECKPOINT)
    calls = json.loads((FOLDER / "calls.json").read_text("utf-8"))
    assert {call["name"] for call in calls} == set(layers)
    for call in calls:
        dtype = {"f32": np.float32, "f16": np.float16}[call["dtype"]]
        x = np.frombuffer(bytes.fromhex(call["x"]), dtype).reshape(call["shape"])
        y = layers[call["name"]](x, activation=call["activation"])
        assert (y.dtype, y.shape[:-1], y.tobytes().hex()) == (dtype, x.shape[:-1], call["y"]), call["name"]


def test_the_dequantized_weight_gives_the_output(layer):
    expected = X.astype(np.float64) @ layer.dequantize().T + layer(np.zeros(256, np.float32))
    # What is left is the error of 4-bit activations, about 0.097.
    assert 0.08 < np.linalg.norm(layer(X) - expected) / np.linalg.norm(expected) < 0.11


def test_any_memory_layout_works(layer):
    unaligned = np.frombuffer(b"\0" + X.tobytes(), np.float32, offset=1).reshape(X.shape)
    for x in [np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2], X[::-1].copy()[::-1], unaligned]:
        assert np.array_equal(layer(x), layer(X))
    assert layer(X[:0]).shape == (0, 320)


def test_the_library_takes_numpys_own_dlpack_tensors(layer):
    pointer = ctypes.PYFUNCTYPE(ctypes.POINTER(_library.Tensor), ctypes.py_object, ctypes.c_char_p)
    unwrap = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))

    def forward(*arrays):
        capsules = [array.__dlpack__() for array in arrays]
        _library.layer_forward(layer._handle, *[unwrap(capsule, b"dltensor") for capsule in capsules], None)

    out = np.empty((39, 320), np.float32)
    forward(X[1:], out)
    assert np.array_equal(out, layer(X)[1:])
    with pytest.raises(DqError, match="stride"):
        forward(np.asfortranarray(X[1:]), out)


def test_threads_share_a_layer(layer):
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(y, layer(X)) for y in pool.map(layer, [X] * 50))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_threads_of_its_own(layer):
    expected = layer(X)

    def work():
        for _ in range(5):
            assert np.array_equal(layer(X), expected)
            time.sleep(0.005)

    time.sleep(0.01)
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0


def test_copies_outlive_the_original():
    original = load_layers(CHECKPOINT, names=[NAME])[NAME]
    expected, copies = original(X), [copy.copy(original), copy.deepcopy(original)]
    with pytest.raises(TypeError, match="checkpoint"):
        pickle.dumps(original)
    del original
    while copies:
        assert np.array_equal(copies.pop()(X), expected)


@pytest.mark.parametrize(
    ("code", "words", "action"),
    [
        ("DQ_SHAPE_MISMATCH", "256", lambda layer: layer(X[:, :5])),
        ("DQ_SHAPE_MISMATCH", "256", lambda layer: layer(np.zeros((), np.float32))),
        ("DQ_INVALID_ARGUMENT", "float64", lambda layer: layer(X.astype(np.float64))),
        ("DQ_INVALID_ARGUMENT", ">f4", lambda layer: layer(X.astype(">f4"))),
        ("DQ_INVALID_ARGUMENT", "list", lambda layer: layer([1.0])),
        ("DQ_INVALID_ARGUMENT", "relu", lambda layer: layer(X, activation="relu")),
        ("DQ_INVALID_ARGUMENT", "mps", lambda _: load_layers(CHECKPOINT, device="mps")),
        ("DQ_INVALID_ARGUMENT", "path", lambda _: load_layers(f"{CHECKPOINT}\0.bak")),
        ("DQ_NOT_FOUND", "absent", lambda _: load_layers(FOLDER / "absent")),
        ("DQ_NOT_FOUND", "other", lambda _: load_layers(CHECKPOINT, names=["other"])),
        ("DQ_WRONG_FORMAT", "safetensors", lambda _: load_layers(__file__)),
        ("DQ_DEVICE_UNAVAILABLE", "", lambda _: load_layers(CHECKPOINT, device="cuda:99")),
    ],
)
def test_bad_input_has_a_code(layer, code, words, action):
    with pytest.raises(DqError, match=words) as caught:
        action(layer)
    assert pickle.loads(pickle.dumps(caught.value)).code == code


@pytest.mark.skipif("DQ_TEST_DEVICE" not in os.environ, reason="needs the test device")
def test_the_wheel_has_the_cuda_kernels():
    layer = load_layers(CHECKPOINT, names=[NAME], device="cuda")[NAME]
    with pytest.raises(DqError, match="x is on the CPU, and must be on cuda:0"):
        layer(X)
