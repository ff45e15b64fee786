"""An exported model inside a program: the server's answers, with no server."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from joblib import cpu_count as usable_cores
from numpy.typing import NDArray

from adapt.errors import InputError
from adapt.images import ImageError, decode
from adapt.images.decoding import Source
from adapt.images.inputs import Images, OneImage, as_source, each_image, name_of
from serve.answers import DEFAULT_TOP_K, Failure, Prediction
from serve.classifier import NO_HEAT_MAP, Classifier, Outputs
from serve.machine import Device
from serve.model_card import Identity
from serve.sessions import CPU

IMAGES_AT_A_TIME = 32


class Result(NamedTuple):
    image: OneImage
    answer: Prediction | Failure
    probabilities: NDArray[np.float32] | None = None
    signature: NDArray[np.float32] | None = None
    pixels: NDArray[np.uint8] | None = None


class Model:
    """What `load` gives. Safe to share between threads."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier = classifier

    @property
    def classes(self) -> list[str]:
        return list(self._classifier.card.classes)

    @property
    def identity(self) -> Identity:
        return self._classifier.identity

    def classify(
        self, images: Images, top_k: int = DEFAULT_TOP_K, heat_map: bool = False
    ) -> list[Prediction]:
        """One answer for each image, in order. One that cannot be classified raises `InputError`.

        `images` holds paths, the bytes of files, PIL images or uint8 arrays. It may also be one of those,
        an array [N, H, W] or [N, H, W, C], or a Hugging Face dataset's column.
        """
        if top_k < 1:
            raise InputError(f"top_k cannot be {top_k}. Give a whole number, 1 or more.")
        if heat_map and not self._classifier.card.heat_map:
            raise InputError(NO_HEAT_MAP)
        answers = []
        for index, result in enumerate(classify_each(self._classifier, each_image(images), top_k, heat_map)):
            if isinstance(result.answer, Failure):
                raise InputError(f"{name_of(result.image, index)}: {result.answer.error}")
            answers.append(result.answer)
        return answers


def load(
    path: str | os.PathLike[str], device: Device = "auto", *, novelty_threshold: float | None = None
) -> Model:
    """Open an ONNX file written by `dwt-mec export`."""
    return Model(Classifier(os.fspath(path), device, novelty_threshold=novelty_threshold))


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
        try:
            answer = classifier.answer(outputs, row, top_k, source)
        except ImageError as error:
            return Result(image, Failure(error=str(error)))
        signature = None if outputs.signature is None else outputs.signature[row]
        return Result(image, answer, outputs.probabilities[row], signature)

    # Each is packed as it comes, since a camera's loop may fill the same array again for the next.
    remaining = ((image, _source(image)) for image in images)
    with ThreadPoolExecutor(usable_cores()) as decoders:
        groups = iter(lambda: list(islice(remaining, IMAGES_AT_A_TIME)), [])
        begun = ((group, decoders.map(read, [source for _, source in group])) for group in groups)
        if classifier.provider != CPU:  # the cores are free to decode the next group while this one runs
            begun = (this for this, _ in pairwise(chain(begun, [None])) if this)
        for group, decoding in begun:
            decoded = list(decoding)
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
