"""report.html: one file, with nothing loaded from elsewhere, that a colleague can read."""

from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from torch import Tensor

from adapt.assessment.choice import choice_table
from adapt.assessment.evidence import IMAGES_PLOTTED, Evidence
from adapt.assessment.pictures import curves, feature_maps, thumbnail
from adapt.errors import printable
from adapt.runs.run import Run

THUMBNAILS_EACH, UNKNOWN_SHOWN = 4, 28


def render_report(
    run: Run,
    summary: dict[str, Any],
    metrics: Sequence[dict[str, Any]],
    evidence: Sequence[Evidence],
    before: Sequence[tuple[Tensor, Tensor]],
) -> bytes:
    """`before` has, for each target, source and target features as they were before adaptation."""
    targets = [
        summary["targets"][each.domain.name]
        | {
            "name": each.domain.name,
            "features": feature_maps(
                old, (each.source.features[:IMAGES_PLOTTED], each.target.features[:IMAGES_PLOTTED])
            ),
            "classes": _classes(run, each),
            "unknown": _unknown(each),
        }
        for each, old in zip(evidence, before, strict=True)
    ]
    environment = Environment(
        loader=PackageLoader("adapt.assessment", ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"percent": "{:.0%}".format, "printable": printable}
    page = environment.get_template("report.html").render(
        summary=summary,
        choice_table=choice_table(summary["choice"]) if "choice" in summary else None,
        targets=targets,
        sources=run.record.blueprint.sources,
        settings=run.record.settings,
        curves=curves(metrics, summary["chosen_step"]) if metrics else None,
    )
    return page.encode(errors="replace")


def _unknown(evidence: Evidence) -> list[dict[str, Any]]:
    images, rows = (
        evidence.domain.images,
        evidence.rows[evidence.unknown.images.numpy()] if evidence.unknown else [],
    )
    return [
        {"picture": thumbnail(images.pixels.take([row])[0].numpy()), "path": images.paths[row]}
        for row in rows[:UNKNOWN_SHOWN]
    ]


def _classes(run: Run, evidence: Evidence) -> list[dict[str, Any]]:
    temperature, images = run.readouts[evidence.domain.name].temperature, evidence.domain.images
    confidence, predicted = (evidence.target.logits / temperature).softmax(1).max(1)
    by_certainty = evidence.target.logits.log_softmax(1).amax(1).argsort(descending=True)

    def shown(position: int) -> dict[str, Any]:
        row = evidence.rows[position]
        picture = thumbnail(images.pixels.take([row])[0].numpy())
        return {"picture": picture, "path": images.paths[row], "confidence": confidence[position].item()}

    classes = []
    for number, name in enumerate(run.classes):
        own = by_certainty[predicted[by_certainty] == number].tolist()
        classes.append(
            {
                "name": name,
                "source_share": (evidence.source.labels == number).float().mean().item(),
                "target_share": len(own) / len(predicted),
                "most_certain": [shown(position) for position in own[:THUMBNAILS_EACH]],
                "least_certain": [shown(position) for position in own[THUMBNAILS_EACH:][-THUMBNAILS_EACH:]],
            }
        )
    return classes
