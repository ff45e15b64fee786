"""What a run writes for people: the report, the sheets and the labelling page."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adapt.data.domains import Domain
from adapt.images.datasets.label_sets import label_text
from adapt.labelling.active_learning import Labelled, Suspect, doubts, labelled_features, suspects_content
from adapt.labelling.page import source_examples
from adapt.labelling.sheets import ask_for_labels
from adapt.pipeline.assess import Outcome
from adapt.pipeline.next_round import better_model, command_line, next_round, plain
from adapt.pipeline.plan import Plan
from adapt.report.page import Findings, render_report
from adapt.report.terminal import Commands, ForTarget
from adapt.runs.files import read_json
from adapt.runs.run import Run


def render(plan: Plan, outcome: Outcome) -> tuple[dict[Path, bytes], Commands]:
    """The files, as they will lie in the run folder, and the commands that they name."""
    run, summary, result, scored = outcome
    run, data = replace(run, folder=plan.folder), result.trained.state.data
    again, pages = next_round(plan)
    commands = Commands(
        again, {name: _commands_for(run, name) for name in summary.targets}, better_model(plan)
    )
    if plan.earlier and not data.sources and plan.earlier.folder.examples.exists():
        examples = read_json(plan.earlier.folder.examples)
    else:
        examples = source_examples(data.sources, run.record.config)
    evidence, labelled = [each.evidence for each in result.targets], labelled_features(run.model, data)
    suspects = _suspects(run, labelled) if labelled else []
    source = labelled[0] if data.sources else None
    found = Findings(result.trained.progress.metrics, evidence, scored, source, suspects)
    pages |= ask_for_labels(run, [each.target for each in evidence], examples, again)
    pages[run.folder.report] = render_report(run, summary, found, plan.model, data, commands)
    pages[run.folder.sheet("suspect_labels")] = suspects_content(each for each, _, _ in suspects)
    return pages, commands


def _commands_for(run: Run, target: str) -> ForTarget:
    folder, mark, several = run.folder, run.mark(target), len(run.record.config.targets) > 1
    words = [plain(folder.path), *[f"--target={target}"] * several]
    return ForTarget(
        command_line("export", *words, "--out", f"model{mark}.onnx"),
        command_line("label", *words),
        f"or open {folder.page(mark)}, and save its answers as {folder.sheet(f'labels{mark}')}",
    )


def _suspects(run: Run, labelled: Sequence[Labelled]) -> list[tuple[Suspect, Domain, int]]:
    found, classes = [], run.classes
    features = [each.features.to(run.model.algebra_device) for each in labelled]
    ranked = doubts(features, [each.labels for each in labelled], len(classes))
    for (domain, rows, _), (rivals, values) in zip(labelled, ranked, strict=True):
        side = "source" if domain.number < len(run.record.config.sources) else "target"
        texts = run.model.task.texts(classes, rivals)
        for row, rival, doubt in zip(rows.tolist(), texts, values.tolist(), strict=True):
            path, label = (
                os.path.abspath(domain.images.paths[row]),
                label_text(domain.classes, domain.labels[row]),
            )
            found.append((Suspect(path, label, rival, doubt, side), domain, row))
    return sorted(found, key=lambda each: -each[0].doubt)
