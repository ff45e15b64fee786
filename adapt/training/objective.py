"""The paper's two losses, on the source's labels and on the target's views, and how they are weighed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adapt.config.groups import Objective
from adapt.tasks.single_label import SingleLabel
from adapt.training.sampler import Batch, Images


@dataclass(frozen=True)
class Loss:
    settings: Objective
    task: SingleLabel
    target_loss: str | None  # its name
    steps: int

    def __call__(
        self, batch: Batch, sources: list[Tensor], targets: list[list[Tensor]], taught: list[list[Tensor]]
    ) -> Tensor:
        """From each source's logits, each target's for each view, and those of any mean teacher."""
        supervised = unsupervised = (sources or targets[0])[0].new_zeros(())
        for logits, source in zip(sources, batch.sources, strict=True):
            supervised = supervised + self._on_labels([logits], source) / len(sources)
        for views, more, target in zip(targets, taught, batch.targets, strict=True):
            if target.labels is not None:  # they count as much as the source's, from the first step
                supervised = supervised + self._on_labels(views, target) / len(targets)
            consensus = self.task.target_losses[str(self.target_loss)](views + more, self._log_prior(target))
            diversity = target.evenness_weight * self.task.diversity_loss(torch.cat(views), batch.prior)
            own = self.settings.target_weight * consensus + self.settings.diversity_weight * diversity
            unsupervised = unsupervised + target.loss_weight * own / len(targets)
        return torch.stack([supervised, unsupervised])

    def total(self, losses: Tensor, step: int) -> Tensor:
        """The target's share rises over the first steps."""
        length = min(self.settings.ramp * self.steps, self.settings.longest_ramp or self.steps)
        return losses[0] + min(1.0, (step + 1) / max(1.0, length)) ** self.settings.ramp_power * losses[1]

    def _on_labels(self, views: list[Tensor], images: Images) -> Tensor:
        assert images.labels is not None
        labels = torch.cat([images.labels] * len(views))
        return self.task.labelled_loss(torch.cat(views), labels, self.settings.label_smoothing)

    def _log_prior(self, target: Images) -> Tensor | None:
        """The pseudo-labels' say in the consensus. That of a labelled image is its label."""
        if target.pseudo_labels is None:
            return None
        log_prior = (
            target.evenness_weight * self.settings.neighbour_weight * (target.pseudo_labels + 1e-3).log()
        )
        if target.labels is None:
            return log_prior
        classes = torch.arange(log_prior.shape[1], device=log_prior.device)
        return log_prior + 1e4 * (target.labels[:, None] == classes)
