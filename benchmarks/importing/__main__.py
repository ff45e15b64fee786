"""Models that were trained elsewhere: whether they import exactly, and what retargeting them gains."""

import argparse
from pathlib import Path
from statistics import fmean

from benchmarks.importing import exactness, retargeting
from benchmarks.results import markdown, publish


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds SET/labelled, SET/pool and SET/unseen")
    parser.add_argument("work", type=Path, help="where models and runs are kept")
    parser.add_argument("table", choices=["exactness", "retargeting", "onnx"])
    parser.add_argument("--tasks", nargs="+", default=retargeting.TASKS, metavar="SOURCE-TARGET")
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    if flags.table == "exactness":
        files = sorted((flags.data / "office_amazon" / "labelled").glob("*/*"))[::400]
        files += sorted((flags.data / "plant_field" / "labelled").glob("*/*"))[::130]
        table = markdown(["The run", "The server"], exactness.differences(files, flags.work))
    else:
        measure = retargeting.taught_accuracies if flags.table == "onnx" else retargeting.accuracies
        found = {task: measure(flags.data, flags.work, task) for task in flags.tasks}
        rows = {task.replace("-", " to "): list(own.values()) for task, own in found.items()}
        rows["Mean"] = list(map(fmean, zip(*rows.values(), strict=True)))
        table = markdown(list(found[flags.tasks[0]]), rows)
    publish(f"importing, {flags.table}", table, flags.docs)


if __name__ == "__main__":
    main()
