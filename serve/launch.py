"""Start the service for one ONNX file."""

import os
import socket
import tempfile
from pathlib import Path
from typing import Any

from adapt.errors import InputError
from serve.machine import Device
from serve.settings import PROJECT_ROOT, Settings, variable
from serve.supervisor import warn_if_exposed
from serve.web.sites import announce


def serve(
    model: str | Path,
    host: str = "127.0.0.1",
    port: int = 3000,
    device: Device | None = None,
    keep: str | Path | None = None,
    watch: bool | None = None,
    prefix: str | None = None,
) -> None:
    """Serve `model` until SIGTERM or Ctrl-C. Call it once in a process, from the main thread.

    `keep` is a folder for images that are sent and their corrections. With `watch`, a new file at `model` is
    taken up. The other settings, and those that are None, come from the `DWT_MEC_` environment variables.
    """
    os.environ[variable("model")] = str(Path(model).absolute())
    for name, value in {"device": device, "watch": watch, "prefix": prefix}.items():
        if value is not None:
            os.environ[variable(name)] = str(value)
    if keep is not None:
        os.environ[variable("keep")] = str(Path(keep).expanduser().absolute())
    settings = Settings.from_environment()
    address = _free_address(host, port)
    warn_if_exposed(address, settings)
    announce(address, host)

    # BentoML makes folders in its home as it is imported, and the user's own may be read-only.
    home = tempfile.TemporaryDirectory(prefix="dwt-mec-home-")
    os.environ["BENTOML_HOME"] = home.name

    # Late, because the service reads the environment as it is imported.
    from bentoml._internal.configuration.containers import BentoMLContainer

    from serve.service import ImageClassifier

    service: Any = ImageClassifier  # mypy does not see that the decorator makes the class a Service
    service.working_dir = str(PROJECT_ROOT)  # workers import `serve` from there
    with home, tempfile.TemporaryDirectory(prefix="dwt-mec-metrics-") as folder:
        # By default all of a user's servers share one metrics folder, and each wipes it as it starts.
        BentoMLContainer.prometheus_multiproc_dir.set(folder)
        service.serve_http(host=address, port=port)


def _free_address(host: str, port: int) -> str:
    """The IP address for `host`, once we know that we can listen there."""
    if not 1 <= port <= 65535:
        raise InputError(f"port {port} does not exist. Choose one from 1 to 65535.")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        socket.create_server(address[:2], family=family).close()
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {host} port {port}: {reason}. Choose another host or port."
        ) from None
    return str(address[0])
