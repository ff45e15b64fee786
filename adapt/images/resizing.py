"""Bring a picture of any shape to a network's input: stretched, padded or cropped."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from PIL import Image

from adapt.images.appearance import Box

Size = int | tuple[int, int]  # the side of a square, or the height and the width

RESIZE_RULE = "stretch-bicubic"
MOST_SCALED_PIXELS = 2**24  # a sliver of a picture, scaled until it covers the input, could fill the memory

_RULE = re.compile(
    r"(stretch|pad|crop)-(bicubic|bilinear|nearest)(?:-([1-9]\d{0,3})(?:x([1-9]\d{0,3}))?)?"
    r"(?:-(torchvision|transformers))?"
)
MOST_FRACTION_BITS = 22


def sides(size: Size) -> tuple[int, int]:
    """The height and the width."""
    return (size, size) if isinstance(size, int) else size


def size_of(height: int, width: int) -> Size:
    return height if height == width else (height, width)


def size_text(size: Size) -> str:
    """As --image-size takes it."""
    return str(size) if isinstance(size, int) else "{}x{}".format(*size)


@dataclass(frozen=True)
class Resize:
    """Scale the picture to a frame, and centre it on the input. Its name is MODE-FILTER[-FRAME][-LIBRARY]."""

    mode: str = "stretch"  # to the frame's shape; `pad` fits inside the frame, and `crop` covers it
    filter: str = "bicubic"
    frame: Size | None = None  # if not the input's size, as in Resize(256) before CenterCrop(224)
    library: str | None = None  # whose pixels to give exactly, for a model that was trained elsewhere

    def __str__(self) -> str:
        frame = size_text(self.frame) if self.frame else None
        return "-".join(filter(None, [self.mode, self.filter, frame, self.library]))

    @staticmethod
    @lru_cache
    def named(rule: str) -> "Resize":
        if not (match := _RULE.fullmatch(rule)):
            raise ValueError(f"there is no resize rule named {rule!r}")
        mode, filter, height, width, library = match.groups()
        return Resize(mode, filter, size_of(int(height), int(width or height)) if height else None, library)

    def in_words(self, size: Size) -> str:
        frame = self.frame or size
        scaled = f"{frame} px" if isinstance(frame, int) else "{} px high and {} wide".format(*frame)
        if self.mode == "crop" and isinstance(frame, int):
            return f"the shorter side scaled to {scaled} and the middle {size_text(size)} cut out"
        how = {"stretch": "stretched", "pad": "padded", "crop": "cropped"}[self.mode]
        middle = f" and the middle {size_text(size)} cut out" * (frame != size)
        return scaled if self == Resize() else f"{how} to {scaled}{middle}"

    def place(self, width: int, height: int, size: Size) -> tuple[int, int, int, int]:
        """Where a picture of this width and height lies, once scaled, on an input of `size`.

        Its left, top, width and height. A crop makes the left or the top negative.
        """
        down, across = self._scaled(width, height, *sides(self.frame or size))
        rows, columns = sides(size)
        return self._offset(columns - across), self._offset(rows - down), across, down

    def __call__(self, image: Image.Image, box: Box, upright: tuple[int, int], size: Size) -> Image.Image:
        """`box` is the part of `image` that shows the picture, whose own width and height are `upright`."""
        (left, top, width, height), (rows, columns) = self.place(*upright, size), sides(size)
        seen = max(0, -left), max(0, -top), min(width, columns - left), min(height, rows - top)
        part = self._resample(image, box, (width, height), seen)
        if part.size == (columns, rows):
            return part
        canvas = Image.new(image.mode, (columns, rows))
        canvas.paste(part, (max(0, left), max(0, top)))
        return canvas

    def _scaled(self, width: int, height: int, rows: int, columns: int) -> tuple[int, int]:
        if self.mode == "stretch":
            return rows, columns
        if self.mode == "crop" and rows == columns:  # the libraries round the longer side down
            return rows * height // min(width, height), rows * width // min(width, height)
        ratio = (min if self.mode == "crop" else max)(height / rows, width / columns)
        return max(1, round(height / ratio)), max(1, round(width / ratio))

    def _offset(self, spare: int) -> int:
        return round(spare / 2) if spare < 0 and self.library == "torchvision" else int(spare / 2)

    def _resample(
        self, image: Image.Image, box: Box, scaled: tuple[int, int], seen: tuple[int, int, int, int]
    ) -> Image.Image:
        """The part `seen` of the picture at the size `scaled`."""
        if self.library == "transformers" and self.filter != "nearest":
            return Image.fromarray(resample_as_torch(np.asarray(image), scaled, seen, self.filter))
        resampling = Image.Resampling[self.filter.upper()]
        if scaled[0] * scaled[1] <= MOST_SCALED_PIXELS:
            return image.resize(scaled, resampling, box).crop(seen)
        left, top, right, bottom = (
            box[axis % 2] + (box[axis % 2 + 2] - box[axis % 2]) * edge / scaled[axis % 2]
            for axis, edge in enumerate(seen)
        )
        return image.resize((seen[2] - seen[0], seen[3] - seen[1]), resampling, (left, top, right, bottom))


def resample_as_torch(
    pixels: np.ndarray, scaled: tuple[int, int], seen: tuple[int, int, int, int], filter: str
) -> np.ndarray:
    """Of uint8 [H, W, ...] at the width and height `scaled`, the part `seen` (left, top, right, bottom).

    This is PyTorch's antialiased resize, which transformers uses, to the last bit. It is Pillow's but for its
    weights, which have 16 bits. A few pixels then differ by one level, and move a probability by up to 0.01.
    """
    for length, wanted in zip(scaled, (range(*seen[0::2]), range(*seen[1::2])), strict=True):
        pixels = _resample_rows(pixels.swapaxes(0, 1), length, wanted, filter)
    return pixels


def _resample_rows(pixels: np.ndarray, length: int, wanted: range, filter: str) -> np.ndarray:
    starts, weights = _weights(len(pixels), length, np.array(wanted), filter)
    # The largest weight sets the precision, and it may lie at an edge that is cropped away.
    largest = max(weights.max(), _weights(len(pixels), length, np.array([0, length - 1]), filter)[1].max())
    bits = MOST_FRACTION_BITS
    while int(largest * 2**bits + 0.5) >= 2**15:
        bits -= 1
    weights = np.trunc(weights * 2**bits + np.copysign(0.5, weights))
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1)
    sums = [
        own[: len(rows) - start] @ rows[start : start + len(own)]
        for start, own in zip(starts, weights, strict=True)
    ]
    levels = np.floor(np.array(sums) / 2**bits + 0.5).clip(0, 255)
    return levels.astype(np.uint8).reshape(len(wanted), *pixels.shape[1:])


def _weights(old: int, new: int, wanted: np.ndarray, filter: str) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted row, the first old row that it reads, and the weights of that and the next ones."""
    scale = old / new
    stretch = max(scale, 1.0)
    reach, centres = stretch * (2 if filter == "bicubic" else 1), (wanted[:, None] + 0.5) * scale
    starts = (centres - reach + 0.5).astype(int).clip(min=0)
    taps = starts + np.arange(2 * int(np.ceil(reach)) + 1)
    x = np.abs((taps - centres + 0.5) / stretch)
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((-0.5 * x + 2.5) * x - 4) * x + 2) * (x < 2)
    weights = (cubic if filter == "bicubic" else (1 - x).clip(min=0)) * (taps < old)
    return starts[:, 0], weights / weights.sum(1, keepdims=True)
