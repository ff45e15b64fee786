"""How often `compare` calls the truly better model worse, on 100 labels. The unseen images are the truth."""

from functools import partial

import numpy as np

from adapt.evaluation.intervals import paired_difference, verdict_of
from adapt.pipeline import rounds
from benchmarks.field import Field
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import hits_of

DRAWS, LABELS = 200, 100


def verdicts(field: Field, task: str) -> Result:
    """Of the unadapted and the adapted model, with the better of them as the new one."""
    trial, other = field.trials(task, "whole", 0)
    starts = field.start(trial, None, 0, method="source-only"), field.start(trial, other, 0)
    old, new = sorted((hits_of(rounds.fit(each), trial.unseen) for each in starts), key=np.mean)
    draws = np.random.default_rng(0).integers(len(old), size=(DRAWS, LABELS))
    found = np.array(
        [verdict_of(paired_difference(old[rows], new[rows], np.arange(LABELS))) for rows in draws]
    )
    shares = {f"Called {name}": 100 * (found == name).mean() for name in ("better", "unclear", "worse")}
    return {"True lead": 100 * (new.mean() - old.mean())} | shares


def main() -> None:
    flags = Field.parser(__doc__).parse_args()
    field = Field.of(flags)
    found = {
        task.replace("-", " to "): kept(field.work, (field, task, "compare"), partial(verdicts, field, task))
        for task in flags.tasks or field.tasks
    }
    rows = {task: list(own.values()) for task, own in found.items()}
    publish("comparing", markdown(list(next(iter(found.values()))), rows), flags.docs)


if __name__ == "__main__":
    main()
