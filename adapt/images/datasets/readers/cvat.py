"""CVAT's XML for images. An image's tags are its labels, or in a file with no tags its shapes' labels."""

from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from adapt.images.datasets.sheet import Sheet, sheet_of_records, unreadable


def is_xml(text: str) -> bool:
    return text[:1024].lstrip().startswith(("<?xml", "<!", "<annotation"))


def read_cvat(path: Path, text: str) -> Sheet:
    if "<!ENTITY" in text:  # the only way for XML to grow as it is parsed, or to name another file
        raise unreadable(path, text, "declares XML entities, which are not read")
    try:
        images = [image for image in fromstring(text.lstrip()).findall("image") if "name" in image.attrib]
    except (ParseError, ValueError) as error:
        raise unreadable(path, text, f"is not well-formed XML ({error})") from None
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
