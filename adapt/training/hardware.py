"""Choose the device and the precision, and set the process up for speed."""

import ctypes
import logging
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.strategies import DDPStrategy

from adapt.errors import InputError

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def choose_device(wanted: str) -> torch.device:
    if wanted not in ("auto", "cpu", "cuda"):
        raise InputError(f"unknown device '{wanted}'; choose from auto, cpu, cuda")
    if wanted == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device here; check the driver, or use --device cpu")
    return torch.device("cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu")


def fastest_precision(device: torch.device) -> str:
    """Emulated bfloat16, as on processors with AVX2 alone, is slower than float32."""
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp32"
    capabilities = torch.cpu.get_capabilities()
    return "bf16" if capabilities.get("avx512_bf16") or capabilities.get("amx_bf16") else "fp32"


def process_count() -> int:
    return int(os.environ["WORLD_SIZE"]) if torch.distributed.is_torchelastic_launched() else 1


def is_first_process() -> bool:
    return process_count() == 1 or os.environ["RANK"] == "0"


def launch(device: torch.device, precision: str) -> Fabric:
    """One process, or this process's part in the group that torchrun started."""
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    processes = process_count()
    here = int(os.environ["LOCAL_WORLD_SIZE"]) if processes > 1 else 1
    # Statistics are estimated together at the end, so buffers need no broadcast on each step.
    # The others wait while the first process assesses the model, hence the long time-out.
    together = DDPStrategy(broadcast_buffers=False, gradient_as_bucket_view=True, timeout=timedelta(hours=6))
    fabric = Fabric(
        accelerator=device.type,
        devices=here,
        num_nodes=processes // here,
        strategy=together if processes > 1 else "auto",
        plugins=None if processes > 1 else LightningEnvironment(),
        precision="bf16-mixed" if precision == "bf16" else "32-true",
    )
    fabric.launch()
    return fabric


@contextmanager
def tuned_for_speed() -> Iterator[None]:
    """Dead channels breed denormals, and glibc by default faults in every large tensor's pages anew."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
    benchmark, torch.backends.cudnn.benchmark = torch.backends.cudnn.benchmark, True
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.backends.cudnn.benchmark = benchmark
