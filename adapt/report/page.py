"""report.html: one file, with nothing loaded from elsewhere, that a colleague can read."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from adapt.data.domains import Data, Domain
from adapt.evaluation.checks import least_like_the_source
from adapt.evaluation.observations import Observations
from adapt.evaluation.verdict import rule_in_words
from adapt.images.datasets.label_sets import rows_with
from adapt.labelling.active_learning import Labelled, Suspect
from adapt.nn.classifier import Classifier
from adapt.report.html import render
from adapt.report.label_sets import places_by_class, scored_sets
from adapt.report.pictures import Scored, curves, feature_maps, reasons, scored_part, shown
from adapt.report.terminal import Commands, beside_unadapted
from adapt.runs.run import Run
from adapt.runs.summary import Summary

THUMBNAILS_EACH, STRANGERS_SHOWN, SUSPECTS_SHOWN = 4, 28, 12
MOST_CLASSES_PICTURED = 100
IMAGES_PLOTTED = 150


@dataclass(frozen=True)
class Findings:
    """What the report shows besides the summary."""

    metrics: Sequence[dict[str, Any]]
    evidence: Sequence[Observations]  # for each target
    scored: Sequence[Scored | None]  # likewise
    source: Labelled | None
    suspects: Sequence[tuple[Suspect, Domain, int]]  # with each one's row, the most doubtful first


def render_report(
    run: Run, summary: Summary, found: Findings, untrained: Classifier, data: Data, commands: Commands
) -> bytes:
    score, place = (scored_sets, places_by_class) if run.record.config.multi_label else (scored_part, _places)
    targets = [
        {
            "name": name,
            "summary": summary.targets[name],
            "unadapted": beside_unadapted(summary, name),
            "scored": scored and score(scored, run),
            "reasons": reasons(run, each, scored, found.source),
            "features": None if each.source.is_of_head else _feature_maps(each, untrained, data),
            "classes": _classes(run, each, place(run, each)),
            "unknown": _shown(each, each.unknown.nonzero()[:STRANGERS_SHOWN, 0].tolist()),
            "strangers": _shown(each, least_like_the_source(each)[:STRANGERS_SHOWN].tolist()),
        }
        for name, each, scored in zip(summary.targets, found.evidence, found.scored, strict=True)
    ]
    return render(
        "report.html",
        summary=summary,
        rule=rule_in_words(run.model, summary),
        commands={
            "To label images while the model learns:": "\n".join(
                each.label for each in commands.targets.values()
            ),
            "To train again, once a sheet or label.html has answers:": commands.next_round,
            "To export the model:": "\n".join(each.export for each in commands.targets.values()),
        },
        targets=targets,
        suspects=[
            suspect._asdict() | shown(domain, row) | {"name": os.path.basename(suspect.path)}
            for suspect, domain, row in found.suspects[:SUSPECTS_SHOWN]
            if suspect.predicted != suspect.label
        ],
        suspects_sheet=run.folder.sheet("suspect_labels").name,
        sources=run.record.config.sources,
        main_settings=_main_settings(run),
        settings=run.record.settings,
        curves=curves(found.metrics, summary.chosen_step) if found.metrics else None,
    )


def _main_settings(run: Run) -> dict[str, object]:
    settings, spec = run.record.settings, run.record.config.spec
    return {
        "Network": settings["backbone"],
        "Pictures": spec.rule.in_words(spec.size),
        "Method": f"{settings['method']}, with the recipe {settings['recipe']}",
        "Training": f"{settings['steps'] or 0:,} steps of {settings['batch_size']} images",
        "Device": f"{settings['device']}, in {settings['precision']}",
    }


def _feature_maps(evidence: Observations, untrained: Classifier, data: Data) -> str:
    """Before adapting, both domains go through the first source's statistics."""
    after = evidence.source.features[:IMAGES_PLOTTED], evidence.target.outputs.features[:IMAGES_PLOTTED]
    *source, target = (
        each.outputs(untrained, each.sample(IMAGES_PLOTTED), statistics=0).features
        for each in [*data.sources[:1], evidence.target.domain]
    )
    return feature_maps((source[0] if source else after[0], target), after)


def _shown(evidence: Observations, places: list[int]) -> list[dict[str, Any]]:
    return [shown(evidence.target.domain, evidence.target.rows[place]) for place in places]


def _places(run: Run, evidence: Observations) -> list[list[int]]:
    certainty, predicted = evidence.target.outputs.logits.log_softmax(1).max(1)
    by_certainty = certainty.argsort(descending=True)
    return [by_certainty[predicted[by_certainty] == number].tolist() for number in range(len(run.classes))]


def _classes(run: Run, evidence: Observations, places: list[list[int]]) -> list[dict[str, Any]]:
    source, classes, few = evidence.source, [], len(run.classes) <= MOST_CLASSES_PICTURED
    for number, (name, own) in enumerate(zip(run.classes, places, strict=True)):
        classes.append(
            {
                "name": name,
                "source_share": None
                if source.is_of_head
                else len(rows_with(source.labels.numpy(), number)) / len(source.labels),
                "target_share": len(own) / len(evidence.target.rows),
                "most_certain": _shown(evidence, own[: THUMBNAILS_EACH if few else 1]),
                "least_certain": _shown(evidence, own[THUMBNAILS_EACH:][-THUMBNAILS_EACH:] * few),
            }
        )
    return classes
