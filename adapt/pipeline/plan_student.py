"""Plan a run in which our own backbone learns from a black box's answers on the target.

As in DINE (Liang et al., CVPR 2022), those answers are all that is known of the source. They vote on the
pseudo-labels, and the backbone's frozen features tell which images belong together.
"""

from pathlib import Path

import torch

from adapt.callback import say
from adapt.config.recipes import DEFAULT_BACKBONE, SECOND_BACKBONES, SOURCE_FREE, usual_settings
from adapt.data.collection import domain_rule
from adapt.errors import InputError
from adapt.hardware import choose_device, launch
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import ModelConfig
from adapt.nn.networks import Student, choose_kind, kind_of
from adapt.pipeline.folders import sample_size, sampled
from adapt.pipeline.plan import Job, Plan, load_default
from adapt.pipeline.plan_retargeting import check_job, scan_with_its_classes
from adapt.runs.folder import RunFolder
from adapt.runs.run import load_run
from adapt.training.state import budget

# Over the frozen recipe. With no source there is no other loss to wait for, and nothing to hold out for.
STUDENT = SOURCE_FREE["frozen"] | {"anchor": True, "ramp": 0.0, "held_out": 0}


def holds_a_black_box(run: Path) -> bool:
    return kind_of(RunFolder(run).read_record().config).is_black_box


def plan_student(job: Job, overwrite: bool) -> Plan:
    given, run = job.settings, job.retargets
    assert run
    if job.has_source:
        raise InputError(
            f"'{run}' holds an ONNX file, which cannot train; leave out --source, or give that to "
            "`dwt-mec train`, which needs no old model"
        )
    check_job(job, overwrite)
    teacher, device = load_run(run), choose_device(given.device)
    folders = scan_with_its_classes(job, teacher)

    torch.manual_seed(given.seed)
    name, backbone, module = (
        (given.backbone, *load_backbone(given.backbone, given.image_size))
        if given.backbone
        else load_default(given)
    )
    choose_kind(name, module, freeze=True)  # which refuses a network with no pretrained weights
    usual = usual_settings("frozen", given.method, None) | STUDENT | SECOND_BACKBONES.get(name, {})
    settings = given.over(usual | {"fast_features": name == DEFAULT_BACKBONE})
    folders = sampled(folders, size := sample_size(settings, Student, len(folders.classes)), settings)
    resolved = {
        "recipe": Student.recipe,
        "multi_label": folders.multi_label,
        "backbone": name,
        "image_size": backbone.image_size,
        "most_images": size,
        "target_classes": folders.present(given.target_classes),
        "device": device.type,
    }
    settings = settings.model_copy(update=resolved)
    ((target, path),) = folders.targets.items()
    config = ModelConfig(
        backbone=backbone,
        classes=folders.classes,
        sources=teacher.record.config.sources,
        targets=[target],
        frozen=True,
        multi_label=folders.multi_label,
        group_size=settings.group_size,
        deep_rules=[domain_rule(folders.paths[path])] * 2,
    )
    steps, fabric = job.steps or budget(settings, Student, device, folders.sizes), launch(device, "fp32")
    for whole in folders.listed.values():
        say(f"Sample    {size:,} of {whole:,} images")
    say(f"Student   {name}, frozen, {config.spec.rule.in_words(config.spec.size)}, taught by {run}")
    model = Student(config, module)
    return Plan(job, settings, steps, folders, model, fabric, None, overwrite, teacher, earlier=teacher)
