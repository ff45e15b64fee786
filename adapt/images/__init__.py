"""The one way from bytes to pixels, shared by training and serving. Never imports torch."""

from adapt.errors import InputError, exit_on_input_error, printable
from adapt.images.decoding import RESIZE_RULE, Header, PixelSpec, decode, fit_range, probe
from adapt.images.depth import FIRST_RELEASE, PER_FILE, DeepRule
from adapt.images.folders import LabelledFolder
from adapt.images.labels import LabelledRow, read_labels
from adapt.images.limits import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.scanning import check_apart, scan_evaluation, scan_images, scan_labelled, scan_source
from adapt.images.spreadsheet import from_spreadsheet_text, spreadsheet_text

__all__ = [
    "FILE_LIMITS",
    "FIRST_RELEASE",
    "PER_FILE",
    "RESIZE_RULE",
    "DeepRule",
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
    "fit_range",
    "from_spreadsheet_text",
    "printable",
    "probe",
    "read_labels",
    "scan_evaluation",
    "scan_images",
    "scan_labelled",
    "scan_source",
    "spreadsheet_text",
]
