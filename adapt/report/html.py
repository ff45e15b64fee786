"""Pages that stand alone, with their style and pictures inside. Nothing here imports torch."""

import base64
import io
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from adapt.errors import printable

THUMBNAIL_SIDE = 96


def render(template: str, **values: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader("adapt.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": "{:.0%}".format, "number": "{:,}".format, "printable": printable}
    return environment.get_template(template).render(values).encode(errors="replace")


def thumbnail(picture: np.ndarray | Image.Image, side: int = THUMBNAIL_SIDE) -> str:
    """Of a picture, or of pixels [H, W, C], as a data URI."""
    if isinstance(picture, np.ndarray):
        picture = Image.fromarray(picture.squeeze(2) if picture.shape[2] == 1 else picture)
    picture.thumbnail((side, side))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=80)
    return data_uri("jpeg", buffer)


def data_uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
