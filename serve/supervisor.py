"""The process that starts the workers: what it checks first, what it leaves for them, and how all end.

BentoML would restart a worker with a bad model for ever, so the model is checked before any starts.
"""

import atexit
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from circus.arbiter import Arbiter
from circus.sighandler import SysHandler

from adapt.errors import InputError
from serve.classifier import Classifier, changed_while_loading, file_id
from serve.machine import Device, has_nvidia_gpu
from serve.settings import BUNDLED_MODEL, Settings, variable
from serve.web.sites import is_loopback

FOLDER, MODEL = "_DWT_MEC_SHARED_FOLDER", "_DWT_MEC_SHARED_MODEL"  # not settings
SUPERVISOR = "_DWT_MEC_SUPERVISOR"  # how the supervisor tells its workers; not a setting
LOOK_SECONDS = 0.2
LAST_ANSWERS_SECONDS = 5


def check_bundled_model() -> None:
    if BUNDLED_MODEL.is_symlink():
        raise InputError(f"{BUNDLED_MODEL} is a link, and the Bento would get the link alone. Copy the file.")
    _load(BUNDLED_MODEL, "cpu")


def check_model(settings: Settings, may_fall_back: bool = True) -> str:
    """Gives its id. If the GPU's libraries crash under device `auto`, workers are told to take the CPU."""
    if settings.device == "cpu" or (settings.device == "auto" and not has_nvidia_gpu()):
        return _load(settings.model, "cpu", settings.novelty_threshold)
    # A process keeps its CUDA context for life, and this one only supervises the workers.
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
            return child.submit(_load, settings.model, settings.device, settings.novelty_threshold).result()
    except BrokenProcessPool:  # cuDNN aborts the process when a part of it is missing
        problem = "the GPU's libraries crashed on this model. Install `onnxruntime-gpu[cuda,cudnn]` again"
        if settings.device != "auto" or not may_fall_back:
            raise InputError(f"{problem}, or use device cpu.") from None
        model_id = _load(settings.model, "cpu", settings.novelty_threshold)
        print(f"warning: running on the CPU, since {problem}.", file=sys.stderr)
        os.environ[variable("device")] = "cpu"
        return model_id


def warn_if_exposed(host: str, settings: Settings) -> None:
    if settings.token is None and not is_loopback(host):
        print(
            f"warning: listening on {host} without a token, so anyone who can reach this port can use the "
            f"model. Set {variable('token')}.",
            file=sys.stderr,
        )


def _load(model: Path, device: Device, novelty_threshold: float | None = None) -> str:
    return Classifier(model, device, novelty_threshold=novelty_threshold).id


def make_shared_folder() -> Path:
    os.environ[FOLDER] = folder = tempfile.mkdtemp(prefix="dwt-mec-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def share(model: Path, checked_id: str) -> None:
    """Call it in the supervisor. A worker that is started again must not find another model in the file."""
    try:
        copy = make_shared_folder() / "model.onnx"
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
    for copy in shared_folder().glob("*/*.onnx"):  # those of --watch, which have names
        copy.unlink(missing_ok=True)
    signal.raise_signal(signal.SIGTERM)  # uvicorn frees the port at once, and finishes its requests
    time.sleep(LAST_ANSWERS_SECONDS)
    os._exit(1)
