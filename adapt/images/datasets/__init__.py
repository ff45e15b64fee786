"""Folders and files of labels, as lists of images. Nothing here decodes an image or imports torch."""

from adapt.images.datasets.folders import LabelledFolder
from adapt.images.datasets.labels import LabelledRow, read_labels
from adapt.images.datasets.scanning import check_apart, scan_images, scan_labelled, scan_source
from adapt.images.datasets.spreadsheet import from_spreadsheet_text, spreadsheet_text

__all__ = [
    "LabelledFolder",
    "LabelledRow",
    "check_apart",
    "from_spreadsheet_text",
    "read_labels",
    "scan_images",
    "scan_labelled",
    "scan_source",
    "spreadsheet_text",
]
