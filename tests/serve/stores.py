"""Fills a store as a server would, without HTTP."""

import time
from contextlib import closing
from pathlib import Path

from serve.store import Answered, Store, digest_of


def fill_store(folder, images, corrections=None, *, doubtful=(), at=None, most_images=2000):
    """Images are paths or bytes. `corrections` maps some of them, or of earlier ones, to their labels."""

    def read(image):
        return image if isinstance(image, bytes) else Path(image).read_bytes()

    with closing(Store(Path(folder), most_images)) as store:
        store.tidy()
        store.add(Answered(read(image), at or time.time(), image in doubtful) for image in images)
        for image, label in (corrections or {}).items():
            store.correct(
                digest_of(read(image)), [label] if isinstance(label, str) else label, replace=True, now=at
            )
    return Path(folder)
