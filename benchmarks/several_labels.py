"""Several labels an image: mean average precision on unseen images, by whole runs with one seed."""

import argparse
import csv
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score, recall_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from adapt.config import Settings
from adapt.config.recipes import QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.data.collection import read_again
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache
from adapt.runs.run import Run, load_run
from adapt.train import train
from benchmarks.results import markdown, publish

CPU = torch.device("cpu")
PROBE = "Logistic probe, unadapted"
ROWS: dict[str, dict[str, Any]] = {
    "Frozen": {},
    "Frozen, 100 labels": {},
    "Adapters, on the source alone": {"recipe": "adapters", "method": "source-only"},
    "Adapters, whitening and no MEC": {"recipe": "adapters", "target_weight": 0.0},
    "Adapters": {"recipe": "adapters"},
    "Adapters, 100 labels": {"recipe": "adapters"},
}


def read(table: Path) -> list[list[str]]:
    with open(table, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def labelled(folder: Path) -> tuple[list[str], np.ndarray]:
    rows = read(folder / "labels.csv")[1:]
    return [str(folder / row[0]) for row in rows], np.array([row[1:] for row in rows], int)


def run_of(data: Path, work: Path, row: str, steps: int) -> Run:
    """The labels are those of the 100 random images of the frozen run's check.csv."""
    settings = ROWS[row] | ({"steps": steps} if "recipe" in ROWS[row] else {})
    if "labels" in row:
        asked = {
            Path(each[0]).name for each in read(run_of(data, work, "Frozen", steps).folder.path / "check.csv")
        }
        header, *answers = read(data / "answers.csv")
        settings["labels"] = work / "labels.csv"
        with open(settings["labels"], "w", newline="") as file:
            csv.writer(file).writerows([header, *(each for each in answers if each[0] in asked)])
    network = {"backbone": QUICK_BACKBONE, "image_size": QUICK_IMAGE_SIZE, "score_unadapted": False}
    if not (work / row / "summary.json").exists():
        train(
            Settings(source=data / "source", target=data / "pool", out=work / row, **network, **settings),
            resume=True,
        )
    return load_run(work / row)


def probed(run: Run, data: Path, paths: list[str]) -> np.ndarray:
    def features(paths: list[str]) -> np.ndarray:
        pixels = read_again(paths, run.record.config.spec, RowCache())
        return inputs_for(run.model, pixels, RowCache(), CPU).take(range(len(paths))).numpy()

    source, truth = labelled(data / "source")
    probe = make_pipeline(StandardScaler(), OneVsRestClassifier(LogisticRegression(C=0.01)))
    return probe.fit(features(source), truth).predict_proba(features(paths))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds source, pool, unseen and answers.csv")
    parser.add_argument("work", type=Path, help="where runs are kept")
    parser.add_argument("--rows", nargs="+", default=[PROBE, *ROWS], choices=[PROBE, *ROWS])
    parser.add_argument("--steps", type=int, default=250, help="of the adapters")
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    (paths, truth), table = labelled(flags.data / "unseen"), {}
    for row in flags.rows:
        run = run_of(flags.data, flags.work, "Frozen" if row == PROBE else row, flags.steps)
        if row == PROBE:
            given = (scores := probed(run, flags.data, paths)) >= 0.5
        else:
            scores = run.answer("pool", paths, CPU).numpy()
            given = scores >= np.asarray(run.calibrations["pool"].thresholds)
        figures = average_precision_score(truth, scores), f1_score(truth, given, average="macro")
        table[row] = [
            100.0 * float(each) for each in (*figures, recall_score(truth, given, average=None).min())
        ]
    publish("several labels", markdown(["mAP", "Mean F1", "Lowest recall"], table), flags.docs)


if __name__ == "__main__":
    main()
