"""The labelling page. As label.html it is one file that needs no server, and the app serves it too."""

import base64
import hashlib
import os
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined
from torch import Tensor

from adapt.errors import printable
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.labels import CONFIRMATIONS, NO_CLASS, NO_LABEL, class_finder
from adapt.labelling.page.pictures import Examples

MOST_KEYS, LIKELIEST_OF_MANY = 10, 6  # the classes shown for an image: all of a few, or some of many
MOST_CLASSES_PICTURED = 1000
SCRIPTS = ("page.js", "question.js", "tiles.js")  # which both forms share


class Question(NamedTuple):
    path: str
    digest: str
    picture: str
    probabilities: Tensor
    is_random: bool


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
    store = _digest(
        ascii(
            [os.path.abspath(words["folder"]), classes, [(each["id"], each["likeliest"]) for each in images]]
        )
    )
    cells = {name: spreadsheet_text(name) for name in classes}
    data = {"store": store, "file": words["file"], "images": images, "cells": list(cells.items())}
    return _render("offline.js", data | _class_facts(classes, examples, may_add), words, "img-src data:")


def render_app_page(target: str, classes: list[str], examples: Examples, may_add: bool) -> bytes:
    allowed = "img-src data: 'self'; connect-src 'self'"
    return _render("live.js", _class_facts(classes, examples, may_add), {"target": target}, allowed)


def image_facts(question: Question, classes: list[str]) -> dict[str, Any]:
    probabilities, numbers = question.probabilities.nan_to_num().sort(descending=True, stable=True)
    shown = len(numbers) if len(numbers) <= MOST_KEYS else LIKELIEST_OF_MANY
    pairs = zip(numbers[:shown].tolist(), probabilities[:shown].tolist(), strict=True)
    return {
        "id": question.digest,
        "name": printable(question.path),
        "picture": question.picture,
        "random": question.is_random,
        "likeliest": [(classes[number], round(chance, 3)) for number, chance in pairs],
    }


def _class_facts(classes: list[str], examples: Examples, may_add: bool) -> dict[str, Any]:
    return {
        "classes": classes,
        "examples": list(examples.items()),
        "none": NO_CLASS if class_finder(classes)(NO_CLASS) is None else None,
        "reserved": [*NO_LABEL, *CONFIRMATIONS, NO_CLASS] if may_add else None,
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
