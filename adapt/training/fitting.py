"""From a model and its domains to the fitted network: the explanation, the loop, and the final statistics."""

from dataclasses import dataclass, replace

from torch import Tensor

from adapt.assessment.measurement import Measurement
from adapt.assessment.scores import choose_step
from adapt.console import say
from adapt.nn.classifier import Classifier
from adapt.pseudolabels.explanation import Explanation
from adapt.recipes import METHODS
from adapt.runs.files import read_tensors
from adapt.runs.folder import RunFolder
from adapt.training.checkpoint import Progress
from adapt.training.curriculum import Curriculum
from adapt.training.loop import Loop
from adapt.training.measuring import cross_fit, score_withheld
from adapt.training.pretrained_features import PretrainedFeatures
from adapt.training.step import Learner

UNADAPTED = {"method": "source-only"} | METHODS["source-only"].settings


@dataclass
class Fitted:
    progress: Progress
    chosen_step: int
    prior_biases: list[Tensor]  # for each target
    explanations: list[Explanation | None]
    measurements: list[Measurement | None]


def fit(model: Classifier, curriculum: Curriculum, steps: int, folder: RunFolder) -> Fitted:
    """Train `model.network` in place, from the folder's checkpoint if it has one."""
    network, fabric, settings, course = model.network, curriculum.fabric, curriculum.settings, curriculum
    if settings.pretrained_features and model.blueprint.kind.fine_tunes:
        curriculum.pretrained = PretrainedFeatures(network)
    measurements: list[Measurement | None] = []
    if model.blueprint.frozen and (settings.weighs_explanations or curriculum.has_labels):
        curriculum.refresh(network, 0)
        measurements = cross_fit(model, curriculum, steps)
        if not any(map(curriculum.adapts, range(len(curriculum.targets)))):
            say("Shift     The target differs mainly in its mix of classes, so only the class prior adapts.")
            course = replace(curriculum, settings=settings.model_copy(update=UNADAPTED), estimates=[])
    progress = Loop(Learner(model, course.settings, steps, fabric), course, folder).run()

    # Without held-out images there is no fair way to choose, so the last model stands.
    chooses = fabric.is_global_zero and settings.held_out and settings.choose_model
    step = choose_step(progress.metrics) if chooses else steps
    chosen = read_tensors(folder.candidate(step))[0] if fabric.is_global_zero else {}
    network.load_state_dict(fabric.broadcast(chosen))
    course.fit_statistics(network, model.blueprint.kind.sample_size)
    measurements = measurements or score_withheld(network, curriculum)
    return Fitted(progress, step, curriculum.prior_biases(), curriculum.explanations, measurements)
