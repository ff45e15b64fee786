"""label.html: one file, which needs no server, in which a person labels images and saves labels.csv."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined
from torch import Tensor

from adapt.datasets import spreadsheet_text
from adapt.datasets.labels import NO_CLASS, class_finder
from adapt.errors import printable
from adapt.labelling.page.pictures import Examples

MOST_KEYS, LIKELIEST_OF_MANY = 10, 6  # the classes shown for an image: all of a few, or some of many
MOST_CLASSES_PICTURED = 1000


class Question(NamedTuple):
    path: str
    digest: str
    picture: str
    probabilities: Tensor
    is_random: bool


def render_label_page(
    questions: Sequence[Question], classes: list[str], examples: Examples, words: dict[str, str]
) -> bytes:
    """`words` has the `target`'s name, the `file` to save, the `folder` for it and the next `command`."""
    shown = len(classes) if len(classes) <= MOST_KEYS else LIKELIEST_OF_MANY
    images = [_image(question, shown) for question in questions]
    offered = {number for image in images for number, _ in image["likeliest"]}
    data = {
        "id": _digest(ascii([classes, [each.digest for each in questions]])),
        "file": words["file"],
        "none": NO_CLASS if class_finder(classes)(NO_CLASS) is None else None,
        "images": images,
        "classes": [
            {
                "name": printable(name),
                "cell": spreadsheet_text(name),
                "examples": examples.get(name, [])
                * (len(classes) <= MOST_CLASSES_PICTURED or number in offered),
            }
            for number, name in enumerate(classes)
        ],
    }
    html, style, script = (
        files(__name__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css", "page.js")
    )
    policy = (
        f"default-src 'none'; img-src data:; style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    )
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(html)
    texts = {name: printable(text) for name, text in words.items()}
    return page.render(texts, data=data, style=style, script=script, policy=policy).encode()


def _image(question: Question, shown: int) -> dict[str, Any]:
    probabilities, numbers = question.probabilities.nan_to_num().sort(descending=True, stable=True)
    return {
        "name": printable(question.path),
        "cell": spreadsheet_text(question.path),
        "digest": question.digest,
        "picture": question.picture,
        "random": question.is_random,
        "likeliest": [(int(numbers[rank]), round(float(probabilities[rank]), 3)) for rank in range(shown)],
    }


def _digest(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"
