"""`python -m serve`, which gets SIGTERM while its supervisor is checking on the workers."""

import os
import signal
from pathlib import Path

from circus.controller import Controller
from circus.watcher import Watcher
from tornado import gen

from serve.__main__ import main

manage_processes, start = Watcher.manage_processes, Controller.start


@gen.coroutine
def interrupted(watcher):
    cue = Path(os.environ["CUE"])
    if cue.exists():
        cue.unlink()
        signal.raise_signal(signal.SIGTERM)
        yield gen.sleep(0.3)
    yield manage_processes(watcher)


def start_eagerly(controller):
    controller.check_delay = 100  # milliseconds, in place of ten seconds
    start(controller)


if __name__ == "__main__":
    Watcher.manage_processes, Controller.start = interrupted, start_eagerly
    main()
