import torch

from adapt.evaluation.calibration import WINDOW, fit_signature
from adapt.nn.classifier import Outputs

CENTRES = 3 * torch.randn(4, 64, generator=torch.Generator().manual_seed(0))


def outputs(labels):
    return Outputs(CENTRES[labels] + torch.randn(len(labels), 64), torch.eye(4)[labels])


def test_a_new_domain_is_drift_and_a_new_mix_of_classes_is_not():
    torch.manual_seed(1)
    weight, bias, threshold = fit_signature(outputs(torch.arange(512) % 4))

    def score(features):
        return (features @ weight.T + bias).mean(0).square().mean()

    same = outputs(torch.arange(WINDOW) % 4).features
    assert score(same) < threshold and score(outputs(torch.zeros(WINDOW, dtype=int)).features) < threshold
    assert score(same + 0.6 * torch.randn(64)) > threshold


def test_a_target_too_small_to_describe_gets_no_signature():
    assert len(fit_signature(outputs(torch.arange(3)))[0]) == 0
