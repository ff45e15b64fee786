"""Run a frozen encoder on a device: exactly, or in the quickest way that the device has."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

import torch
from torch import Tensor, nn

from adapt.nn.classifier import as_inputs
from adapt.nn.cpu import cpu_kernels, has_int8_kernels, int8_kernels

MOST_WORKERS = 8  # each holds a batch's activations, and takes turns at the interpreter


def engine_for(device: torch.device, fast: bool) -> type["Engine"]:
    if fast and device.type == "cuda":
        return HalfEngine
    return IntegerEngine if fast and device.type == "cpu" and has_int8_kernels() else Engine


class Engine:
    """In true float32, as the exported model computes."""

    name = "fp32"  # part of the features' keys in the cache, so it changes whenever they do

    def __init__(self, encoder: nn.Module, device: torch.device) -> None:
        self._encoder, self._device = encoder.to(device), device
        self.batch_size = self._at_once = 8 if device.type == "cpu" else 128
        self.workers = 1  # batches that are under way at a time
        self._kernels = cpu_kernels(encoder.parameters())

    def each(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        """The features of each batch of pixels, on the CPU."""
        return map(self._within_memory, batches)

    @torch.no_grad()
    def _within_memory(self, pixels: Tensor) -> Tensor:
        """As many images go at once as the memory is found to hold."""
        while True:
            at_once = self._at_once
            try:
                return torch.cat([self._padded(part, at_once) for part in pixels.split(at_once)])
            except RuntimeError as error:
                # The CPU's allocator and cuBLAS raise no error class of their own.
                is_full = isinstance(error, torch.OutOfMemoryError) or "alloc" in str(error).lower()
                if at_once == 1 or not is_full:
                    raise
            self._at_once = at_once // 2

    def _padded(self, pixels: Tensor, size: int) -> Tensor:
        """Kernels vary with the batch's size, and an image's features must not depend on its company."""
        padded = torch.cat([pixels, pixels[:1].expand(size - len(pixels), -1, -1, -1)])
        with self._kernels:
            return self._encode(as_inputs(padded.to(self._device)))[: len(pixels)].cpu()

    def _encode(self, images: Tensor) -> Tensor:
        # Not by `allow_tf32`, which raises once a caller has set one of these.
        convolutions, products = cast(Any, torch.backends.cudnn).conv, torch.backends.cuda.matmul
        before = convolutions.fp32_precision, products.fp32_precision
        convolutions.fp32_precision = products.fp32_precision = "ieee"
        try:
            return self._encoder(images)
        finally:
            convolutions.fp32_precision, products.fp32_precision = before


class HalfEngine(Engine):
    name = "fp16"

    def _encode(self, images: Tensor) -> Tensor:
        with torch.autocast(self._device.type, torch.float16):
            features = self._encoder(images).float()
        return features if features.isfinite().all() else super()._encode(images)  # some networks overflow


class IntegerEngine(Engine):
    name = "rotated int8"

    def __init__(self, encoder: nn.Module, device: torch.device) -> None:
        super().__init__(encoder, device)
        self._integers, self._threads = int8_kernels(encoder.parameters()), torch.get_num_threads()
        self.workers = max(count for count in range(1, MOST_WORKERS + 1) if self._threads % count == 0)

    def each(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        """The cores take different batches, since they would wait for each other in so many short passes."""
        pool = ThreadPoolExecutor(self.workers, initializer=_use, initargs=(self._threads // self.workers,))
        waiting = deque[Future[Tensor]]()
        try:
            for pixels in batches:
                waiting.append(pool.submit(self._within_memory, pixels))
                if len(waiting) > self.workers:
                    yield waiting.popleft().result()
            yield from map(Future.result, waiting)
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(self._threads)  # threads that start later take the last number that was set

    def _encode(self, images: Tensor) -> Tensor:
        with self._integers:
            return self._encoder(images)


def _use(threads: int) -> None:
    torch.get_num_threads()  # a thread's first call sets its number, and would undo ours
    torch.set_num_threads(threads)
