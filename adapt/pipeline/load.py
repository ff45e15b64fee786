"""The pipeline's first stage: decode the images that a plan names, and give the targets their labels."""

from dataclasses import replace
from functools import partial

import numpy as np

from adapt.callback import Warnings
from adapt.data.collection import Collection, Decoder, collect, into_cache, on_demand
from adapt.data.domains import Data, Domain, no_sketches
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.evaluation.answers import read_learnt
from adapt.evaluation.copies import labelled_digests, labelled_sketches, learnt_elsewhere, warn_of_copies
from adapt.evaluation.evidence import Learnt
from adapt.images.datasets.label_sets import class_counts
from adapt.labelling.groups import named_groups
from adapt.labelling.matching import Labelling
from adapt.pipeline.plan import Plan
from adapt.runs import earlier_releases


def load(plan: Plan) -> Data:
    folders, settings, config = plan.folders, plan.settings, plan.model.config
    cache, warn = RowCache(settings.cache_megabytes), Warnings(folders.warnings)
    split = partial(Domain.split, seed=settings.seed, classes=folders.classes)
    sources = [
        split(name, number, _read(plan, path, number, cache, warn), settings.held_out)
        for number, (name, path) in enumerate(folders.sources.items())
    ]
    numbered = list(enumerate(folders.targets.items(), len(config.sources)))
    collections = [_read(plan, path, number, cache, warn) for number, (_, path) in numbered]
    found = Labelling(collections, folders.classes, config.spec, cache, warn).targets(settings)
    held_out = settings.held_out if settings.choose_model else 0  # a target's serve only to choose by
    targets = [
        replace(
            target.into(split(name, number, target.images, held_out), settings.seed),
            groups=named_groups(target, settings),
        )
        for (number, (name, _)), target in zip(numbered, found, strict=True)
    ]
    warn_of_copies(sources, targets, folders.classes, warn)

    before = read_learnt(plan.earlier) if plan.earlier else Learnt([], no_sketches())
    before = Learnt(
        {*before.digests, *plan.labelled_before, *labelled_digests(sources)},
        np.concatenate([before.sketches, labelled_sketches(sources)]),
    )
    targets = [replace(each, seen=learnt_elsewhere(each, before)) for each in targets]
    evaluation = None
    if test := folders.evaluation:
        images = collect(test.source, list(test.by_path), config.spec, cache, test.numbers(folders.classes))
        evaluation = Domain.split(targets[0].name, targets[0].number, images, classes=folders.classes)
    return Data(
        sources,
        targets,
        evaluation,
        plan.earlier.source_sample() if plan.earlier and not sources else None,
        labelled=tuple(sorted({*plan.labelled_before, *labelled_digests(targets)})),
        sketches=np.concatenate([before.sketches, labelled_sketches(targets)]),
        warnings=tuple(warn),
        cache=cache,
    )


def _read(plan: Plan, folder: str, number: int, cache: RowCache, warn: Warnings) -> Collection:
    folders, config = plan.folders, plan.model.config
    paths, labels = folders.paths[folder], folders.labels.get(folder, [])
    if config.deep_rules is None and not plan.earlier:
        paths, labels = earlier_releases.readable(paths, labels, warn)
    decoder: Decoder = into_cache if plan.model.trains_on_pixels else partial(on_demand, together=True)
    images = collect(folder, paths, config.spec_of(number), cache, labels, decoder)
    listed, read = (class_counts(folders.classes, each) > 0 for each in (labels, images.labels))
    if len(lost := np.flatnonzero(listed & ~read)):
        raise InputError(
            f"the class '{folders.classes[min(lost)]}' in '{folder}' has no readable image; add some, or "
            "remove its folder"
        )
    return images
