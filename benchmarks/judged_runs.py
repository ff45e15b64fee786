"""The runs on which the estimate is fitted: what the witnesses said of each, and the truth."""

import contextlib
import io
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adapt.assessment.concerns import Concern
from adapt.assessment.conclusion import examine
from adapt.assessment.evidence import Assumptions, Evidence, gather, sample_source
from adapt.assessment.unknown import unknown_and_novelty
from adapt.config import Settings
from adapt.data.rows import RowCache
from adapt.nn.classifier import Blueprint
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run, load_run
from adapt.train import train
from adapt.training.gathering import evidence_on
from adapt.training.inputs import read_images
from adapt.training.outsider import consult_outsider
from adapt.training.plan import make_plan
from benchmarks.field import Field, hits_of
from benchmarks.protocol import MIXES, SEEDS, TASKS, Trial
from benchmarks.saved_features import train_on_features
from benchmarks.tables import CHEAP, DIGITS, PICTURES

EVERYDAY = [*PICTURES, "art-photo", "art-sketch", "sketch-art", "webcam-amazon"]
TRAINED: dict[str, tuple[dict[str, Any], list[str]]] = {
    "small": ({"backbone": "digits"}, [task for task in TASKS if "office" not in task]),
    "digits": ({"steps": 800}, DIGITS),
    "ResNet-18": (CHEAP, [*TASKS[:6:2], "sketch-photo"]),
}
FAMILIES = {"photo": "PACS", "art": "PACS", "sketch": "PACS", "amazon": "office", "webcam": "office"}
FAMILIES |= {"mnist": "digits", "usps": "digits"}


@dataclass(frozen=True)
class Observation:
    blueprint: Blueprint
    signals: dict[str, float]
    concerns: list[Concern]
    unknown_share: float
    accuracy: float
    logits: tuple[Tensor, Tensor, Tensor] | None  # of the pool, and of the unseen images with their labels


@dataclass(frozen=True)
class Case:
    group: str
    task: str
    mix: str
    seen: Observation

    @property
    def family(self) -> str:
        source = self.task.split("-")[0].split("_")[0]
        return FAMILIES.get(source, source)


def frozen_cases(siglip: Path, dino: Path, work: Path) -> Iterator[Case]:
    default, quick = Field(siglip, work, second=dino, names="folders"), Field(dino, work)
    for group, field, tasks, mixes, seeds in (
        ("The default", default, TASKS, list(MIXES), SEEDS),
        ("DINOv2-small", quick, TASKS, list(MIXES), SEEDS),
        ("DINOv2-small, everyday objects", quick, EVERYDAY, list(MIXES)[:3], SEEDS[:1]),
    ):
        for task, mix, seed in ((task, mix, seed) for task in tasks for mix in mixes for seed in seeds):
            path = work / f"{group},{task},{mix},{seed}"
            yield Case(group, task, mix, _kept(path, partial(_on_features, field, task, mix, seed)))


def trained_cases(data: Path, work: Path) -> Iterator[Case]:
    for group, (settings, tasks) in TRAINED.items():
        for task in tasks:
            observe = partial(_on_images, data, work / "runs" / group / task, task, settings)
            yield Case(group, task, "whole", _kept(work / f"{group},{task}", observe))


def _kept(path: Path, observe: Callable[[], Observation]) -> Observation:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(observe()))
    return pickle.loads(path.read_bytes())


def _on_features(field: Field, task: str, mix: str, seed: int) -> Observation:
    trial = Trial.of(field.features, task, mix, seed)
    opinions = field.opinions(trial, task, mix, seed)
    trained = train_on_features(trial.source, trial.pool.features, opinions, seed=seed)
    run = Run(RunFolder("run"), Record(blueprint=trained.model.blueprint, settings={}), trained.model, {})
    (evidence,) = evidence_on(trained.model.network, trained.curriculum, trained.fitted)
    logits = evidence.target.logits, trained.logits(trial.scored), torch.from_numpy(trial.scored.labels)
    return _observe(run, evidence, hits_of(trained, trial.scored).mean(), logits)


def _on_images(data: Path, out: Path, task: str, settings: dict[str, Any]) -> Observation:
    source, target = (data / name for name in task.split("-"))
    pool, scored = (
        ("pool", "unseen") if task in TASKS else ("unlabelled", "test" if task in DIGITS else "labelled")
    )
    given = Settings(source=source / "labelled", target=target / pool, out=out, **settings)
    with contextlib.redirect_stdout(io.StringIO()):
        if not RunFolder(out).summary.exists():
            train(given.model_copy(update={"eval": target / scored}), resume=True)
        run = load_run(out)
        network, blueprint = run.model.network, run.record.blueprint
        plan = make_plan(given, blueprint)
        images = read_images(plan, RowCache())
    (domain,) = images.targets
    assumptions = Assumptions(run.readouts[domain.name].prior_bias)
    evidence = gather(
        network, blueprint, sample_source(network, blueprint, images.sources), domain, assumptions
    )
    consult_outsider(plan.settings, blueprint, [evidence], images.sources, torch.device("cpu"))
    return _observe(run, evidence, run.summary["eval_accuracy"], None)


def _observe(
    run: Run, evidence: Evidence, accuracy: float, logits: tuple[Tensor, Tensor, Tensor] | None
) -> Observation:
    evidence.unknown, _ = unknown_and_novelty(run, evidence)
    signals, concerns = examine(evidence, run.record.blueprint, torch.device("cpu"))
    return Observation(run.record.blueprint, signals, concerns, evidence.unknown.share, accuracy, logits)
