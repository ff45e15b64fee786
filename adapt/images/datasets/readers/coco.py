"""COCO's JSON. An image's label is the category of its annotations."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from adapt.errors import InputError
from adapt.images.datasets.sheet import Sheet, as_text, sheet_of_records


def is_coco(document: object) -> bool:
    return isinstance(document, dict) and {"images", "annotations", "categories"} <= document.keys()


def read_coco(path: Path, document: dict[str, Any]) -> Sheet:
    categories = {as_text(category["id"]): category for category in document["categories"]}
    by_image = defaultdict(list)
    for annotation in document["annotations"]:
        if (number := as_text(annotation["category_id"])) not in categories:
            raise InputError(f"'{path}' uses the category {number:.20}, which it does not list; add it")
        by_image[as_text(annotation["image_id"])].append(categories[number])

    def record(image: dict[str, Any]) -> dict[str, object]:
        own = by_image[as_text(image["id"])]
        return image | {
            "label": [category["name"] for category in own],
            "supercategory": [category.get("supercategory") for category in own],
        }

    if len({as_text(image["id"]) for image in document["images"]}) < len(document["images"]):
        raise InputError(f"'{path}' gives two images the same id, so their labels are ambiguous; mend it")
    return sheet_of_records(path, enumerate(map(record, document["images"]), 1), "file_name", ["label"])
