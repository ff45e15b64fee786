"""What a run writes for people: the report, the sheets and the labelling page."""

import os
from collections.abc import Sequence

from adapt.assessment.evidence import Evidence
from adapt.assessment.suspects import Labelled, doubts, labelled_features
from adapt.data.domains import Domain
from adapt.labelling.next_command import command_line, next_retargeting, next_training, plain
from adapt.labelling.page.pictures import source_examples
from adapt.labelling.sheets import ask_for_labels
from adapt.labelling.suspects_sheet import Suspect, suspects_content
from adapt.planning.plan import Plan
from adapt.report.page import Findings, render_report
from adapt.report.scored import Scored
from adapt.report.terminal import Commands
from adapt.runs.files import read_json, write_bytes
from adapt.runs.run import Run
from adapt.runs.summary import Summary
from adapt.training.stages import Trained


def write_pages(
    plan: Plan,
    run: Run,
    summary: Summary,
    trained: Trained,
    evidence: Sequence[Evidence],
    scored: Sequence[Scored | None],
) -> Commands:
    data, commands = trained.state.data, _commands(plan)
    if plan.earlier and plan.earlier.folder.examples.exists():
        examples = read_json(plan.earlier.folder.examples)
    else:
        examples = source_examples(data.sources, run.record.config)
    disputed = plan.choice.disputed if plan.choice else []
    ask_for_labels(run, plan.folder, evidence[0].target, examples, commands.next_round, disputed)

    labelled = labelled_features(run.model, data)
    suspects = _suspects(run, labelled) if labelled else []
    found = Findings(
        trained.progress.metrics, evidence, scored, labelled[0] if data.sources else None, suspects
    )
    write_bytes(run.folder.report, render_report(run, summary, found, plan.model, data, commands))
    write_bytes(run.folder.sheet("suspect_labels"), suspects_content(each for each, _, _ in suspects))
    return commands


def _commands(plan: Plan) -> Commands:
    if plan.earlier:
        again = next_retargeting(
            plan.earlier.folder.path, plan.given, plan.steps, bool(plan.folders.sources), plan.workspace
        )
    else:
        again = next_training(
            plan.choice.given if plan.choice else plan.given, plan.settings, plan.folder, plan.workspace
        )
    path = plain(plan.folder.path)
    return Commands(command_line("label", path), again, command_line("export", path, "--out", "model.onnx"))


def _suspects(run: Run, labelled: Sequence[Labelled]) -> list[tuple[Suspect, Domain, int]]:
    found, classes = [], run.classes
    features = [each.features.to(run.model.algebra_device) for each in labelled]
    ranked = doubts(features, [each.labels for each in labelled], len(classes))
    for (domain, rows, _), (rivals, values) in zip(labelled, ranked, strict=True):
        side = "source" if domain.number < len(run.record.config.sources) else "target"
        for row, rival, doubt in zip(rows.tolist(), rivals.tolist(), values.tolist(), strict=True):
            path, label = os.path.abspath(domain.images.paths[row]), classes[domain.labels[row]]
            found.append((Suspect(path, label, classes[rival], doubt, side), domain, row))
    return sorted(found, key=lambda each: -each[0].doubt)
