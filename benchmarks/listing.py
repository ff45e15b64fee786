"""How the time to list a source from a CSV of labels grows with its rows."""

import argparse
import tempfile
import time
from pathlib import Path

from adapt.images.datasets import scan_source

SIZES = (10_000, 100_000)
# The path in full, as Hugging Face has it, and the bare id of a file in some subfolder, as Kaggle has it.
FORMS = {"paths": "images/{:06d}.png", "bare ids": "{:06d}"}


def seconds_to_list(table: Path) -> float:
    began = time.perf_counter()
    scan_source(table)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5, help="the best counts (default: %(default)s)")
    turns = parser.parse_args().turns
    with tempfile.TemporaryDirectory() as scratch:
        tables = [Path(scratch, str(size), "labels.csv") for size in SIZES]
        for table, size in zip(tables, SIZES, strict=True):
            (table.parent / "images").mkdir(parents=True)
            for number in range(size):
                (table.parent / FORMS["paths"].format(number)).touch()  # listing opens no image
        for name, form in FORMS.items():
            for table, size in zip(tables, SIZES, strict=True):
                rows = (f"{form.format(number)},class {number % 100}\n" for number in range(size))
                table.write_text("path,label\n" + "".join(rows), "utf-8")
            times = [[seconds_to_list(table) for table in tables] for _ in range(turns)]
            small, large = map(min, zip(*times, strict=True))
            print(f"{name}: {small:.2f} s and {large:.2f} s for {SIZES} rows, or {large / small:.1f} times")


if __name__ == "__main__":
    main()
