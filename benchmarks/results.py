"""Keep results for as long as the code that gave them, and write their tables into the docs."""

import ast
import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from adapt.pseudolabels.fitted import FITTED, PATH

ROOT = Path(__file__).parents[1]
Result = dict[str, Any]


@cache
def code_version() -> str:
    """A digest of all that shapes a model. Comments and layout do not."""
    files = [
        *sorted((ROOT / "adapt").rglob("*.py")),
        *(ROOT / "benchmarks" / f"{name}.py" for name in ("protocol", "saved_features")),
    ]
    trees = [ast.dump(ast.parse(path.read_bytes())) for path in files]
    return hashlib.sha256(json.dumps([trees, FITTED.get("shift_type")]).encode()).hexdigest()[:12]


def kept(work: Path, key: object, compute: Callable[[], Result]) -> Result:
    """`key` must say, in its repr, all that the result depends on besides the code."""
    path = work / code_version() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def markdown(columns: Sequence[str], rows: Mapping[str, Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{value:.1f}" if isinstance(value, float) else str(value)

    lines = [
        ["", *columns],
        ["---"] * (len(columns) + 1),
        *([name, *map(cell, own)] for name, own in rows.items()),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(name: str, table: str, to_docs: bool) -> None:
    """Print the table, and put it between the docs' marks `<!-- table: NAME -->` and `<!-- end -->`."""
    print(f"{name}\n\n{table}\n", flush=True)
    marks = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md") if to_docs else ():
        text, found = marks.subn(lambda match: f"{match[1]}\n{table}\n\n{match[2]}", page.read_text())
        if found:
            page.write_text(text)


def refit(name: str, numbers: Mapping[str, object]) -> None:
    PATH.write_text(json.dumps(json.loads(PATH.read_bytes()) | {name: numbers}, indent=2) + "\n")
