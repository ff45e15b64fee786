"""An exported model inside a program: the server's answers, with no server."""

import os

from adapt.errors import InputError
from adapt.images.inputs import Images, each_image, name_of
from serve.answers import DEFAULT_TOP_K, Failure, Prediction
from serve.bulk import classify_each
from serve.classifier import NO_HEAT_MAP, Classifier
from serve.machine import Device
from serve.model_card import Identity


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
