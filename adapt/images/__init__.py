"""The one way from bytes to pixels, shared by training and serving. Never imports torch."""

from adapt.errors import InputError, exit_on_input_error, printable
from adapt.images.decoding import RESIZE_RULE, Header, PixelSpec, decode, probe
from adapt.images.folders import LabelledFolder, check_apart, scan_images, scan_labelled, scan_source
from adapt.images.labels import LabelledRow, read_labels
from adapt.images.opening import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.spreadsheet import from_spreadsheet_text, spreadsheet_text

__all__ = [
    "FILE_LIMITS",
    "RESIZE_RULE",
    "Header",
    "ImageError",
    "ImageTooLarge",
    "InputError",
    "LabelledFolder",
    "LabelledRow",
    "Limits",
    "PixelSpec",
    "check_apart",
    "decode",
    "exit_on_input_error",
    "from_spreadsheet_text",
    "printable",
    "probe",
    "read_labels",
    "scan_images",
    "scan_labelled",
    "scan_source",
    "spreadsheet_text",
]
