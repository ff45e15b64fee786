"""Open a run for labelling, and serve its page to its owner alone."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path

import uvicorn
from filelock import Timeout

from adapt import files
from adapt.app.label_queue import LabelQueue
from adapt.app.next_run import NextRun
from adapt.app.routes import application
from adapt.app.secret import open_in_browser, secret_of
from adapt.callback import say
from adapt.errors import InputError
from adapt.pipeline.next_round import NextRound
from adapt.runs.files import explaining_faults
from adapt.runs.run import load_run

LOOPBACK = "127.0.0.1"


def host(path: Path, store: Path | None, target: str | None, ports: Sequence[int], browser: bool) -> None:
    run = load_run(path)
    with explaining_faults("Your answers are intact"), _alone_in(path), _listening(ports) as listener:
        next_round = NextRound.of(run, store, target)
        with chdir(next_round.directory):
            queue, secret = LabelQueue(next_round), secret_of(path)
            address = f"http://{LOOPBACK}:{listener.getsockname()[1]}/{secret}/"
            say(f"Open      {address}")
            say(f"Answers   go to {run.folder.app_labels} at once, so Ctrl-C loses nothing.")
            if browser:
                open_in_browser(address, path)
            app = application(queue, NextRun(next_round), secret)
            config = uvicorn.Config(
                app, log_level="warning", proxy_headers=False, timeout_graceful_shutdown=2
            )
            uvicorn.Server(config).run([listener])


@contextmanager
def _alone_in(path: Path) -> Iterator[None]:
    try:
        lock = files.lock(path / ".labelling", lambda text: say(text, "warning"))
    except Timeout:
        raise InputError(f"'{path}' is being labelled already; open that page, or stop it first") from None
    with lock:
        yield


def _listening(ports: Sequence[int]) -> socket.socket:
    for port in ports:
        try:
            return socket.create_server((LOOPBACK, port))
        except OSError as error:
            reason = error.strerror
    raise InputError(f"cannot listen on port {ports[0]} ({reason}); give another --port")
