"""Any number of images through one model, a few at a time, with no server."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adapt.images import ImageError, decode
from adapt.images.decoding import Source
from adapt.images.inputs import OneImage, as_source
from serve.answers import Failure, Prediction
from serve.classifier import NOT_FINITE, Classifier, Outputs
from serve.heat_maps import add_heat_map
from serve.machine import usable_cores

IMAGES_AT_A_TIME = 32


class Result(NamedTuple):
    image: OneImage
    answer: Prediction | Failure
    probabilities: NDArray[np.float32] | None = None
    signature: NDArray[np.float32] | None = None
    pixels: NDArray[np.uint8] | None = None


def classify_each(
    classifier: Classifier, images: Iterable[OneImage], top_k: int, heat_map: bool = False
) -> Iterator[Result]:
    """In order. An image that cannot be classified gets a `Failure`, and its neighbours their answers."""

    def read(source: Source | Failure) -> NDArray[np.uint8] | Failure:
        try:
            return source if isinstance(source, Failure) else decode(source, classifier.spec)
        except ImageError as error:
            return Failure(error=str(error))

    def result(image: OneImage, source: Source, outputs: Outputs, row: int) -> Result:
        if (answer := classifier.answer(outputs, row, top_k)) is None:
            return Result(image, Failure(error=NOT_FINITE))
        if outputs.heat_map is not None:
            try:
                add_heat_map(answer, outputs.heat_map[row], source, classifier.spec)
            except ImageError as error:
                return Result(image, Failure(error=str(error)))
        signature = None if outputs.signature is None else outputs.signature[row]
        return Result(image, answer, outputs.probabilities[row], signature)

    # Each is packed as it comes, since a camera's loop may fill the same array again for the next.
    remaining = ((image, _source(image)) for image in images)
    with ThreadPoolExecutor(usable_cores()) as decoders:
        while group := list(islice(remaining, IMAGES_AT_A_TIME)):
            decoded = list(decoders.map(read, [source for _, source in group]))
            if readable := [pixels for pixels in decoded if not isinstance(pixels, Failure)]:
                outputs = classifier.run(np.stack(readable), heat_map)
            rows = iter(range(len(readable)))
            for (image, source), pixels in zip(group, decoded, strict=True):
                if isinstance(pixels, Failure):
                    yield Result(image, pixels)
                else:
                    assert not isinstance(source, Failure)
                    yield result(image, source, outputs, next(rows))._replace(pixels=pixels)


def _source(image: OneImage) -> Source | Failure:
    try:
        return as_source(image)
    except ImageError as error:
        return Failure(error=str(error))
