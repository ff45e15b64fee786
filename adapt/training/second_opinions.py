"""What else a frozen backbone's pseudo-labels consult. The trained model holds none of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from adapt.config import Settings
from adapt.console import note
from adapt.data.collection import collect
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import Blueprint, Classifier
from adapt.nn.text_tower import embed_names
from adapt.training.plan import Plan

WITH_A_TEXT_TOWER = "siglip_vision_model"


def name_embeddings(plan: Plan, device: torch.device) -> Tensor | None:
    settings, blueprint = plan.settings, plan.model.blueprint
    if not (
        settings.read_class_names
        and settings.weighs_explanations
        and blueprint.backbone.name == WITH_A_TEXT_TOWER
    ):
        return None
    try:
        return embed_names(str(settings.weights or settings.backbone), blueprint.classes, device)
    except InputError as error:
        note(f"The classes' names go unread: {error}.")
        return None


def load_second(settings: Settings, blueprint: Blueprint) -> Classifier | None:
    if not settings.second_backbone:
        return None
    with torch.random.fork_rng(devices=[]):
        try:
            backbone, module = load_backbone(settings.second_backbone, settings.second_image_size)
        except InputError as error:
            note(f"The run goes without its second backbone: {error}.")
            return None
        changes = {"backbone": backbone, "frozen": True, "group_size": 1, "whitened_layers": None}
        return Classifier(blueprint.model_copy(update=changes), module)


def attach_second_features(
    plan: Plan, domains: Sequence[Domain], cache: RowCache, device: torch.device
) -> None:
    model = load_second(plan.settings, plan.model.blueprint) if plan.settings.weighs_explanations else None
    if model is None:
        return
    again = [
        collect(domain.images.folder, domain.images.paths, model.blueprint.spec_of(domain.number), cache)
        for domain in domains
    ]
    attach_features(model, again, cache, device, together=True)
    for domain, images in zip(domains, again, strict=True):
        domain.second = images.inputs
