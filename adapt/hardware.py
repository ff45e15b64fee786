"""Choose the device and the precision, and set the process up for speed."""

import ctypes
import logging
import os
import platform
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.strategies import DDPStrategy

from adapt.callback import note
from adapt.distributed import local_rank, process_count
from adapt.errors import InputError

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def choose_device(wanted: str) -> torch.device:
    if wanted not in ("auto", "cpu", "cuda", "mps"):
        raise InputError(f"unknown device '{wanted}'; choose from auto, cpu, cuda, mps")
    if wanted == "cpu":
        return torch.device("cpu")
    if wanted != "cuda" and torch.backends.mps.is_available() and process_count() == 1:
        return torch.device("mps")
    if wanted == "mps":
        raise InputError("Apple's GPU needs a Mac with Apple silicon, and one process; use --device cpu")
    obstacle = cuda_obstacle()
    if obstacle is None:
        torch.cuda.set_device(local_rank())  # or every process would also take memory on the first card
        return torch.device("cuda")
    has_card = torch.cuda.is_available() or shutil.which("nvidia-smi")
    # One process that fell back alone would wait for the others on another backend.
    if wanted == "cuda" or (has_card and process_count() > 1):
        raise InputError(f"{obstacle}, or use --device cpu")
    if has_card:
        note(f"Running on the CPU: {obstacle}.")
    return torch.device("cpu")


def cuda_obstacle() -> str | None:
    """What keeps this process from using its GPU, and the remedy. Only running a kernel tells for sure."""
    build, cuda = f"PyTorch {torch.__version__}", torch.version.cuda
    with warnings.catch_warnings(action="ignore"):  # PyTorch says the same at length
        if not torch.cuda.is_available():
            if cuda is None:
                return f"no CUDA device can be used, as {build} was built without CUDA; install a CUDA build"
            return f"{build} finds no CUDA device here; check that the driver supports CUDA {cuda}"
        index, cards = local_rank(), torch.cuda.device_count()
        if index >= cards:
            return f"this machine has more processes than GPUs; give torchrun --nproc-per-node {cards}"
        try:
            torch.ones(1, device=torch.device("cuda", index)).add(1).item()
        except RuntimeError as error:
            major, minor = torch.cuda.get_device_capability(index)
            card = f"{torch.cuda.get_device_name(index)} (sm_{major}{minor})"
            reason = str(error).partition("\n")[0]
            remedy = f"install a build for it (this one has {', '.join(torch.cuda.get_arch_list())})"
            if "no kernel image" not in reason:
                remedy = "see with nvidia-smi whether the card is free and its driver sound"
            return f"{build} cannot run on the {card}: {reason}; {remedy}"
    return None


def fastest_precision(device: torch.device) -> str:
    """Emulated bfloat16, as on processors with AVX2 alone, is slower than float32."""
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp32"
    if device.type == "mps":
        return "fp32"
    capabilities = torch.cpu.get_capabilities()
    return "bf16" if capabilities.get("avx512_bf16") or capabilities.get("amx_bf16") else "fp32"


def launch(device: torch.device, precision: str) -> Fabric:
    """One process, or this process's part in the group that torchrun started."""
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    processes = process_count()
    here = int(os.environ["LOCAL_WORLD_SIZE"]) if processes > 1 else 1
    # Statistics are estimated together at the end, so buffers need no broadcast on each step.
    # The others wait while the first process assesses the model, hence the long time-out.
    together = DDPStrategy(
        forward_sync_buffers=False, gradient_as_bucket_view=True, timeout=timedelta(hours=6)
    )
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
