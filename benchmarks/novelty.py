"""Unfamiliar images and unknown classes at the field protocol, on saved features."""

from functools import cache, partial
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from adapt.data.domains import NONE_OF_THESE, UNLABELLED
from adapt.evaluation.checks import least_like_the_source
from adapt.labelling.sheets import waiting_rows
from adapt.nn.novelty import THRESHOLD
from adapt.pipeline import rounds
from adapt.report.page import STRANGERS_SHOWN
from benchmarks.field import Field, by_task, mean_of
from benchmarks.protocol import PAIRS, Trial
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import FeatureSet, outputs_of, sha256, with_labels

LABELS, FOREIGN_EACH = 50, 100
CASES = {
    "whole": "No class is missing",
    "new": "A third of the classes comes only after training",
    "open": "That third is in the target, with no labels",
    "labelled": f"The same, with {LABELS} random labels",
}
COLUMNS = {
    "familiar": "Flagged: known classes",
    "unknown": "Flagged: missing classes",
    "foreign": "Flagged: other families",
    "auroc": "AUROC",
    "truth": "Unknown in the target",
    "share": "`unknown_share`",
    "shown": "Unknown among the report's images",
}


def open_set(features: Path, task: str, case: str, seed: int) -> Trial:
    """The images of a missing class have the label NONE_OF_THESE."""
    whole = Trial.of(features, task, "whole", seed)
    order = sorted(whole.source.classes, key=lambda name: sha256(f"{seed}/{name}") if seed else name)
    known = sorted(order if case == "whole" else order[: 2 * len(order) // 3])
    numbers = np.array(
        [known.index(name) if name in known else NONE_OF_THESE for name in whole.source.classes]
    )
    source, pool, unseen = (
        FeatureSet(known, each.features, numbers[each.labels], each.digests)
        for each in (whole.source, whole.pool, whole.unseen)
    )
    pool = pool[pool.labels >= 0] if case == "new" else pool
    return Trial(source[source.labels >= 0], pool, unseen, unseen)


@cache
def foreign(features: Path, task: str) -> np.ndarray:
    """Images of the other families."""
    names = [name for pair in PAIRS if task.split("-")[0] not in pair for name in pair]
    paths = [path for name in names if (path := features / f"{name}.npz").exists()]
    return np.concatenate([FeatureSet.load(path).features[:FOREIGN_EACH] for path in paths])


def scores(field: Field, task: str, case: str, seed: int) -> Result:
    served = field.served or field.features
    trial, unseen = open_set(field.features, task, case, seed), open_set(served, task, case, seed).unseen
    start = field.start(trial, open_set(field.second, task, case, seed) if field.second else None, seed)
    asked = waiting_rows(start.data.targets[0])[: LABELS * (case == "labelled")]
    labels = np.where(np.isin(range(len(trial.pool)), asked), trial.pool.labels, UNLABELLED)
    fitted = rounds.fit(with_labels(start, labels))
    ((evidence, summary, calibration),) = fitted.targets
    assert calibration.novelty is not None
    own, far = (
        calibration.novelty(outputs_of(fitted, features).features).numpy()
        for features in (unseen.features, foreign(served, task))
    )
    known, shown = (
        unseen.labels >= 0,
        evidence.target.rows[least_like_the_source(evidence)[:STRANGERS_SHOWN]],
    )
    figures = {
        "familiar": (own[known] > THRESHOLD).mean(),
        "foreign": (far > THRESHOLD).mean(),
        "truth": (trial.pool.labels < 0).mean(),
        "share": summary.unknown_share,
        "shown": (trial.pool.labels[shown] < 0).mean(),
    }
    if not known.all():
        figures |= {"auroc": roc_auc_score(~known, own), "unknown": (own[~known] > THRESHOLD).mean()}
    return {name: 100 * float(value) for name, value in figures.items()} | {"task": task}


def main() -> None:
    flags = Field.parser(__doc__).parse_args()
    field, rows = Field.of(flags), {}
    for case, title in CASES.items():
        tasks = [
            task
            for task in flags.tasks or field.tasks
            if case == "whole" or len(Trial.of(field.features, task, "all", 0).source.classes) > 2
        ]
        results = [
            kept(field.work, (field, task, case, seed, "novelty"), partial(scores, field, task, case, seed))
            for task in tasks
            for seed in flags.seeds
        ]
        rows[title] = [mean_of(results, key) if key in results[0] else "" for key in COLUMNS]
        if case == "whole":
            keys = "familiar", "foreign", "share"
            flagged = {task: [mean_of(own, key) for key in keys] for task, own in by_task(results).items()}
            publish(f"flagged, {field.name}", markdown([COLUMNS[key] for key in keys], flagged), flags.docs)
    publish(f"novelty, {field.name}", markdown(list(COLUMNS.values()), rows), flags.docs)


if __name__ == "__main__":
    main()
