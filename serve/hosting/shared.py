"""What the supervisor leaves for its workers: a folder in common, and the model as it was at the start."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

from adapt.errors import InputError
from serve.classifier import changed_while_loading, file_id

FOLDER, MODEL = "_DWT_MEC_SHARED_FOLDER", "_DWT_MEC_SHARED_MODEL"  # not settings


def share(model: Path, checked_id: str) -> None:
    """Call it in the supervisor. A worker that is started again must not find another model in the file."""
    try:
        os.environ[FOLDER] = folder = tempfile.mkdtemp(prefix="dwt-mec-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copy = Path(folder, "model.onnx")
        if sys.platform == "linux":
            # Workers inherit a file without a name, which the system frees however the server ends.
            descriptor = os.open(copy, os.O_CREAT | os.O_RDWR, 0o600)
            os.set_inheritable(descriptor, True)
            copy.unlink()
            copy = Path(f"/proc/self/fd/{descriptor}")
        shutil.copyfile(model, copy)
    except OSError as error:
        raise InputError(
            f"cannot copy {model} for the workers: {error.strerror}. Set TMPDIR to a folder with room for it."
        ) from None
    if file_id(copy) != checked_id:
        raise changed_while_loading(model)
    os.environ[MODEL] = str(copy)


def shared_folder() -> Path:
    return Path(os.environ[FOLDER])


def shared_model() -> Path:
    return Path(os.environ[MODEL])
