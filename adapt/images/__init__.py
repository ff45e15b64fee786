"""The one way from bytes to pixels, shared by training and serving. Never imports torch."""

# ruff: noqa: F401
from adapt.images.datasets import from_spreadsheet_text, scan_source, spreadsheet_text
from adapt.images.decoding import Header, PixelSpec, decode, fit_range, probe
from adapt.images.depth import FIRST_RELEASE, PER_FILE, DeepRule
from adapt.images.limits import FILE_LIMITS, ImageError, ImageTooLarge, Limits
from adapt.images.resizing import RESIZE_RULE, Resize, Size, sides, size_of, size_text
