"""A frozen run with 100 random labels, beside the plain probe that is the floor for any use of labels."""

from statistics import fmean

import numpy as np
from sklearn.linear_model import LogisticRegression

from adapt.data.domains import UNLABELLED
from adapt.pipeline.assess import Result as Fitted
from adapt.pipeline.train import pseudo_label, train
from benchmarks.field import Field, by_task
from benchmarks.protocol import Trial
from benchmarks.results import Result, kept, markdown, publish
from benchmarks.saved_features import hits_of, with_labels

LABELS = 100


def probe_accuracy(trial: Trial, rows: np.ndarray) -> float:
    """On the pool's scale, with weights that give the whole source as much as the labelled rows."""
    source, pool, scored = trial.source, trial.pool, trial.scored
    mean, scale = pool.features.mean(0), pool.features.std(0) * pool.features.shape[1] ** 0.5
    probe = LogisticRegression(C=10, max_iter=1000).fit(
        (np.concatenate([source.features, pool.features[rows]]) - mean) / scale,
        np.concatenate([source.labels, pool.labels[rows]]),
        np.repeat([len(rows) / len(source), 1], [len(source), len(rows)]),
    )
    return 100 * probe.score((scored.features - mean) / scale, scored.labels)


def result(field: Field, task: str, seed: int) -> Result:
    def compute() -> Result:
        trial, other = field.trials(task, "whole", seed)
        rows = np.random.default_rng(seed).permutation(len(trial.pool))[:LABELS]
        labels = np.full(len(trial.pool), UNLABELLED)
        labels[rows] = trial.pool.labels[rows]
        trained = train(pseudo_label(with_labels(field.start(trial, other, seed), labels)))
        ours = 100 * hits_of(Fitted(trained, [], []), trial.scored).mean()
        return {"task": task, "probe": probe_accuracy(trial, rows), "adapted": ours}

    return kept(field.work, ("probe", field, task, seed), compute)


def main() -> None:
    flags = Field.parser(__doc__).parse_args()
    field, rows = Field.of(flags), {}
    results = [result(field, task, seed) for task in flags.tasks or field.tasks for seed in flags.seeds]
    for task, own in by_task(results).items():
        probe, adapted = (fmean(each[side] for each in own) for side in ("probe", "adapted"))
        rows[task] = [probe, adapted, f"{adapted - probe:+.1f}"]
    publish(f"probe, {field.name}", markdown(["The probe", "The run", "Its lead"], rows), flags.docs)


if __name__ == "__main__":
    main()
