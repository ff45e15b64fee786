import pytest
import torch

from adapt.evaluation.checks import choose_step, cluster_agreement
from adapt.nn.classifier import Outputs


def test_agreement_is_one_for_predictions_that_follow_the_clusters_and_none_for_others():
    torch.manual_seed(0)
    labels = torch.arange(120) % 3
    features = 5 * torch.eye(3)[labels] + 0.3 * torch.randn(120, 3)
    assert cluster_agreement(Outputs(features, torch.eye(3)[(labels + 1) % 3])) == pytest.approx(1)
    assert cluster_agreement(Outputs(features, torch.randn(120, 3))) < 0.05


@pytest.mark.parametrize(
    ("first", "last", "chosen"),
    [
        ({"cluster_agreement": 0.65}, {}, 2),
        ({"cluster_agreement": 0.9}, {}, 1),
        ({"cluster_agreement": 0.9, "source_accuracy": 0.6}, {}, 2),
        ({"cluster_agreement": 0.9, "largest_share": 0.97}, {}, 2),
        ({}, {"largest_share": 0.97}, 1),
    ],
)
def test_an_earlier_model_is_chosen_only_if_it_is_sound_and_clearly_better(first, last, chosen):
    usual = {"cluster_agreement": 0.6, "source_accuracy": 0.95, "largest_share": 0.3, "target_images": 400}
    assert choose_step([usual | first | {"step": 1}, {"step": 1}, usual | last | {"step": 2}]) == chosen


def test_the_scatter_of_a_small_sample_does_not_cut_training_short():
    usual = {"source_accuracy": 0.96, "largest_share": 0.25, "target_images": 128}
    agreements = enumerate([0.45, 0.57, 0.77, 0.68, 0.62], 1)
    assert (
        choose_step([usual | {"step": step, "cluster_agreement": value} for step, value in agreements]) == 5
    )
