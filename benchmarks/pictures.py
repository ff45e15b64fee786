"""Exports of DINOv2-small on the field tasks: where their heat maps peak, and their own resizing."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import serve
from adapt.images.datasets import scan_labelled
from benchmarks.adapters import Task
from benchmarks.protocol import TASKS, family_of
from benchmarks.results import Result, kept, markdown, publish
from export.onnx import export_onnx
from serve.model_card import INPUT
from serve.sessions import cpu_session

IMAGES, SIDE, GREY = 150, 256, 128
PASTED = ("plant", "blood")  # the families whose pictures each show one thing


def pasted(picture: Image.Image, quarter: int) -> Image.Image:
    plain = Image.new("RGB", (SIDE, SIDE), (GREY,) * 3)
    plain.paste(picture.resize((SIDE // 2,) * 2), (quarter % 2 * SIDE // 2, quarter // 2 * SIDE // 2))
    return plain


def peaks_in(heat_map: list[list[float]] | None, quarter: int) -> bool:
    """As it is drawn over the picture. A grid with an odd side has cells that lie in two quarters."""
    drawn = Image.fromarray(np.array(heat_map, np.float32)).resize((SIDE, SIDE), Image.Resampling.BICUBIC)
    row, column = np.unravel_index(np.argmax(np.asarray(drawn)), (SIDE, SIDE))
    return bool(2 * (row >= SIDE / 2) + (column >= SIDE / 2) == quarter)


def figures(task: Task) -> Result:
    run, unseen = task.run("Frozen"), scan_labelled(task.target / "unseen")
    export_onnx(run, file := run / "any-size.onnx", any_size=True)
    rows = np.random.default_rng(0).permutation(len(unseen.paths))[:IMAGES]
    paths, model, session = (
        [unseen.paths[row] for row in rows],
        serve.load(file),
        cpu_session(file, threads=1),
    )
    pictures = [Image.open(path).convert("RGB") for path in paths]
    own = [model.classes[session.run(None, {INPUT: np.asarray(each)[None]})[0].argmax()] for each in pictures]
    found = {
        "same": [label == served.label for label, served in zip(own, model.classify(paths), strict=True)]
    }
    if family_of(task.name) not in PASTED:
        return found
    answers = model.classify([pasted(each, n % 4) for n, each in enumerate(pictures)], heat_map=True)
    right = [n for n, row in enumerate(rows) if answers[n].label == unseen.classes[unseen.labels[row]]]
    return found | {"peaks": [peaks_in(answers[n].heat_map, n % 4) for n in right]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds SET/labelled, SET/pool and SET/unseen")
    parser.add_argument("work", type=Path, help="where runs are kept")
    parser.add_argument("--tasks", nargs="+", default=TASKS, metavar="SOURCE-TARGET")
    parser.add_argument("--docs", action="store_true", help="write the tables into the docs")
    flags = parser.parse_args()
    tasks = [Task(flags.data, flags.work, name) for name in flags.tasks]
    found = {each.name: kept(flags.work, (each, "pictures"), partial(figures, each)) for each in tasks}
    for table, key, columns in (
        ("heat maps", "peaks", ["Right answers", "With the peak in the quarter"]),
        ("any size", "same", ["Pictures", "With the server's label"]),
    ):
        rows = {name.replace("-", " to "): own[key] for name, own in found.items() if key in own}
        rows["All"] = [each for own in rows.values() for each in own]
        shares = {name: [len(own), 100 * float(np.mean(own))] for name, own in rows.items()}
        publish(table, markdown(columns, shares), flags.docs)


if __name__ == "__main__":
    main()
