"""A server ends when it is told to, and whole: BentoML's supervisor and its workers go together."""

import os
import signal
import threading
import time
from contextlib import suppress
from typing import Any

import psutil
from circus.arbiter import Arbiter
from circus.sighandler import SysHandler

SUPERVISOR = "_DWT_MEC_SUPERVISOR"  # how the supervisor tells its workers; not a setting
LOOK_SECONDS = 0.2
LAST_ANSWERS_SECONDS = 5


def supervise() -> None:
    """Call it in the supervisor, before any worker starts."""
    os.environ[SUPERVISOR] = str(os.getpid())
    _close_control_ports()
    SysHandler.quit = lambda handler: handler.controller.loop.add_callback_from_signal(_insist, handler)
    # The supervisor takes a closed terminal for an order to reload. Under nohup it must mean nothing.
    if hasattr(signal, "SIGHUP"):
        ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        SysHandler.handle_hup = (lambda _: None) if ignored else SysHandler.quit


def end_with_supervisor() -> None:
    """Call it in a worker, which has a session of its own and so would outlive a killed supervisor."""
    threading.Thread(target=_follow, args=[int(os.environ[SUPERVISOR])], daemon=True).start()


def _close_control_ports() -> None:
    """The supervisor would take orders from any local user on two ports. Only `--reload` has use for them."""
    construct = Arbiter.__init__

    def without_ports(*arguments: Any, **options: Any) -> None:
        if not options.get("plugins"):
            options |= {"endpoint": "inproc://control", "pubsub_endpoint": "inproc://events"}
        construct(*arguments, **options)

    Arbiter.__init__ = without_ports


def _insist(handler: SysHandler) -> None:
    """The supervisor drops a SIGTERM that comes while it starts its workers or checks on them."""
    controller = handler.controller
    if not controller.arbiter._stopping:
        controller.dispatch((None, '{"command": "quit"}'))
        controller.loop.call_later(0.1, _insist, handler)
    if controller.arbiter._stopping:
        # Or new clients would queue at a port that no worker attends, and be reset in the end.
        controller.arbiter.sockets.close_all()


def _follow(pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        supervisor = psutil.Process(pid)
        while supervisor.status() != psutil.STATUS_ZOMBIE:
            time.sleep(LOOK_SECONDS)
    signal.raise_signal(signal.SIGTERM)  # uvicorn frees the port at once, and finishes its requests
    time.sleep(LAST_ANSWERS_SECONDS)
    os._exit(1)
