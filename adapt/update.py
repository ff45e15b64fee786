"""Make the next run from a deployed one, and the images and corrections that its server has kept."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adapt.callback import Terminal, reporting_to
from adapt.config import Folder, Settings
from adapt.errors import require, run_command
from adapt.train import add_json, add_settings, check_steps


def update(
    run: Folder,
    store: Folder,
    out: Folder,
    *,
    labels: Folder | Sequence[Folder] = (),
    new_classes: Sequence[str] = (),
    eval: Folder | None = None,
    label_column: str | None = None,
    target: str | None = None,
    source: Folder | None = None,
    steps: int = 0,
    device: str = "auto",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write the run folder `out`, and return its summary, whose `compared` says whether it beats `run`."""
    check_steps(steps)
    given = Settings(
        source=os.fspath(source or run),
        target=store,
        out=out,
        eval=eval,
        device=device,
        labels=labels,
        new_classes=new_classes,
        label_column=label_column,
    )
    from adapt.images.datasets.readers import check_readable

    check_readable([source, given.eval, *given.labels])
    from adapt.pipeline import stages  # torch is slow to import, and --help needs none
    from adapt.pipeline.plan import Job

    job = Job(given, Path(run).expanduser(), steps, source is not None, Path(store).expanduser(), target)
    with reporting_to(Terminal()):
        return stages.run(job, overwrite=overwrite).as_json()


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.update") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="the deployed run, which is left as it is")
    parser.add_argument(
        "--from", dest="store", required=True, metavar="STORE", help="the folder of serve --keep"
    )
    parser.add_argument("--out", required=True, metavar="NEW", help="the run folder to write")
    add_settings(parser, ["labels", "new_classes", "eval", "label_column", "device"])
    parser.add_argument("--target", metavar="NAME", help="the server's target, for a run that has several")
    parser.add_argument(
        "--source", metavar="DIR", help="labelled images, in place of those that the run has kept"
    )
    parser.add_argument(
        "--steps", type=int, default=0, metavar="N", help="by default, as many as the run took"
    )
    parser.add_argument("--require", choices=["better"], help="end with status 1 unless labels show this")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_json(parser)
    flags = vars(parser.parse_args(arguments))
    as_json, wanted = flags.pop("json"), flags.pop("require")
    summary = run_command(lambda: update(**flags), as_json)
    verdict = summary.get("compared", {}).get("verdict", "not measured")
    require({f"--require better: the comparison's verdict is '{verdict}'": not wanted or verdict == wanted})


if __name__ == "__main__":
    main()
