"""images.zip: the labelled images that a run keeps, so that `update` needs none of the user's folders."""

import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from pydantic import BaseModel

from adapt.runs.files import reading

INDEX = "index.json"


class LabelledImage(NamedTuple):
    domain: str
    is_source: bool
    label: str  # a class, or "None of these"
    was: str  # the file's path when the run read it
    name: str  # in the archive


class Index(BaseModel):
    time: float = 0  # when the labels were read. A later answer overrules them
    images: list[LabelledImage] = []


def pack(time: float, images: Iterable[tuple[LabelledImage, bytes]]) -> bytes:
    index = Index(time=time)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for number, (image, file) in enumerate(images):
            index.images.append(image._replace(name=f"{number}{Path(image.name).suffix}"))
            archive.writestr(index.images[-1].name, file)
        # JSON cannot hold the odd bytes of a file's name.
        index.images = [
            each._replace(was=os.fsencode(each.was).decode(errors="replace")) for each in index.images
        ]
        archive.writestr(INDEX, index.model_dump_json())
    return content.getvalue()


def read_index(path: Path) -> Index:
    """Runs of formats 1 to 3, and imported ones, have kept no images."""
    if not path.exists():
        return Index()
    with reading(path), zipfile.ZipFile(path) as archive:
        return Index.model_validate_json(archive.read(INDEX))


def contents(path: Path, images: Iterable[LabelledImage]) -> Iterable[tuple[LabelledImage, bytes]]:
    if wanted := list(images):
        with reading(path), zipfile.ZipFile(path) as archive:
            for image in wanted:
                yield image, archive.read(image.name)


def as_png(pixels: np.ndarray) -> bytes:
    picture = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    picture.save(content := io.BytesIO(), "PNG", compress_level=1)
    return content.getvalue()
