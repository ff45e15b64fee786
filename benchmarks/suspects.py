"""How many planted wrong labels come in the first tenth of the ranking. Needs cleanlab."""

import numpy as np
import torch
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

from adapt.labelling.active_learning import doubts
from adapt.pseudolabels.linear import standardised
from benchmarks.field import Field
from benchmarks.results import markdown, publish
from benchmarks.saved_features import FeatureSet

WRONG, DRAWS = 0.05, 10


def found(source: FeatureSet, seed: int) -> list[float]:
    random, classes, labels = np.random.default_rng(seed), len(source.classes), source.labels.copy()
    planted = random.permutation(len(source))[: round(WRONG * len(source))]
    labels[planted] = (labels[planted] + random.integers(1, classes, len(planted))) % classes
    features = standardised(torch.from_numpy(source.features))
    ours = doubts([features], [torch.from_numpy(labels)], classes)[0][1].numpy()
    # cleanlab leaves the model to its user, and gets a well regularised one.
    model = LogisticRegression(C=0.01, max_iter=200)
    probabilities = cross_val_predict(model, features.numpy(), labels, cv=5, method="predict_proba")
    theirs = -get_label_quality_scores(labels, probabilities)
    return [100 * np.isin(planted, np.argsort(-each)[: len(source) // 10]).mean() for each in (ours, theirs)]


def main() -> None:
    (parser := Field.parser(__doc__)).set_defaults(seeds=range(DRAWS))
    flags = parser.parse_args()
    rows = {}
    for name in (task.split("-")[0] for task in flags.tasks or Field(flags.features, flags.work).tasks):
        source = FeatureSet.load(flags.features / f"{name}.npz")
        rows[name] = np.mean([found(source, seed) for seed in flags.seeds], 0).tolist()
    rows["Mean"] = np.mean(list(rows.values()), 0).tolist()
    publish("suspects", markdown(["dwt-mec", "cleanlab"], rows), flags.docs)


if __name__ == "__main__":
    main()
