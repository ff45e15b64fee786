"""Folders of images in, an adapted classifier out.

Names are imported when first used, so that the server, which needs only `adapt.images`, runs without torch.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adapt.config import Settings
    from adapt.errors import InputError
    from adapt.estimator import DomainAdapter
    from adapt.nn.convert import convert
    from adapt.nn.whitening import DomainWhitening, split_batch
    from adapt.tasks.losses import mec_loss

# PyTorch reads this when it is imported. What Apple's GPU lacks then runs on the CPU.
os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")

__all__ = ["DomainAdapter", "DomainWhitening", "InputError", "Settings", "convert", "mec_loss", "split_batch"]

_HOMES = {
    "DomainAdapter": "adapt.estimator",
    "DomainWhitening": "adapt.nn.whitening",
    "InputError": "adapt.errors",
    "Settings": "adapt.config",
    "convert": "adapt.nn.convert",
    "mec_loss": "adapt.tasks.losses",
    "split_batch": "adapt.nn.whitening",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'adapt' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
