"""The pipeline's first stage: decode the images that a plan names, and give the targets their labels."""

from dataclasses import replace
from functools import partial

from adapt.callback import Warnings
from adapt.data.collection import Collection, collect
from adapt.data.copies import warn_of_copies
from adapt.data.decoded import Decoder, into_cache, on_demand
from adapt.data.domains import Data, Domain
from adapt.data.rows import RowCache
from adapt.data.seen import labelled_digests, rows_among, without_labelled
from adapt.datasets import first_release
from adapt.errors import InputError
from adapt.labelling.groups import named_groups
from adapt.labelling.matching import Labelling
from adapt.planning.plan import Plan


def load(plan: Plan) -> Data:
    folders, settings, config = plan.folders, plan.settings, plan.model.config
    cache, warn = RowCache(settings.cache_megabytes), Warnings(folders.warnings)
    sources = [
        Domain.split(name, number, _read(plan, path, number, cache, warn), settings.held_out, settings.seed)
        for number, (name, path) in enumerate(folders.sources.items())
    ]
    numbered = list(enumerate(folders.targets.items(), len(config.sources)))
    collections = [_read(plan, path, number, cache, warn) for number, (_, path) in numbered]
    found = Labelling(collections, folders.classes, config.spec, cache, warn).targets(settings)
    held_out = settings.held_out if settings.choose_model else 0  # a target's serve only to choose by
    targets = [
        replace(
            target.into(Domain.split(name, number, target.images, held_out, settings.seed), settings.seed),
            groups=named_groups(target, settings),
            seen=rows_among(target.images, plan.labelled_before),
        )
        for (number, (name, _)), target in zip(numbered, found, strict=True)
    ]
    warn_of_copies(sources, targets, folders.classes, warn)

    labelled, evaluation = sorted({*plan.labelled_before, *labelled_digests(targets)}), None
    if folders.evaluation and settings.eval:
        read = collect(settings.eval, folders.evaluation.paths, config.spec, cache, folders.evaluation.labels)
        if images := without_labelled(read, labelled, warn):
            evaluation = Domain.split(targets[0].name, targets[0].number, images)
    sample = plan.earlier.source_sample() if plan.earlier and not sources else None
    return Data(
        sources, targets, evaluation, sample, labelled=tuple(labelled), warnings=tuple(warn), cache=cache
    )


def _read(plan: Plan, folder: str, number: int, cache: RowCache, warn: Warnings) -> Collection:
    folders, config = plan.folders, plan.model.config
    paths, labels = folders.paths[folder], folders.labels.get(folder, [])
    if config.deep_rules is None and not plan.earlier:
        paths, labels = first_release.readable(paths, labels, warn)
    trains_on_pixels = plan.model.has_adapters or not plan.model.caches_features
    decoder: Decoder = into_cache if trains_on_pixels else partial(on_demand, together=True)
    images = collect(folder, paths, config.spec_of(number), cache, labels, decoder)
    if lost := set(labels) - set(images.labels.tolist()):
        raise InputError(
            f"the class '{folders.classes[min(lost)]}' in '{folder}' has no readable image; add some, or "
            "remove its folder"
        )
    return images
