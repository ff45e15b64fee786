"""report.html: one file, with nothing loaded from elsewhere, that a colleague can read."""

from collections.abc import Sequence
from typing import Any

from adapt.assessment.evidence import Evidence
from adapt.assessment.proxies import least_like_the_source
from adapt.data.domains import Data
from adapt.nn.classifier import Classifier
from adapt.report.html import render, thumbnail
from adapt.report.pictures import curves, feature_maps
from adapt.report.terminal import choice_table
from adapt.runs.run import Run
from adapt.runs.summary import Summary

THUMBNAILS_EACH, STRANGERS_SHOWN = 4, 28
IMAGES_PLOTTED = 150


def render_report(
    run: Run,
    summary: Summary,
    metrics: Sequence[dict[str, Any]],
    evidence: Sequence[Evidence],
    untrained: Classifier,
    data: Data,
) -> bytes:
    targets = [
        {
            "name": name,
            "summary": summary.targets[name],
            "features": _feature_maps(each, untrained, data),
            "classes": _classes(run, each),
            "unknown": [
                _shown(each, place) for place in each.unknown.nonzero()[:STRANGERS_SHOWN, 0].tolist()
            ],
            "strangers": [
                _shown(each, place) for place in least_like_the_source(each)[:STRANGERS_SHOWN].tolist()
            ],
        }
        for name, each in zip(summary.targets, evidence, strict=True)
    ]
    return render(
        "report.html",
        summary=summary,
        choice_table=choice_table(summary.choice) if summary.choice else None,
        targets=targets,
        sources=run.record.config.sources,
        settings=run.record.settings,
        curves=curves(metrics, summary.chosen_step) if metrics else None,
    )


def _feature_maps(evidence: Evidence, untrained: Classifier, data: Data) -> str:
    """Before adapting, both domains go through the first source's statistics."""
    after = evidence.source.features[:IMAGES_PLOTTED], evidence.target.outputs.features[:IMAGES_PLOTTED]
    *source, target = (
        each.outputs(untrained, each.sample(IMAGES_PLOTTED), statistics=0).features
        for each in [*data.sources[:1], evidence.target.domain]
    )
    return feature_maps((source[0] if source else after[0], target), after)


def _shown(evidence: Evidence, place: int) -> dict[str, Any]:
    images, row = evidence.target.domain.images, evidence.target.rows[place]
    return {"picture": thumbnail(images.pixels.take([row])[0].numpy()), "path": images.paths[row]}


def _classes(run: Run, evidence: Evidence) -> list[dict[str, Any]]:
    certainty, predicted = evidence.target.outputs.logits.log_softmax(1).max(1)
    by_certainty, classes = certainty.argsort(descending=True), []
    for number, name in enumerate(run.classes):
        own = by_certainty[predicted[by_certainty] == number].tolist()
        classes.append(
            {
                "name": name,
                "source_share": (evidence.source.labels == number).float().mean().item(),
                "target_share": len(own) / len(predicted),
                "most_certain": [_shown(evidence, place) for place in own[:THUMBNAILS_EACH]],
                "least_certain": [
                    _shown(evidence, place) for place in own[THUMBNAILS_EACH:][-THUMBNAILS_EACH:]
                ],
            }
        )
    return classes
