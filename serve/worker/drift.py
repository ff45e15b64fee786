"""Whether the latest images still look like the domain that the model was adapted to."""

from pathlib import Path

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from serve.answers import DriftReport
from serve.model_card import DriftRule

ADVICE = (
    "Recent images differ from those that this model was adapted to. Collect some in a folder, run "
    "`python -m adapt.retarget RUN --target FOLDER --out NEW_RUN`, and export the new run."
)


def drift_score(signatures: NDArray[np.float32]) -> float:
    """The mean over D of the squared mean of signatures [N, D]: about 1 / N on the target domain."""
    return float(np.square(signatures.mean(axis=0, dtype=np.float64)).mean())


class DriftWindow:
    """The last `window` signatures of all workers, as a ring in a file that each of them maps."""

    def __init__(self, folder: Path, rule: DriftRule, signature_size: int) -> None:
        self._rule = rule
        self._lock = FileLock(folder / "drift.lock")
        layout = np.dtype([("seen", np.int64), ("ring", np.float32, (rule.window, signature_size))])
        path = folder / "drift.ring"
        with self._lock:
            state = np.asarray(np.memmap(path, layout, "r+" if path.exists() else "w+", shape=1))
        self._seen, self._ring = state["seen"], state["ring"][0]

    def add(self, signatures: NDArray[np.float32]) -> DriftReport:
        # One NaN would hide drift for a whole window.
        finite = signatures[np.isfinite(signatures).all(axis=1)]
        with self._lock:
            for signature in finite:
                self._ring[self._seen[0] % self._rule.window] = signature
                self._seen[0] += 1
            return self._report()

    def report(self) -> DriftReport:
        with self._lock:
            return self._report()

    def _report(self) -> DriftReport:
        window, threshold, seen = self._rule.window, self._rule.threshold, int(self._seen[0])
        score = drift_score(self._ring) if seen >= window else None
        drifted = score is not None and score > threshold
        return DriftReport(
            status="warming_up" if score is None else "drift" if drifted else "ok",
            score=score,
            threshold=threshold,
            window=window,
            seen=seen,
            advice=ADVICE if drifted else None,
        )
