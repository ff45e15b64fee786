"""The numbers that benchmarks have fitted. They write fitted.json, and each run records its version."""

import hashlib
import json
from pathlib import Path

PATH = Path(__file__).with_suffix(".json")
FITTED = json.loads(PATH.read_bytes())
VERSION = hashlib.sha256(json.dumps(FITTED, sort_keys=True).encode()).hexdigest()[:12]
