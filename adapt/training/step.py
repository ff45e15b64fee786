"""One training step, as in the paper's figure: three batches, one forward pass, two losses."""

from torch import Tensor

from adapt.data.augmentation import Views, joined
from adapt.nn.classifier import as_inputs
from adapt.nn.convert import fix_first_layers
from adapt.nn.cpu.kernels import IdleTaps
from adapt.nn.whitening import split_batch
from adapt.training.mean_teacher import MeanTeacher
from adapt.training.objective import Loss
from adapt.training.optimizer import ScheduledOptimizer
from adapt.training.sampler import Batch
from adapt.training.state import State


class Learner:
    """The network and all that trains it. A step never waits for the host."""

    def __init__(self, state: State) -> None:
        settings, model = state.settings, state.model
        self.method, self.fabric, self.config = state.method, state.fabric, model.config
        self.network = model.network.train()
        fix_first_layers(self.network.body[:-1], settings.fixed_share)
        self.teacher = MeanTeacher(model, self.fabric) if self.method.teacher else None
        self.outcome = self.teacher.model if self.teacher else model  # what the user gets
        self.views = Views(settings, may_mirror=not model.caches_features)
        self.loss = Loss(settings, model.task, self.method.loss, state.steps)
        self.optimizer = ScheduledOptimizer(settings, self.network, state.steps)
        self.wrapped = self.fabric.setup_module(self.network, move_to_device=False)
        self.idle_taps = IdleTaps(self.network)

    def step(self, batch: Batch, index: int) -> Tensor:
        """Learn from one batch. Returns the source loss and the target loss, on the device."""
        with self.idle_taps.cleared():
            losses = self.losses(batch)
            self.fabric.backward(self.loss.total(losses, index))
        self.optimizer.step(index)
        if self.teacher:
            self.teacher.follow(self.network, index)
        return losses.detach()

    def losses(self, batch: Batch) -> Tensor:
        sources, targets = ([as_inputs(each.inputs) for each in side] for side in batch[:2])
        count, views = self.method.views, self.views
        augmentations = (views.strong,) if self.teacher else (views.weak, views.strong)[:count]
        inputs = views.of_sources(sources, targets)
        inputs += [augment(images) for images in targets for augment in augmentations]

        with split_batch(self.network, self._shares(batch)):
            logits = list(self.wrapped(joined(inputs)).logits.split([len(each) for each in inputs]))

        of_targets = [logits[len(sources) + number * count :][:count] for number in range(len(targets))]
        taught = [
            [self.teacher.logits(views.weak(images), number)] if self.teacher else []
            for number, images in enumerate(targets)
        ]
        return self.loss(batch, logits[: len(sources)], of_targets, taught)

    def _shares(self, batch: Batch) -> list[int]:
        """How many images of the forward pass each domain has."""
        if not self.method.statistics_per_domain:
            return self.config.only(-1)
        sources = [len(each.inputs) for each in batch.sources] or [0] * len(self.config.sources)
        return sources + [self.method.views * len(each.inputs) for each in batch.targets]
