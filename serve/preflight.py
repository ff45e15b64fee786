"""Checks made once, before a Bento is built or a worker starts. BentoML would restart a bad one for ever."""

import ipaddress
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from adapt.images import InputError
from serve.classifier import Classifier
from serve.devices import Device
from serve.settings import BUNDLED_MODEL, Settings, variable


def check_bundled_model() -> None:
    if BUNDLED_MODEL.is_symlink():
        raise InputError(f"{BUNDLED_MODEL} is a link, and the Bento would get the link alone. Copy the file.")
    _load(BUNDLED_MODEL, "cpu")


def check_model(settings: Settings) -> None:
    if settings.device in ("auto", "cpu"):
        return _load(settings.model, "cpu")
    # A process keeps its CUDA context for life, and this one only supervises the workers.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        child.submit(_load, settings.model, settings.device).result()


def warn_if_exposed(host: str, settings: Settings) -> None:
    if settings.token is None and not _is_loopback(host):
        print(
            f"warning: listening on {host} without a token, so anyone who can reach this port can use the "
            f"model. Set {variable('token')}.",
            file=sys.stderr,
        )


def _load(model: Path, device: Device) -> None:
    Classifier(model, device)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
