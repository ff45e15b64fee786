"""A transformer with adapters beside the frozen one, by whole runs at the field protocol, with one seed."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from adapt.config import Settings
from adapt.config.recipes import QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.evaluate import evaluate
from adapt.evaluation.models import RunModel
from adapt.images.datasets import scan_labelled
from adapt.train import train
from benchmarks.protocol import TASKS
from benchmarks.results import code_version, kept, markdown, publish
from benchmarks.sheets import answer, truth_of

ROWS: dict[str, dict[str, Any]] = {
    "Frozen": {},
    "On the source alone": {"recipe": "adapters", "method": "source-only"},
    "Whitening, no MEC": {"recipe": "adapters", "target_weight": 0.0},
    "Two views, no teacher": {"recipe": "adapters", "teacher_decay": 0.0},
    "Adapters": {"recipe": "adapters"},
    "MCC": {"recipe": "adapters", "method": "mcc"},
}


@dataclass(frozen=True)
class Task:
    data: Path
    work: Path
    name: str
    steps: int | None = None  # of the adapters, in place of the device's budget
    is_quick: bool = True  # DINOv2-small, or else the default backbone

    def result(self, row: str, labelled: bool = False) -> dict[str, float]:
        """`evaluate` leaves out near copies of labelled images, and each model finds its own."""
        budget = {"steps": self.steps} if self.steps and row != "Frozen" else {}
        name = f"{row}, 100 labels" if labelled else row
        name = f"{name}, {self.steps} steps" if budget else name

        def compute() -> dict[str, float]:
            run = self.run(name, labels=self.labels() if labelled else [], **ROWS[row] | budget)
            unseen = self.target / "unseen"
            scores = {"accuracy": 100 * evaluate(run, unseen)["accuracy"]}
            return scores | {"on all": _on_all(run, unseen)} if labelled else scores

        return kept(self.work, (self.data, self.name, self.is_quick, name), compute)

    def labels(self) -> list[Path]:
        """50 rows of the frozen run's check.csv, and 50 of its next round's to_label.csv."""
        first, truth = self.run("Frozen"), truth_of(self.target)
        random = answer(first / "check.csv", truth, first.with_name("random.csv"))
        second = self.run("Frozen, 50 labels", labels=[random])
        return [random, answer(second / "to_label.csv", truth, first.with_name("chosen.csv"))]

    def run(self, name: str, **settings: Any) -> Path:
        out = self.work / code_version() / ("quick" if self.is_quick else "default") / self.name / name
        network = {"backbone": QUICK_BACKBONE, "image_size": QUICK_IMAGE_SIZE} if self.is_quick else {}
        folders = {"source": self.data / self.name.split("-")[0] / "labelled", "target": self.target / "pool"}
        if not (out / "summary.json").exists():
            train(Settings(**folders | network | settings, out=out), resume=True)
        return out

    @property
    def target(self) -> Path:
        return self.data / self.name.split("-")[1]


def _on_all(run: Path, folder: Path) -> float:
    images = scan_labelled(folder)
    answers = RunModel(run, "auto").answer(str(folder), images.paths, None).by_path
    truth = zip(images.paths, images.labels, strict=True)
    return 100 * fmean(answers[path].label == images.classes[label] for path, label in truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="holds SET/labelled, SET/pool, SET/unseen and SET/answers.csv"
    )
    parser.add_argument("work", type=Path, help="where runs are kept")
    parser.add_argument("table", choices=["no-labels", "labels", "parts"])
    parser.add_argument("--tasks", nargs="+", default=TASKS, metavar="SOURCE-TARGET")
    parser.add_argument("--steps", type=int, help="of the adapters")
    parser.add_argument("--default-backbone", action="store_true", help="in place of DINOv2-small")
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    columns = list(ROWS)[1:] if flags.table == "parts" else ["Frozen", "Adapters"]
    tasks = [
        Task(flags.data, flags.work, name, flags.steps, not flags.default_backbone) for name in flags.tasks
    ]
    labelled = flags.table == "labels"
    # Target labels can have many near copies, and then only all the images compare two models fairly.
    scores = {"on all": "", "accuracy": ", by `evaluate`"} if labelled else {"accuracy": ""}
    rows = {
        task.name.replace("-", " to "): [task.result(row, labelled)[key] for key in scores for row in columns]
        for task in tasks
    }
    rows["Mean"] = list(map(fmean, zip(*rows.values(), strict=True)))
    name = f"adapters, {flags.table}" + ", the default" * flags.default_backbone
    headings = [row + suffix for suffix in scores.values() for row in columns]
    publish(name, markdown(headings, rows), flags.docs)


if __name__ == "__main__":
    main()
