"""Pictures for a person to judge: from the files, in colour and in their own shape."""

import base64
import io
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from joblib import cpu_count as usable_cores
from PIL import Image

from adapt.data.domains import Domain
from adapt.images import ImageError, PixelSpec, decode, probe
from adapt.nn.classifier import ModelConfig

QUESTION_SIDE, EXAMPLE_SIDE, LARGEST_LOSSLESS = 512, 112, 48
MOST_BYTES_PER_PIXEL = 0.25  # of the largest picture, which bounds the page
EXAMPLES_OF_FEW, FEW_CLASSES = 3, 40

Examples = dict[str, list[str]]  # a class -> pictures of it

_reading_pixels = threading.Lock()  # a domain's rows share one file


def source_examples(sources: Sequence[Domain], config: ModelConfig) -> Examples:
    wanted = EXAMPLES_OF_FEW if len(config.classes) <= FEW_CLASSES else 1
    examples: Examples = {name: [] for name in config.classes}
    for domain in sources:
        labels = domain.images.labels[domain.training]
        lacking = (wanted - len(own) for own in examples.values())
        rows = np.concatenate(
            [domain.training[labels == label][:count] for label, count in enumerate(lacking)]
        )
        for row, picture in zip(rows, pictures_of(domain, rows, config, EXAMPLE_SIDE), strict=True):
            examples[config.classes[domain.images.labels[row]]].append(picture)
    return examples


def pictures_of(
    domain: Domain, rows: Iterable[int], config: ModelConfig, side: int = QUESTION_SIDE
) -> list[str]:
    def uri(image: Image.Image) -> str:
        kind, content = encoded(image, side)
        return f"data:{kind};base64,{base64.b64encode(content).decode()}"

    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(lambda row: uri(picture_of(domain, row, config, side)), rows))


def picture_of(domain: Domain, row: int, config: ModelConfig, side: int) -> Image.Image:
    try:
        header = probe(path := domain.images.paths[row])
        longest = max(header.width, header.height)
        spec = PixelSpec(min(side, longest), 3, config.spec_of(domain.number).deep)
        square = Image.fromarray(decode(path, spec))
    except ImageError:  # it has gone since the run began
        with _reading_pixels:
            image = Image.fromarray(domain.images.pixels.take([row])[0].expand(-1, -1, 3).numpy())
        image.thumbnail((side, side))
        return image
    width, height = (max(1, each * square.width // longest) for each in (header.width, header.height))
    return square.resize((width, height))


def encoded(image: Image.Image, side: int) -> tuple[str, bytes]:
    """With its media type."""
    formats = [("png", 0)] * (max(image.size) <= LARGEST_LOSSLESS) + [
        ("jpeg", each) for each in (88, 70, 40, 15)
    ]
    for kind, quality in formats:
        image.save(buffer := io.BytesIO(), kind, quality=quality)
        if buffer.tell() <= MOST_BYTES_PER_PIXEL * side**2 + 1000:
            break
    return f"image/{kind}", buffer.getvalue()
