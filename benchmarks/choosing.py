"""--backbone auto and --teacher at the field protocol. A stopped command goes on where it was."""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch

from adapt.config import Settings
from adapt.datasets import scan_images
from adapt.nn.classifier import as_inputs
from adapt.nn.cpu_kernels import CpuKernels
from adapt.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.runs.run import load_run
from adapt.train import train
from benchmarks.protocol import TASKS
from benchmarks.results import code_version
from benchmarks.saved_features import frozen_model
from benchmarks.sheets import answer, truth_of
from export.onnx import export_onnx
from serve.model_card import INPUT, Precision
from serve.sessions import cpu_session

QUICK_PROTOCOL = {"backbone": "resnet18.a1_in1k", "image_size": 128, "batch_size": 20, "steps": 300}
STUDENT_TASKS = ["aerial_merced-aerial_rsscn", "office_amazon-office_webcam", "plant_field-plant_lab"]
Row = dict[str, Any]


@dataclass(frozen=True)
class Runs:
    data: Path
    work: Path

    def folders(self, task: str) -> dict[str, Any]:
        source, target = (self.data / name for name in task.split("-"))
        return {"source": source / "labelled", "target": target / "pool", "eval": target / "unseen"}

    def run(self, name: str, task: str, **settings: Any) -> dict[str, Any]:
        """The summary, with the CPU time of the last sitting."""
        out, kept = self.work / name / task, self.work / name / f"{task}.json"
        if not kept.exists():
            began = time.process_time()
            summary = train(Settings(**self.folders(task), out=out, **settings), resume=True)
            kept.write_text(json.dumps(summary | {"cpu_seconds": time.process_time() - began}))
        return json.loads(kept.read_bytes())

    def student(self, task: str) -> dict[str, Any]:
        self.run("default", task, freeze=True)
        return self.run("taught", task, teacher=self.work / "default" / task, **QUICK_PROTOCOL)


def auto(runs: Runs, task: str) -> Iterator[Row]:
    yield {"Task": task} | _choice(runs.run("auto", task, backbone="auto"))


def labels(runs: Runs, task: str) -> Iterator[Row]:
    runs.run("auto", task, backbone="auto")
    sheet = runs.work / f"{task}.csv"
    answer(runs.work / "auto" / task / "check.csv", truth_of(runs.folders(task)["target"].parent), sheet)
    yield {"Task": task} | _choice(runs.run("labels", task, backbone="auto", labels=sheet))


def cost(runs: Runs, task: str) -> Iterator[Row]:
    """CPU seconds with an empty cache, composed of each backbone's time on a sample and a cached run's."""
    counts = {name: len(scan_images(folder)) for name, folder in runs.folders(task).items()}
    large, quick = _seconds_per_image(DEFAULT_BACKBONE), _seconds_per_image(QUICK_BACKBONE, QUICK_IMAGE_SIZE)
    # The frozen default hears the quick backbone too, on all but the scored images.
    features = sum(counts.values()) * large + (counts["source"] + counts["target"]) * quick
    alone = features + runs.run("default", task, freeze=True)["cpu_seconds"]
    choosing = features + counts["eval"] * quick + runs.run("auto", task, backbone="auto")["cpu_seconds"]
    yield {
        "Task": task,
        "Features": features,
        "Frozen alone": alone,
        "auto": choosing,
        "%": 100 * choosing / alone,
    }


def students(runs: Runs, task: str) -> Iterator[Row]:
    student, teacher = runs.student(task), runs.run("default", task, freeze=True)
    yield {"Task": task, "Teacher": 100 * teacher["eval_accuracy"], "Student": 100 * student["eval_accuracy"]}


def untaught(runs: Runs, task: str) -> Iterator[Row]:
    yield {"Task": task, "Untaught": 100 * runs.run("untaught", task, **QUICK_PROTOCOL)["eval_accuracy"]}


def serving(runs: Runs, task: str) -> Iterator[Row]:
    """One image at a time on one thread, by CPU time. `benchmarks.exports` scores the int8 file."""
    runs.student(task)
    files: list[tuple[str, Precision]] = [("default", "fp32"), ("taught", "int8")]
    for name, precision in files:
        folder, path = runs.work / name / task, runs.work / "onnx" / f"{task}-{name}-{precision}.onnx"
        if not path.exists():
            export_onnx(folder, path, precision=precision)
        call = partial(cpu_session(path, threads=1).run, None, {INPUT: load_run(folder).target_sample()[:1]})
        yield {"File": path.name, "MB": path.stat().st_size / 1e6, "Images/s": 1 / _cpu_seconds(call)}


TABLES: dict[str, tuple[Callable[[Runs, str], Iterator[Row]], list[str]]] = {
    "auto": (auto, TASKS),
    "labels": (labels, TASKS),
    "cost": (cost, ["office_amazon-office_webcam"]),
    "students": (students, STUDENT_TASKS),
    "untaught": (untaught, STUDENT_TASKS[:1]),
    "serving": (serving, STUDENT_TASKS[:1]),
}


def _choice(summary: dict[str, Any]) -> Row:
    candidates = summary["choice"]["candidates"]
    accuracies = {each["name"]: 100 * each["eval_accuracy"] for each in candidates}
    dropped = " ".join(each["name"] for each in candidates if each.get("dropped"))
    outcome = {"auto": 100 * summary["eval_accuracy"], "Best": max(accuracies.values())}
    return accuracies | outcome | {"Winner": summary["choice"]["winner"], "Dropped": dropped}


def _seconds_per_image(name: str, size: int | None = None) -> float:
    model = frozen_model(name, size)
    pixels = torch.randint(256, (8, *model.config.spec.shape), dtype=torch.uint8)
    with torch.no_grad(), CpuKernels(model.encoder.parameters()):
        return _cpu_seconds(partial(model.encoder, as_inputs(pixels))) / len(pixels)


def _cpu_seconds(call: Callable[[], object], least: float = 3.0) -> float:
    call()  # warms up
    began, calls = time.process_time(), 0
    while (seconds := time.process_time() - began) < least:
        call()
        calls += 1
    return seconds / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="holds SET/labelled, SET/pool, SET/unseen and SET/answers.csv"
    )
    parser.add_argument("work", type=Path, help="where runs are kept")
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="in place of each table's own")
    flags = parser.parse_args()
    for name in flags.tables:
        table, tasks = TABLES[name]
        rows = [
            row
            for task in flags.tasks or tasks
            for row in table(Runs(flags.data, flags.work / code_version()), task)
        ]
        if len(rows) > 1 and "Task" in rows[0]:
            means = {
                key: mean(row[key] for row in rows) for key in rows[0] if isinstance(rows[0][key], float)
            }
            rows.append(dict.fromkeys(rows[0], "") | {"Task": "Mean"} | means)
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print("|", " | ".join(f"{each:.1f}" if isinstance(each, float) else each for each in cells), "|")


if __name__ == "__main__":
    main()
