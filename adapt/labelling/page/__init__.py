"""The labelling page. As label.html it is one file that needs no server, and the app serves it too."""

import base64
import hashlib
import io
import os
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined
from joblib import cpu_count as usable_cores
from PIL import Image
from torch import Tensor

from adapt.data.domains import Domain
from adapt.errors import printable
from adapt.images import ImageError, PixelSpec, decode, probe
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.label_sets import BETWEEN, LabelSets, rows_with
from adapt.images.datasets.labels import CONFIRMATIONS, NO_CLASS, NO_LABEL, class_finder
from adapt.nn.classifier import ModelConfig

MOST_KEYS, LIKELIEST_OF_MANY = 10, 6  # the classes shown for an image: all of a few, or some of many
MOST_TICKED = 40  # with several labels, a class that is not on show would be taken for a no
MOST_CLASSES_PICTURED = 1000
SCRIPTS = ("page.js", "question.js", "tiles.js")  # which both forms share

QUESTION_SIDE, EXAMPLE_SIDE, LARGEST_LOSSLESS = 512, 112, 48
MOST_BYTES_PER_PIXEL = 0.25  # of the largest picture, which bounds the page
EXAMPLES_OF_FEW, FEW_CLASSES = 3, 40

Examples = dict[str, list[str]]  # a class -> pictures of it

_reading_pixels = threading.Lock()  # a domain's rows share one file


class Question(NamedTuple):
    path: str
    digest: str
    picture: str
    probabilities: Tensor
    is_random: bool
    guess: str | None = None  # the model's answer, if that is not just the likeliest class


def render_label_page(
    questions: Sequence[Question],
    classes: list[str],
    examples: Examples,
    words: dict[str, str],
    may_add: bool = True,
) -> bytes:
    """`words` has the `target`'s name, the `file` to save, the `folder` for it and the next `command`."""
    images: list[dict[str, Any]] = [
        image_facts(each, classes) | {"cell": spreadsheet_text(each.path)} for each in questions
    ]
    if len(classes) > MOST_CLASSES_PICTURED:
        examples = {name: examples.get(name, []) for image in images for name, _ in image["likeliest"]}
    # A browser keeps all files' answers in one place, and two runs may ask about the same images.
    asked = [(each["id"], each["likeliest"]) for each in images]
    store = _digest(ascii([os.path.abspath(words["folder"]), classes, asked]))
    cells = {name: spreadsheet_text(name) for name in classes}
    data = {"store": store, "file": words["file"], "images": images, "cells": list(cells.items())}
    return _render("offline.js", data | _class_facts(classes, examples, may_add), words, "img-src data:")


def render_app_page(target: str, classes: list[str], examples: Examples, may_add: bool) -> bytes:
    allowed = "img-src data: 'self'; connect-src 'self'"
    return _render("live.js", _class_facts(classes, examples, may_add), {"target": target}, allowed)


def image_facts(question: Question, classes: list[str]) -> dict[str, Any]:
    probabilities, numbers = question.probabilities.nan_to_num().sort(descending=True, stable=True)
    few = MOST_TICKED if isinstance(classes, LabelSets) else MOST_KEYS
    shown = len(numbers) if len(numbers) <= few else LIKELIEST_OF_MANY
    pairs = zip(numbers[:shown].tolist(), probabilities[:shown].tolist(), strict=True)
    return {
        "id": question.digest,
        "name": printable(question.path),
        "picture": question.picture,
        "random": question.is_random,
        "guess": question.guess or classes[int(numbers[0])],
        "likeliest": [(classes[number], round(chance, 3)) for number, chance in pairs],
    }


def _class_facts(classes: list[str], examples: Examples, may_add: bool) -> dict[str, Any]:
    several = isinstance(classes, LabelSets)
    return {
        "classes": classes,
        "between": BETWEEN if several else None,
        "examples": list(examples.items()),
        "none": NO_CLASS if class_finder(classes)(NO_CLASS) is None else None,
        "reserved": [*NO_LABEL, *CONFIRMATIONS, NO_CLASS] if may_add and not several else None,
    }


def _render(own_script: str, data: dict[str, Any], words: dict[str, str], allowed: str) -> bytes:
    html, style, *scripts = (
        files(__name__).joinpath(name).read_text("utf-8")
        for name in ("page.html", "page.css", *SCRIPTS, own_script)
    )
    script = "\n".join(scripts)
    policy = f"default-src 'none'; {allowed}; style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(html)
    texts = {name: printable(text) for name, text in words.items()}
    return page.render(
        texts, data=data, style=style, script=script, policy=policy, live="file" not in words
    ).encode()


def _digest(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"


def source_examples(sources: Sequence[Domain], config: ModelConfig) -> Examples:
    wanted = EXAMPLES_OF_FEW if len(config.classes) <= FEW_CLASSES else 1
    examples: Examples = {name: [] for name in config.classes}
    for domain in sources:
        truth = domain.truth(domain.training)
        chosen = [
            (own, domain.training[place])
            for number, own in enumerate(examples.values())
            for place in rows_with(truth, number)[: wanted - len(own)]
        ]
        pictures = pictures_of(domain, [row for _, row in chosen], config, EXAMPLE_SIDE)
        for (own, _), picture in zip(chosen, pictures, strict=True):
            own.append(picture)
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
    """For a person to judge: from the file, in colour and in its own shape."""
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
    formats = [("png", 0)] if max(image.size) <= LARGEST_LOSSLESS else []
    formats += [("jpeg", quality) for quality in (88, 70, 40, 15)]
    for kind, quality in formats:
        image.save(buffer := io.BytesIO(), kind, quality=quality)
        if buffer.tell() <= MOST_BYTES_PER_PIXEL * side**2 + 1000:
            break
    return f"image/{kind}", buffer.getvalue()
