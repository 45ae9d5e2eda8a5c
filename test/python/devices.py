"""Calls the C interface with numpy's memory, on the CPU or on the test device."""

import ctypes
import json
import os
from ctypes import byref, c_char_p, c_int64, c_size_t, c_void_p, pointer, sizeof

import numpy as np
from dq_kernels import _library as dq

TYPES = {"F32": (2, 32), "F16": (2, 16), "BF16": (4, 16), "I8": (0, 8), "U8": (1, 8), "U16": (1, 16), "U32": (1, 32)}
TYPES |= {"F8_E4M3": (10, 8), "F8_E8M0": (14, 8)}
NAMES = {"float32": "F32", "float16": "F16", "uint8": "U8", "uint32": "U32", "int8": "I8"}


def aligned(data):
    room = np.empty(data.nbytes + 256, np.uint8)
    own = room[-room.ctypes.data % 256 :][: data.nbytes]
    own[:] = np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    return own


def tensor_at(address, dtype, shape, place=(1, 0)):
    return dq.Tensor(address, *place, len(shape), *TYPES[dtype], 1, (c_int64 * len(shape))(*shape))


def stored_layers(path):
    """Each layer's attributes, and its tensors as dtype, shape and bytes."""
    data = np.fromfile(path, np.uint8)
    start = 8 + int(data[:8].view(np.uint64)[0])
    header = json.loads(data[8:start].tobytes())

    def read(entry):
        return entry["dtype"], entry["shape"], aligned(data[start:][slice(*entry["data_offsets"])])

    return {
        layer["name"]: (
            layer["attributes"],
            {role: read(header[f"{layer['name']}.{role}"]) for role in layer["tensors"]},
        )
        for layer in json.loads(header["__metadata__"]["dq.layers"])
    }


class Cpu:
    name, gpu, place = "cpu", None, (1, 0)

    def __init__(self):
        self.context = dq.open_context(self.gpu)
        self.kept = []

    def address_of(self, array):
        self.kept.append(aligned(array))
        return self.kept[-1].ctypes.data

    def put(self, array):
        return pointer(tensor_at(self.address_of(array), NAMES[array.dtype.name], array.shape, self.place))

    def room(self, *shape):
        return self.put(np.full(shape, np.nan, np.float32))

    def copy_out(self, address, into):
        ctypes.memmove(into.ctypes.data, address, into.nbytes)

    def get(self, tensor):
        values = np.empty(tensor.contents.shape[: tensor.contents.ndim], np.float32)
        self.copy_out(tensor.contents.data, values)
        return values

    def launch(self, call, *arguments):
        call(*arguments, None)

    def pack(self, attributes, tensors):
        """The layout, and a copy of its weights on the host. The memory that they were packed into is wiped."""
        taken = []

        def allocate(_, count):
            taken.append(aligned(np.zeros(count, np.uint8)))
            return taken[0].ctypes.data

        described = [tensor_at(data.ctypes.data, dtype, shape) for dtype, shape, data in tensors.values()]
        roles = (c_char_p * len(tensors))(*(role.encode() for role in tensors))
        arguments = (json.dumps(attributes).encode(), roles, (dq.Tensor * len(tensors))(*described), len(tensors))
        layout = dq.Handle(dq.layout_create, dq.layout_free, self.context, *arguments, dq.Allocate(allocate), None)
        moved = aligned(taken[0])
        taken[0][:] = 0xFF
        self.kept.extend([taken[0], layout])
        return layout, moved

    def product(self, layer, out, **fields):
        layout, weights = self.pack(*layer)
        return dq.Product(layout._as_parameter_, self.address_of(weights), out, **fields)

    def run(self, x, products, prologue=None, window=None):
        self.launch(
            dq.run_layers, self.put(x), prologue, window, (dq.Product * len(products))(*products), len(products)
        )
        return [self.get(product.out) for product in products]


class Gpu(Cpu):
    """Every call is captured. The device has no memory pools, so one that allocated or waited would fail."""

    name, gpu, place = "cuda", 0, (2, 0)

    def __init__(self):
        super().__init__()
        self.driver = ctypes.CDLL(os.environ["DQ_CUDA_DRIVER"])
        primary, self.stream = c_void_p(), c_void_p()
        self.call("cuDevicePrimaryCtxRetain", byref(primary), 0)
        self.call("cuCtxPushCurrent_v2", primary)
        self.call("cuStreamCreate", byref(self.stream), 1)

    def call(self, name, *arguments):
        assert getattr(self.driver, name)(*arguments) == 0, name

    def address_of(self, array):
        address, source = c_void_p(), c_void_p(super().address_of(array))
        self.call("cuMemAlloc_v2", byref(address), c_size_t(max(array.nbytes, 1)))
        self.call("cuMemcpyHtoDAsync_v2", address, source, c_size_t(array.nbytes), self.stream)
        return address.value

    def copy_out(self, address, into):
        self.call(
            "cuMemcpyDtoHAsync_v2", c_void_p(into.ctypes.data), c_void_p(address), c_size_t(into.nbytes), self.stream
        )
        self.call("cuStreamSynchronize", self.stream)

    def launch(self, call, *arguments):
        needed, graph, executable = c_size_t(), c_void_p(), c_void_p()
        call(*arguments, dq.Launch(sizeof(dq.Launch), workspace_needed=pointer(needed)))
        workspace = self.address_of(np.full(needed.value, 0xFF, np.uint8))
        self.call("cuStreamBeginCapture_v2", self.stream, 0)
        try:
            call(*arguments, dq.Launch(sizeof(dq.Launch), self.stream, workspace, needed.value))
        finally:
            self.call("cuStreamEndCapture", self.stream, byref(graph))
        self.call("cuGraphInstantiateWithFlags", byref(executable), graph, ctypes.c_uint64(0))
        self.call("cuGraphLaunch", executable, self.stream)
