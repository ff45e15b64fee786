"""The numbers that benchmarks have fitted. They write fitted.json, and each run records its version."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

PATH = Path(__file__).with_suffix(".json")
FITTED = json.loads(PATH.read_bytes())
VERSION = hashlib.sha256(json.dumps(FITTED, sort_keys=True).encode()).hexdigest()[:12]


def refit(name: str, numbers: Mapping[str, object]) -> None:
    PATH.write_text(json.dumps(json.loads(PATH.read_bytes()) | {name: numbers}, indent=2) + "\n")
