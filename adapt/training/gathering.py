"""From a fitted network to the evidence on each target, with what the second opinions say of it."""

from collections.abc import Iterator

import torch.nn.functional as F

from adapt.assessment.evidence import Assumptions, Evidence, Opinion, gather, sample_source, source_rows
from adapt.assessment.measurement import attach_measurements
from adapt.nn.classifier import Network
from adapt.pseudolabels.frozen import skill
from adapt.pseudolabels.linear import ridge
from adapt.pseudolabels.scaling import on_source_scale, standardised
from adapt.training.curriculum import Curriculum
from adapt.training.fitting import Fitted
from adapt.training.outsider import consult_outsider


def evidence_on(network: Network, curriculum: Curriculum, fitted: Fitted) -> list[Evidence]:
    blueprint = curriculum.blueprint
    with curriculum.fabric.autocast():
        sample = sample_source(network, blueprint, curriculum.sources)
        evidence = [
            gather(network, blueprint, sample, domain, Assumptions(bias, explanation, curriculum.stated))
            for domain, bias, explanation in zip(
                curriculum.targets, fitted.prior_biases, fitted.explanations, strict=True
            )
        ]
    for each in evidence:
        each.opinions = list(_opinions(network, curriculum, each))
    consult_outsider(curriculum.settings, blueprint, evidence, curriculum.sources, curriculum.fabric.device)
    attach_measurements(evidence, fitted.measurements)
    return evidence


def _opinions(network: Network, curriculum: Curriculum, evidence: Evidence) -> Iterator[Opinion]:
    """A second backbone's, and the class names' as far as they are right on the source."""
    if evidence.domain.second is None:
        return
    blueprint, device = curriculum.blueprint, curriculum.fabric.device
    source = curriculum.features(
        network, [(each, source_rows(blueprint, each)) for each in curriculum.sources]
    )
    target = curriculum.features(network, [(evidence.domain, evidence.rows)])
    known = F.one_hot(evidence.source.labels.to(device), len(blueprint.classes)).float()
    ruled_out = evidence.assumptions.ruled_out(len(blueprint.classes)).to(device)
    # Only a target that holds all the classes can be centred on itself.
    is_narrow = evidence.assumptions.is_narrow

    assert source.second is not None and target.second is not None
    there, here = on_source_scale(source.second, known, target.second)
    votes = (here if is_narrow else standardised(here)) @ ridge(there, known, 1.0)
    yield Opinion((votes + ruled_out).argmax(1).cpu(), 1.0)
    if source.by_name is not None and target.by_name is not None:
        votes = target.by_name - (source.by_name if is_narrow else target.by_name).mean(0)
        yield Opinion((votes + ruled_out).argmax(1).cpu(), skill(source.by_name, known).item())
