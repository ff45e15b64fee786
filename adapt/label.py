"""Label a run's target images on a local page, while the model learns from them."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from adapt.callback import Terminal, reporting_to
from adapt.config import Folder
from adapt.errors import InputError, exit_on_input_error

USUAL_PORT = 8765


def label(
    run: Folder,
    *,
    store: Folder | None = None,
    target: str | None = None,
    port: int | None = None,
    browser: bool = True,
) -> None:
    """Serve the page until Ctrl-C. Without a `port`, it takes the usual one, or any that is free.

    With a server's `store`, it asks about the images in that, and finishes with an update.
    """
    if port is not None and not 0 <= port <= 65535:
        raise InputError(f"--port cannot be {port}; give a number up to 65535, or 0 for any free port")
    from adapt.app.hosting import host  # torch is slow to import, and --help needs none

    with reporting_to(Terminal()):
        kept = Path(store).expanduser().resolve() if store else None
        host(
            Path(run).expanduser().resolve(),
            kept,
            target,
            [USUAL_PORT, 0] if port is None else [port],
            browser,
        )


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.label") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="a finished run, which gets the answers as labels-app.csv")
    parser.add_argument(
        "--from", dest="store", metavar="STORE", help="label the images that a server has kept"
    )
    parser.add_argument("--target", metavar="NAME", help="the target to label, if not the run's first")
    parser.add_argument("--port", type=int, metavar="N", help=f"by default {USUAL_PORT}, or any that is free")
    parser.add_argument("--no-browser", dest="browser", action="store_false", help="only print the address")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        label(**vars(flags))


if __name__ == "__main__":
    main()
