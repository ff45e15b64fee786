"""The one way from bytes to pixels, shared by training and serving. Never imports torch."""

from importlib import import_module
from typing import Any

from adapt.errors import InputError, exit_on_input_error, printable
from adapt.images.decoding import Header, PixelSpec, decode, fit_range, probe
from adapt.images.depth import FIRST_RELEASE, PER_FILE, DeepRule
from adapt.images.limits import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.resizing import RESIZE_RULE, Resize, Size, sides, size_of, size_text

# Released under this package, and now in `adapt.images.datasets`.
_MOVED = ["LabelledFolder", "LabelledRow", "check_apart", "read_labels", "scan_images"]
_MOVED += ["scan_labelled", "scan_source", "from_spreadsheet_text", "spreadsheet_text"]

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
    "Limits",
    "PixelSpec",
    "Resize",
    "Size",
    "decode",
    "exit_on_input_error",
    "fit_range",
    "printable",
    "probe",
    "sides",
    "size_of",
    "size_text",
]
__all__ += _MOVED


def __getattr__(name: str) -> Any:
    if name not in _MOVED:
        raise AttributeError(f"module 'adapt.images' has no attribute '{name}'")
    return getattr(import_module("adapt.images.datasets"), name)
