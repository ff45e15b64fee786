"""The devices that can be asked for, and whether this machine has an NVIDIA GPU."""

import ctypes
import sys
from typing import Literal, get_args

Device = Literal["auto", "cpu", "cuda", "tensorrt"]
DEVICES: tuple[Device, ...] = get_args(Device)


def has_nvidia_gpu() -> bool:
    """Ask the driver, because ONNX Runtime lists its CUDA provider on any machine."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0
