"""A strict stand-in for CuPy. It refuses to mix host and device arrays, and counts transfers.

The CUDA source is compiled as C++ and run thread by thread, so the kernels' own logic is tested.
"""

import ctypes
import functools
import operator
import re
import subprocess
import tempfile
import types
from pathlib import Path

import numpy as np

largest_download = [0]
chosen_devices = []


def _inner(value):
    if isinstance(value, np.ndarray | list):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple):
        return tuple(map(_inner, value))
    return value.data if isinstance(value, DeviceArray) else value


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, data):
        self.data = np.asarray(data)

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a host array")

    def __len__(self):
        return len(self.data)

    def __getitem__(self, key):
        return DeviceArray(self.data[_inner(key)])

    def __setitem__(self, key, value):
        self.data[_inner(key)] = _inner(value)

    shape = property(lambda self: self.data.shape)
    dtype = property(lambda self: self.data.dtype)
    T = property(lambda self: DeviceArray(self.data.T))

    def get(self):
        largest_download[0] = max(largest_download[0], self.data.size)
        return self.data.copy()


def _lift(function):
    return lambda *args: DeviceArray(function(*map(_inner, args)))


for _name in ("add", "sub", "mul", "truediv", "matmul"):
    _function = _lift(getattr(operator, _name))
    setattr(DeviceArray, f"__{_name}__", _function)
    setattr(DeviceArray, f"__r{_name}__", lambda self, other, f=_function: f(other, self))
    setattr(DeviceArray, f"__i{_name}__", _lift(getattr(operator, f"i{_name}")))
DeviceArray.__neg__ = _lift(operator.neg)
for _name in ("conj", "copy", "ravel", "reshape", "view"):
    setattr(DeviceArray, _name, _lift(getattr(np.ndarray, _name)))

zeros = _lift(np.zeros)
zeros_like = _lift(np.zeros_like)
sqrt = _lift(np.sqrt)
vdot = _lift(np.vdot)


def empty(shape, dtype):
    return DeviceArray(np.full(shape, np.nan, dtype))


def asarray(value):
    return value if isinstance(value, DeviceArray) else DeviceArray(np.array(value))


def stack(arrays):
    return DeviceArray(np.stack([_inner(array) for array in arrays]))


def concatenate(arrays, axis=0):
    return DeviceArray(np.concatenate(_inner(tuple(arrays)), axis))


_PRELUDE = """
#define __global__
#define __device__
#define __align__(n)
struct Dim { long long x; } blockIdx, blockDim, threadIdx;
"""
_TYPES = {
    "unsigned": np.uint32,
    "index_t": np.int64,
    "int": np.int32,
    "code_t": np.uint16,
    "float": np.float32,
    "double": np.float64,
    "cplx": np.complex128,
}


@functools.cache
class RawModule:
    def __init__(self, *, code):
        self.kernels = {
            name: [
                re.fullmatch(r"(?:const )?(\w+)(\*?) (\w+)", x.strip()).groups()
                for x in arguments.split(",")
            ]
            for name, arguments in re.findall(r"__global__ void (\w+)\(([^)]*)\)", code)
        }
        for name, arguments in self.kernels.items():
            declared = ", ".join(f"{kind}{star} {label}" for kind, star, label in arguments)
            code += f"""
extern "C" void launch_{name}(long long blocks, long long size, {declared}) {{
    blockDim.x = size;
    for (blockIdx.x = blocks - 1; blockIdx.x >= 0; --blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x)
            {name}({", ".join(label for _, _, label in arguments)});
}}"""
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "kernels.so")
            command = ["g++", "-O2", "-shared", "-fPIC", "-x", "c++", "-", "-o", library]
            subprocess.run(command, input=_PRELUDE + code, text=True, check=True)
            self.library = ctypes.CDLL(str(library))

    def get_function(self, name):
        def launch(grid, block, values):
            passed = [ctypes.c_longlong(*grid), ctypes.c_longlong(*block)]
            for (kind, star, label), value in zip(self.kernels[name], values, strict=True):
                if star:
                    assert isinstance(value, DeviceArray), label
                    assert value.data.dtype == _TYPES[kind] and value.data.flags.c_contiguous, label
                    passed.append(ctypes.c_void_p(value.data.ctypes.data))
                else:
                    assert type(value) is _TYPES[kind], label
                    passed.append(np.ctypeslib.as_ctypes_type(value.dtype)(value))
            getattr(self.library, f"launch_{name}")(*passed)

        return launch


cuda = types.SimpleNamespace(
    runtime=types.SimpleNamespace(getDeviceCount=lambda: 2, memGetInfo=lambda: (2**30, 2**31)),
    Device=lambda number: types.SimpleNamespace(use=lambda: chosen_devices.append(number)),
)


def get_default_memory_pool():
    return types.SimpleNamespace(free_bytes=lambda: 0)
