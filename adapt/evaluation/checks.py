"""Checks and scores without labels. Each can show that something is wrong, none that all is well."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_mutual_info_score
from torch import Tensor

from adapt.data.domains import Data, Domain
from adapt.errors import listed
from adapt.evaluation.metrics import metric_of
from adapt.evaluation.observations import LEAST_PER_CLASS, Observations
from adapt.nn.classifier import Classifier, Outputs
from adapt.pseudolabels.linear import on_source_scale, standardised
from adapt.pseudolabels.propagation import NeighbourGraph

LEAST_SKILL = 0.25  # of the way from guessing to perfection
LEAST_LIKENESS = 0.2
RARE_SHARE = 0.15  # of the class's share in the source
FEW_IMAGES = 50

NEIGHBOURS = 3

LEAST_SCORED = 32
LEAST_PER_CLUSTER = 3
COLLAPSED_SHARE = 0.95
SOURCE_ACCURACY_SLACK = 0.05
AGREEMENT_NOISE = 2.5  # over the root of the number of images; wide, as four noisy candidates compete


class FailedCheck(NamedTuple):
    reason: str
    advice: str
    is_fatal: bool = False


def least_figure(model: Classifier) -> float:
    """Below this a model has failed."""
    return LEAST_SKILL + (1 - LEAST_SKILL) * model.task.chance(len(model.config.classes))


def failed_checks(evidence: Observations) -> list[FailedCheck]:
    failed = [*source_accuracy(evidence), *type_of_shift(evidence)]
    if not has_enough_images(evidence):
        reason = f"Too few distinct target images to judge by: {len(evidence.target.rows)}."
        return [*failed, FailedCheck(reason, "Add target images.")]
    assumed = evidence.target.assumptions
    may_hold_few_classes = assumed.target_classes or assumed.label_shift
    checks = [rare_classes] if may_hold_few_classes else [collapse, likeness, rare_classes]
    failed += [each for check in checks for each in check(evidence)]
    return sorted(failed, key=lambda each: not each.is_fatal)


def has_enough_images(evidence: Observations) -> bool:
    return len(evidence.target.rows) >= FEW_IMAGES


def source_accuracy(evidence: Observations) -> Iterator[FailedCheck]:
    if (source := evidence.source).is_of_head:
        return
    model, held_out = evidence.target.model, source.held_out.numpy()
    metric = metric_of(hits := model.task.hits(source.logits.numpy(), source.labels.numpy()))
    figure = metric.figure(hits[held_out] if held_out.sum() >= FEW_IMAGES else hits)
    if figure < least_figure(model):
        reason = metric.shortfall(figure, "the source")
        yield FailedCheck(reason, "Check the source's labels, and train for more --steps.", is_fatal=True)


def type_of_shift(evidence: Observations) -> Iterator[FailedCheck]:
    if share := evidence.target.assumptions.ambiguity:
        yield FailedCheck(
            f"The run cannot tell whether the target looks different or holds fewer classes, and {share:.0%} "
            "of its answers depend on that.",
            "To decide, name the classes that the target folder holds with --target-classes, or give labels.",
        )


def collapse(evidence: Observations) -> Iterator[FailedCheck]:
    """A source that is nearly as lopsided, as among parts of which few have defects, is no such sign."""
    known, predicted = _classes(evidence)
    others = 1 - known.mean(0)[largest := predicted.sum(0).argmax()]
    if (share := predicted.mean(0).max()) >= COLLAPSED_SHARE and others > RARE_SHARE:
        name = evidence.target.model.config.classes[largest]
        reason = f"The model has collapsed: it calls {share:.0%} of the target '{name}'."
        advice = "If that is so, say it with --target-classes. If not, give labels."
        yield FailedCheck(reason, advice, is_fatal=True)


def likeness(evidence: Observations) -> Iterator[FailedCheck]:
    """The cosine between a class's centroids in the two domains, averaged over the target's predictions."""
    known, predicted = _classes(evidence)
    there, here = standardised(evidence.source.features), standardised(evidence.target.outputs.features)
    cosine = F.cosine_similarity(known.T @ there, predicted.T @ here) @ predicted.sum(0) / predicted.sum()
    if cosine < LEAST_LIKENESS and predicted.mean(0).max() < COLLAPSED_SHARE:
        reason = "The target's predicted classes look nothing like the source's."
        advice = "Check that --target shows the same kinds of thing as --source."
        yield FailedCheck(reason, advice, is_fatal=True)


def rare_classes(evidence: Observations) -> Iterator[FailedCheck]:
    (known, predicted), classes = _classes(evidence), evidence.target.model.config.classes
    allowed = list(evidence.target.assumptions.target_classes or range(len(classes)))
    among = known[:, allowed].sum() if len(allowed) < len(classes) else len(known)
    expected, counts = len(predicted) * known.sum(0) / among, predicted.sum(0)
    is_rare = (expected > LEAST_PER_CLASS) & (counts < RARE_SHARE * expected)
    if rare := [classes[number] for number in allowed if is_rare[number]]:
        reason = f"Hardly any image is predicted as {listed(rare)}."
        yield FailedCheck(reason, "If the target does hold such images, label a few of them in label.html.")


def _classes(evidence: Observations) -> tuple[Tensor, Tensor]:
    """Indicators [N, classes]: the source's labels, and the target's predictions."""
    task, logits = evidence.target.model.task, evidence.target.outputs.logits
    known = task.indicators(evidence.source.labels, logits.shape[1])
    return known, task.indicators(task.decide(logits), logits.shape[1])


def proxy_metrics(evidence: Observations) -> dict[str, float]:
    """Shares from 0 to 1, under their names in summary.json. docs/reference.md defines each.

    They say how far simpler models agree. One that has trained on its own guesses is sure of them, right or
    wrong, and only one that errs differently can tell (Jiang et al., ICLR 2022).
    """
    source, target, graph = _likeness_to_centroids(evidence)
    predicted = evidence.target.outputs.likeliest.to(target.device)
    stated = evidence.target.assumptions.target_classes
    allowed = torch.tensor(stated or range(target.shape[1]), device=target.device)
    with_centroids = allowed[graph.diffuse(target)[:, allowed].argmax(1)] == predicted
    with_neighbours = (predicted[graph.nearest] == predicted[:, None]).all(1)
    marks = {
        "possible": torch.isin(predicted, allowed),
        "coherent": with_neighbours,
        "supported": with_centroids,
        "vouched": with_centroids & with_neighbours,
        "separability": source.argmax(1).cpu() == evidence.source.labels,
    }
    if evidence.auxiliary is not None:
        shown = slice(len(evidence.auxiliary))
        marks["second_opinion"] = evidence.auxiliary == predicted[shown].cpu()
        marks["consensus"] = torch.cat([marks["second_opinion"], with_centroids[shown].cpu()])
    return {name: own.float().mean().item() for name, own in marks.items()}


def least_like_the_source(evidence: Observations) -> Tensor:
    """Places in the target's sample. Those that, with their neighbours, resemble no class come first."""
    _, target, graph = _likeness_to_centroids(evidence)
    return graph.diffuse(target).amax(1).argsort().cpu()


