"""`python -m serve`, which gets SIGTERM while its supervisor is checking on the workers."""

import os
import signal
from pathlib import Path

from circus.watcher import Watcher
from tornado import gen

from serve.__main__ import main

manage_processes = Watcher.manage_processes


@gen.coroutine
def interrupted(watcher):
    cue = Path(os.environ["CUE"])
    if cue.exists():
        cue.unlink()
        signal.raise_signal(signal.SIGTERM)
        yield gen.sleep(0.3)
    yield manage_processes(watcher)


if __name__ == "__main__":
    Watcher.manage_processes = interrupted
    main()
