import pytest
import torch
import torch.nn.functional as F

from adapt.nn import spectral
from adapt.nn.small import digits


@pytest.mark.parametrize("kernel", [3, 5])
@pytest.mark.parametrize("side", [1, 2, 7, 14, 15, 16])
@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format])
def test_it_is_the_convolution_and_has_its_gradients(kernel, side, layout):
    torch.manual_seed(0)
    x = torch.randn(3, 4, side, side, dtype=torch.float64).contiguous(memory_format=layout).requires_grad_()
    weight = torch.randn(6, 4, kernel, kernel, dtype=torch.float64, requires_grad=True)
    pull = torch.randn(3, 6, side, side, dtype=torch.float64)
    found, wanted = (
        (y, *torch.autograd.grad(y, (x, weight), pull))
        for y in (spectral.convolve(x, weight), F.conv2d(x, weight, padding=kernel // 2))
    )
    torch.testing.assert_close(found, wanted)


def test_only_training_on_a_small_map_takes_the_spectra(monkeypatch):
    convolve, sides = spectral.convolve, []
    monkeypatch.setattr(spectral, "convolve", lambda x, w: sides.append(x.shape[2]) or convolve(x, w))
    for size, training in [(28, True), (28, False), (64, True)]:
        digits(1, size).train(training)(torch.rand(2, 1, size, size))
    assert sides == [14]
