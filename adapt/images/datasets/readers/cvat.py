"""CVAT's XML for images. An image's tags are its labels, or in a file with no tags its shapes' labels."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from adapt.images.datasets.sheet import MOST_UNPACKED_BYTES, Sheet, check_size, sheet_of_records, unreadable

# The ways for XML to grow as it is parsed, or to name another file.
_GROWING = re.compile(r"""<!ENTITY|<!ATTLIST|xmlns[^\s=]{0,99}\s*=\s*("[^"]{200}|'[^']{200})""")


def is_xml(text: str) -> bool:
    return text[:1024].lstrip().startswith(("<?xml", "<!", "<annotation"))


def parse_xml(path: Path, text: str) -> Element:
    check_size(path, rows=text.count("<") - text.count("</"), cells=text.count("="))
    if _GROWING.search(text):
        growth = f"which could take it past the limit of {MOST_UNPACKED_BYTES >> 20} MB unpacked"
        raise unreadable(path, text, f"declares XML entities, defaults or long namespaces, {growth}")
    try:
        return fromstring(text.lstrip())
    except (ParseError, ValueError) as error:
        raise unreadable(path, text, f"is not well-formed XML ({error})") from None


def read_cvat(path: Path, text: str) -> Sheet:
    images = parse_xml(path, text).findall("image[@name]")
    if not images:
        raise unreadable(path, text, "is XML, of which only the format 'CVAT for images' is read")
    marks = "tag[@label]" if any(image.find("tag") is not None for image in images) else "*[@label]"
    return sheet_of_records(
        path, enumerate((_record(image, marks) for image in images), 1), "path", ["label"]
    )


def _record(image: Element, marks: str) -> dict[str, object]:
    """The attributes of the tags are further columns."""
    attributes: dict[str, list[str]] = {}
    for attribute in image.findall(f"{marks}/attribute[@name]"):
        attributes.setdefault(attribute.attrib["name"], []).append(attribute.text or "")
    labels = [mark.attrib["label"] for mark in image.findall(marks)]
    return {**image.attrib, **attributes, "path": image.attrib["name"], "label": labels}
