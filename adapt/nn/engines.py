"""Run a frozen encoder on a device: exactly, or in the quickest numbers that it has."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor, nn

from adapt.images.patterns import patterns
from adapt.nn.classifier import as_inputs
from adapt.nn.cpu_kernels import CpuKernels
from adapt.nn.int8_kernels import Int8Kernels, weight_bits

LEAST_FOR_INTEGERS = 50_000_000  # weights in linear layers. Below that, rounding costs what it saves
CALIBRATION_IMAGES = 4


class Engine:
    def __init__(self, encoder: nn.Module, device: torch.device, fast: bool) -> None:
        self._encoder, self._device = encoder, device
        self.batch_size = self._at_once = 8 if device.type == "cpu" else 128
        linear = sum(each.numel() for each in encoder.parameters() if each.ndim == 2)
        self._bits = weight_bits() if fast and device.type == "cpu" and linear >= LEAST_FOR_INTEGERS else None
        self._halves = fast and device.type == "cuda"
        self._kernels: tuple[CpuKernels, AbstractContextManager[object]] | None = None

    @property
    def precision(self) -> str:
        return f"int{self._bits}" if self._bits else "fp16" if self._halves else "fp32"

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Tensor:
        """Features on the CPU. As many images go at once as the memory is found to hold."""
        while True:
            try:
                return torch.cat([self._encode(part) for part in pixels.split(self._at_once)])
            except RuntimeError as error:
                # The CPU's allocator and cuBLAS raise no error class of their own.
                is_full = isinstance(error, torch.OutOfMemoryError) or "alloc" in str(error).lower()
                if self._at_once == 1 or not is_full:
                    raise
            self._at_once //= 2

    def _encode(self, pixels: Tensor) -> Tensor:
        self._kernels = exact, rounded = self._kernels or self._prepare(pixels.shape[1:])
        # Kernels vary with the batch's size, and an image's features must not depend on its company.
        padded = torch.cat([pixels, pixels[:1].expand(self._at_once - len(pixels), -1, -1, -1)])
        images = as_inputs(padded.to(self._device))
        with _without_tf32(), exact:
            with rounded:
                features = self._encoder(images).float()
            if self._halves and not features.isfinite().all():  # some networks overflow in half precision
                features = self._encoder(images)
        return features[: len(pixels)].cpu()

    def _prepare(self, shape: torch.Size) -> tuple[CpuKernels, AbstractContextManager[object]]:
        """Integers are calibrated on made-up pictures, so that an image has the same features in any run."""
        exact = CpuKernels(self._encoder.to(self._device).parameters())
        if not self._bits:
            return exact, torch.autocast(self._device.type, torch.float16) if self._halves else nullcontext()
        height, width, channels = shape
        with Int8Kernels(self._encoder.parameters(), self._bits, CALIBRATION_IMAGES) as rounded:
            self._encoder(
                as_inputs(torch.from_numpy(patterns(CALIBRATION_IMAGES, (height, width, channels))))
            )
        return exact, rounded


@contextmanager
def _without_tf32() -> Iterator[None]:
    """In true float32, as the exported model computes. cuDNN's convolutions take TF32 unless told not to."""
    allowed, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = allowed