def _likeness_to_centroids(evidence: Observations) -> tuple[Tensor, Tensor, NeighbourGraph]:
    """The cosines [N, classes] of the source's and the target's images, and the target's neighbours."""
    model = evidence.target.model
    known = model.task.indicators(evidence.source.labels, len(model.config.classes)).to(model.algebra_device)
    own = evidence.target.outputs.features.to(model.algebra_device)
    source, target = on_source_scale(evidence.source.features.to(model.algebra_device), known, own)
    centroids = F.normalize(known.T @ source).T
    graph = NeighbourGraph(standardised(own), NEIGHBOURS)
    return F.normalize(source) @ centroids, F.normalize(target) @ centroids, graph


def score_held_out(model: Classifier, data: Data) -> dict[str, float]:
    """Means over the domains. Where few images are held out, training images make up the number."""

    def rows(domain: Domain) -> np.ndarray:
        return domain.sample(max(LEAST_SCORED, len(domain.held_out)))

    hits = [each.hits(model, rows(each)) for each in data.sources]
    seen = [domain.outputs(model, rows(domain)) for domain in data.targets]
    metric = metric_of(hits[0])
    confidences = [
        model.task.confidence(model.task.probabilities(outputs.logits).numpy()).mean() for outputs in seen
    ]
    return {
        f"source_{metric.key}": float(np.mean(list(map(metric.figure, hits)))),
        "cluster_agreement": float(np.mean([cluster_agreement(outputs) for outputs in seen])),
        "largest_share": max(largest_share(outputs) for outputs in seen),
        "target_confidence": float(np.mean(confidences)),
        "target_images": sum(len(outputs.logits) for outputs in seen),
    }


def cluster_agreement(outputs: Outputs) -> float:
    """Adjusted mutual information of the predictions and a clustering (Ericsson et al., AutoML 2023)."""
    features = outputs.features
    count = max(1, min(outputs.logits.shape[1], len(features) // LEAST_PER_CLUSTER))
    directions = F.normalize(features - features.mean(0)).numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about duplicate images
        warnings.filterwarnings("ignore", "The number of unique classes")  # in a tiny sample
        clusters = KMeans(count, n_init=4, random_state=0).fit_predict(directions)
        return float(adjusted_mutual_info_score(clusters, outputs.likeliest.numpy()))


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
