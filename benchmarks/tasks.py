"""Adaptation tasks made from a data folder, and runs on them that pick up where they stopped.

A task is named SOURCE-TARGET. Sources join with +. A set may have a variant after a colon:
art:skewed, art:even and art:odd for two random halves, or art:800 for that many random images.
"""

import argparse
import json
import random
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adapt.config import Settings
from adapt.images.datasets import scan_labelled
from adapt.train import train


@dataclass(frozen=True)
class Bench:
    """`data` holds SET/labelled/CLASS/*, and SET/test/CLASS/* where a set has a test split."""

    data: Path
    work: Path

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("data", type=Path, help="holds SET/labelled/CLASS/* and maybe SET/test/CLASS/*")
        parser.add_argument("work", type=Path, help="where runs are kept; finished ones are not run again")

    def has(self, task: str) -> bool:
        sources, target = task.split("-")
        return all((self.data / name.partition(":")[0]).is_dir() for name in [*sources.split("+"), target])

    def labelled(self, name: str) -> Path:
        base, _, variant = name.partition(":")
        whole = self.data.absolute() / base / "labelled"
        if not variant:
            return whole
        found = scan_labelled(whole)
        images = list(zip(found.paths, found.labels, strict=True))
        random.Random(0).shuffle(images)
        if variant == "skewed":  # all of the first two classes, a tenth of the others, none of the last
            by_class = [
                [image for image in images if image[1] == label] for label in range(len(found.classes))
            ]
            images = [image for n, own in enumerate(by_class[:-1]) for image in (own if n < 2 else own[::10])]
        else:
            images = (
                images[int(variant == "odd") :: 2] if variant in ("even", "odd") else images[: int(variant)]
            )
        return self._linked(
            f"{base}-{variant}", lambda: {f"{found.classes[y]}/{Path(x).name}": x for x, y in images}
        )

    def unlabelled(self, name: str) -> Path:
        """The same images in one flat folder, in an order that gives no class away."""

        def links() -> dict[str, str]:
            paths = scan_labelled(self.labelled(name)).paths
            random.Random(0).shuffle(paths)
            return {f"{number:07d}{Path(path).suffix}": path for number, path in enumerate(paths)}

        return self._linked(f"{name.replace(':', '-')}-flat", links)

    def scored(self, name: str) -> Path:
        """A set's test split if it has one, or else the target itself."""
        test = self.data.absolute() / name / "test"
        return test if test.is_dir() else self.labelled(name)

    def folder(self, task: str, settings: dict[str, Any]) -> Path:
        words = [task, *(f"{name}={value}" for name, value in sorted(settings.items()))]
        return self.work.absolute() / "runs" / ",".join(words).replace("/", "_").replace(":", "_")

    def settings(self, task: str, **settings: Any) -> Settings:
        sources, target = task.split("-")
        return Settings(
            source=[f"{name}={self.labelled(name)}" for name in sources.split("+")],
            target=f"{target}={self.unlabelled(target)}",
            eval=self.scored(target),
            out=self.folder(task, settings),
            **settings,
        )

    def finished(self, task: str, **settings: Any) -> dict[str, Any] | None:
        path = self.folder(task, settings) / "summary.json"
        return json.loads(path.read_bytes()) if path.exists() else None

    def run(self, task: str, **settings: Any) -> dict[str, Any]:
        """The summary of this run, which is trained first if need be."""
        return self.finished(task, **settings) or train(self.settings(task, **settings), resume=True)

    def _linked(self, name: str, links: Callable[[], dict[str, str]]) -> Path:
        folder = self.work.absolute() / "sets" / name
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            for link, path in links().items():
                (partial / link).parent.mkdir(parents=True, exist_ok=True)
                (partial / link).symlink_to(Path(path).resolve())
            partial.rename(folder)
        return folder
