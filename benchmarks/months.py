"""Six months of a deployed model, through the real server: corrections, a new class, updates and the gate."""

import argparse
import csv
import os
import shutil
import statistics
import time
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import httpx
import torch

from adapt import Settings
from adapt.app.label_queue import Change, LabelQueue
from adapt.files import sha256_of
from adapt.images.datasets.labels import NO_CLASS
from adapt.pipeline.next_round import NextRound
from adapt.runs.run import load_run
from adapt.train import train
from adapt.update import update
from benchmarks.results import markdown, publish
from benchmarks.serving.servers import PATIENCE_SECONDS, running
from export.onnx import export_onnx

TASKS = ("aerial_merced-aerial_rsscn", "plant_lab-plant_field", "signs_belgium-signs_germany")
MONTHS, MONTH_OF_THE_NEW_CLASS, CORRECTIONS = 6, 4, 30
NETWORK: dict[str, Any] = {"backbone": "facebook/dinov2-small", "image_size": 126, "score_unadapted": False}


class Field:
    """A target's pool, dealt out to month 0, which the first run adapts to, and to the six that follow."""

    def __init__(self, data: Path, task: str, work: Path) -> None:
        source, target = (data.absolute() / name for name in task.split("-"))
        with open(target / "answers.csv") as file:
            self.truth = {target / "pool" / row["file"]: row["label"] for row in csv.DictReader(file)}
        self.work, self.new_class = work, max(self.truth.values())
        self.source = self.folder("source", self._known((source / "labelled").glob("*/*")))
        self.unseen = sorted((target / "unseen").glob("*/*"))
        self.months = [list[Path]() for _ in range(MONTHS + 1)]
        for number, path in enumerate(sorted(self.truth)):
            first = MONTH_OF_THE_NEW_CLASS if self.truth[path] == self.new_class else 0
            self.months[first + number % (MONTHS + 1 - first)].append(path)
        self.labelled = set[Path]()

    def folder(self, name: str, images: Iterable[tuple[Path, str]]) -> Path:
        for path, label in images:
            (self.work / name / label).mkdir(parents=True, exist_ok=True)
            shutil.copy(path, self.work / name / label)
        return self.work / name

    def accuracy(self, path: Path, month: int) -> float:
        """On the same images for every model, which `evaluate` would not ensure."""
        run, has_come = load_run(path), month >= MONTH_OF_THE_NEW_CLASS
        unseen = [each for each in self.unseen if has_come or each.parent.name != self.new_class]
        answers = run.answer(run.target_name(), list(map(str, unseen)), torch.device("cpu")).argmax(1)
        return 100 * statistics.mean(
            run.classes[own] == each.parent.name for own, each in zip(answers, unseen, strict=True)
        )

    def _known(self, paths: Iterable[Path]) -> list[tuple[Path, str]]:
        return [(path, path.parent.name) for path in paths if path.parent.name != self.new_class]


def serve_a_month(client: httpx.Client, field: Field, month: int) -> None:
    """A person corrects the first errors that they meet."""
    classes, wrong = client.get("/info").json()["classes"], []
    for path in field.months[month]:
        answer = client.post("/classify", files={"image": path.read_bytes()}).raise_for_status().json()
        if answer["label"] != field.truth[path]:
            wrong.append((answer["id"], path))
    for answer_id, path in wrong[:CORRECTIONS]:
        label = field.truth[path] if field.truth[path] in classes else NO_CLASS
        client.post("/feedback", json={"id": answer_id, "label": label}).raise_for_status()
        field.labelled.add(path)


def label_at_random(run: Path, store: Path, field: Field, count: int) -> None:
    """As `dwt-mec label RUN --from STORE` asks."""
    queue, by_content = (
        LabelQueue(NextRound.of(load_run(run), store)),
        {sha256_of(path)[:16]: path for path in field.truth},
    )
    for _ in range(count):
        state = queue.state()
        for question in state["random"][:1]:
            path, was = by_content[question["id"][:16]], state["answers"].get(question["id"])
            queue.record([Change(id=question["id"], label=field.truth[path], was=was, predicted="")])
            field.labelled.add(path)


def play(field: Field, random_labels: int) -> list[object]:
    work, model, store = field.work, field.work / "model.onnx", field.work / "store"
    first = field.folder("month-0", ((path, "") for path in field.months[0]))
    train(Settings(source=field.source, target=first, out=(deployed := work / "run-0"), **NETWORK))
    export_onnx(deployed, model)
    gains = []
    with (
        running(["serve", str(model), "--keep", str(store), "--watch"], {"DWT_MEC_WORKERS": "1"}) as server,
        httpx.Client(base_url=server.url, timeout=PATIENCE_SECONDS) as client,
    ):
        for month in range(1, MONTHS + 1):
            serve_a_month(client, field, month)
            if random_labels:
                label_at_random(deployed, store, field, random_labels)
            # The server refuses a class that its model lacks, so such images get their name in a folder.
            new = [(path, field.new_class) for path in field.labelled if field.truth[path] == field.new_class]
            named: dict[str, Any] = (
                {"labels": field.folder(f"new-{month}", new), "new_classes": [field.new_class]} if new else {}
            )
            latest = work / f"run-{month}"
            if update(deployed, store, latest, **named)["compared"]["verdict"] == "better":
                gains.append(field.accuracy(latest, month) - field.accuracy(deployed, month))
                served, deployed = export_onnx(latest, model)["identity"]["id"], latest
                while client.get("/info").json()["model_id"] != served:
                    time.sleep(0.2)
    labels = field.folder("labels", ((path, field.truth[path]) for path in field.labelled))
    target = field.folder("all", ((path, "") for path in field.truth))
    afresh = work / "afresh"
    train(
        Settings(
            source=field.source,
            target=target,
            out=afresh,
            labels=labels,
            new_classes=[field.new_class],
            **NETWORK,
        )
    )
    accuracies = [field.accuracy(run, MONTHS) for run in (work / "run-0", deployed, latest, afresh)]
    return [len(field.labelled), *accuracies, len(gains), min(gains, default="")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds each set's labelled/, pool/, answers.csv and unseen/")
    parser.add_argument("work", type=Path, help="a new folder for the runs")
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--random-labels", type=int, default=30, help="each month, for the gate")
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags, rows = parser.parse_args(), dict[str, list[Any]]()
    for task in flags.tasks:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            rows[task.replace("-", " to ")] = row = play(
                Field(flags.data, task, flags.work.absolute() / task), flags.random_labels
            )
        print(task, row, flush=True)
    rows["Mean"] = [
        "",
        *(statistics.mean(row[column] for row in rows.values()) for column in range(1, 5)),
        "",
        "",
    ]
    columns = [
        "Labels",
        "First model",
        "Served at the end",
        "Last update",
        "Trained afresh",
        "Gates passed",
        "Least gain",
    ]
    publish(f"six months, {flags.random_labels} random labels", markdown(columns, rows), flags.docs)


if __name__ == "__main__":
    main()
