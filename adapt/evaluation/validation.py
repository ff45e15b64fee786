"""Scores that need no target labels, and the choice of the final model by them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch.nn.functional as F
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_mutual_info_score
from torch import Tensor

from adapt.data.domains import Data, Domain
from adapt.nn.classifier import Classifier, Outputs

LEAST_SCORED = 32
LEAST_PER_CLUSTER = 3
COLLAPSED_SHARE = 0.95
SOURCE_ACCURACY_SLACK = 0.05
AGREEMENT_NOISE = 2.5  # over the root of the number of images; wide, as four noisy candidates compete


def score_held_out(model: Classifier, data: Data) -> dict[str, float]:
    """Means over the domains. Where few images are held out, training images make up the number."""

    def rows(domain: Domain) -> np.ndarray:
        return domain.sample(max(LEAST_SCORED, len(domain.held_out)))

    hits = [each.hits(model, rows(each)).mean() for each in data.sources]
    seen = [domain.outputs(model, rows(domain)) for domain in data.targets]
    return {
        "source_accuracy": float(np.mean(hits)),
        "cluster_agreement": float(np.mean([cluster_agreement(outputs) for outputs in seen])),
        "largest_share": max(largest_share(outputs) for outputs in seen),
        "target_confidence": float(
            np.mean([model.task.confidence(outputs.logits).mean() for outputs in seen])
        ),
        "target_images": sum(len(outputs.logits) for outputs in seen),
    }


def cluster_agreement(outputs: Outputs) -> float:
    """Adjusted mutual information of the predictions and a clustering (Ericsson et al., AutoML 2023)."""
    clusters = cluster(outputs.features, outputs.logits.shape[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")  # in a tiny sample
        return float(adjusted_mutual_info_score(clusters, outputs.likeliest.numpy()))


def cluster(features: Tensor, count: int) -> np.ndarray:
    """k-means by angle, into `count` clusters or as many as the images can fill."""
    count = max(1, min(count, len(features) // LEAST_PER_CLUSTER))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about duplicate images
        directions = F.normalize(features - features.mean(0)).numpy()
        return KMeans(count, n_init=4, random_state=0).fit_predict(directions)


def largest_share(outputs: Outputs) -> float:
    return outputs.likeliest.bincount().max().item() / len(outputs.logits)


def choose_step(metrics: Sequence[dict[str, Any]]) -> int:
    """The latest sound candidate, unless an earlier one leads by more than noise."""
    scored = [line for line in metrics if "cluster_agreement" in line]
    least_accuracy = max(line["source_accuracy"] for line in scored) - SOURCE_ACCURACY_SLACK
    whole = [line for line in scored if line["largest_share"] < COLLAPSED_SHARE] or scored
    sound = [line for line in whole if line["source_accuracy"] >= least_accuracy] or whole
    best, latest = max(sound, key=lambda line: line["cluster_agreement"]), sound[-1]
    lead = best["cluster_agreement"] - latest["cluster_agreement"]
    return (best if lead > AGREEMENT_NOISE / latest["target_images"] ** 0.5 else latest)["step"]
