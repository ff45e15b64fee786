"""A bounded sample of the images that the server is sent, kept in a folder as the next run's target.

A file's name is its rank: "doubtful" sorts before "sure", and a digest of the content shuffles each kind.
The folder holds the first names that fit. So it is the whole state, which workers share and restarts keep,
and an image that is sent twice is kept once. A file that no longer fits its name is the user's, and stays.
"""

import hashlib
import logging
import os
import re
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from adapt.errors import InputError
from adapt.files import PRIVATE_FILE, PRIVATE_FOLDER, drafting, sha256_of
from adapt.images.decoding import SIGNATURE_BYTES, identify
from serve.answers import Prediction
from serve.worker.batcher import Batcher

UNSURE_BELOW = 0.8
MOST_WAITING_BYTES = 64_000_000
LOCK_SECONDS = 10
NAME = re.compile(r"(doubtful|sure)-[0-9a-f]{20}\.\w+")  # no other file is ever counted or removed

logger = logging.getLogger(__name__)


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for path in folder.iterdir():  # earlier releases left them readable by all
            if NAME.fullmatch(path.name) and not path.is_symlink():
                path.chmod(PRIVATE_FILE)
    except OSError as error:
        raise InputError(
            f"cannot keep images in {folder}: {error.strerror}. Choose another folder."
        ) from None


class Sample:
    """Writes in a thread of its own, so that a slow or full disk costs images of the sample, not answers."""

    def __init__(self, folder: Path, most_images: int, most_bytes: int) -> None:
        self._folder, self._most_images, self._most_bytes = folder, most_images, most_bytes
        self._writer = Batcher(self._consider, max_batch=256, lanes=1)
        self._waiting_bytes, self._counting = 0, threading.Lock()
        self._sizes: dict[str, int] = {}
        self._changed: set[str] = set()
        # The first name that did not fit, and the folder's time then.
        self._cut: tuple[str, int] | None = None
        self._failing = False

    def offer(self, image: bytes, answer: Prediction) -> None:
        with self._counting:
            if self._waiting_bytes > MOST_WAITING_BYTES or len(image) > self._most_bytes:
                return
            self._waiting_bytes += len(image)
        doubtful = answer.unfamiliar or answer.review or answer.confidence < UNSURE_BELOW
        self._writer.submit(("doubtful" if doubtful else "sure", image))

    def close(self) -> None:
        self._writer.close()

    def _consider(self, offers: list[tuple[str, bytes]]) -> list[None]:
        try:
            if candidates := self._promising({_name(kind, image): image for kind, image in offers}):
                self._admit(candidates)
                self._failing = False
        except OSError as error:
            if not self._failing:
                logger.warning("Cannot keep images in %s: %s", self._folder, error)
            self._failing = True
        finally:
            with self._counting:
                self._waiting_bytes -= sum(len(image) for _, image in offers)
        return [None] * len(offers)

    def _promising(self, images: dict[str, bytes]) -> dict[str, bytes]:
        """Once the folder is full, most images are turned away here, with no need to list it."""
        with suppress(OSError):
            if self._cut and self._cut[1] == self._folder.stat().st_mtime_ns:
                return {name: image for name, image in images.items() if name < self._cut[0]}
        return images

    def _admit(self, images: dict[str, bytes]) -> None:
        self._folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)  # the user may have moved it
        with FileLock(self._folder / ".lock", timeout=LOCK_SECONDS):
            self._sizes = held = {
                name: self._sizes.get(name) or (self._folder / name).stat().st_size
                for name in filter(NAME.fullmatch, os.listdir(self._folder))
            }
            self._changed &= held.keys()
            kept, cut = self._first_that_fit(held | {name: len(image) for name, image in images.items()})
            for name in held.keys() - kept - self._changed:
                self._evict(self._folder / name)
            for name in kept - held.keys():
                with drafting(self._folder / name, private=True) as draft:
                    draft.write_bytes(images[name])
                    draft.replace(self._folder / name)
        self._cut = (cut, self._folder.stat().st_mtime_ns) if cut else None

    def _evict(self, path: Path) -> None:
        if path.is_file() and not path.is_symlink() and sha256_of(path).startswith(path.stem.split("-")[1]):
            path.unlink(missing_ok=True)
        else:
            self._changed.add(path.name)

    def _first_that_fit(self, sizes: dict[str, int]) -> tuple[set[str], str | None]:
        kept, room = set[str](), self._most_bytes
        for name in sorted(sizes):
            if name.startswith("sure") and name.replace("sure", "doubtful", 1) in sizes:
                continue  # two models have judged it differently
            room -= sizes[name]
            if room < 0 or len(kept) == self._most_images:
                return kept, name
            kept.add(name)
        return kept, None


def _name(kind: str, image: bytes) -> str:
    found = identify(image[:SIGNATURE_BYTES])
    assert found, "the image has been decoded"
    return f"{kind}-{hashlib.sha256(image).hexdigest()[:20]}{found.extensions.split()[0]}"
