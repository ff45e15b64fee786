import torch

from adapt.nn.cpu import IdleTaps


def test_only_taps_that_meet_no_pixel_lose_their_gradient():
    layer = torch.nn.Conv2d(1, 1, 3, padding=1)
    layer.weight.register_hook(lambda gradient: gradient + 100)  # as garbage
    taps = IdleTaps(layer)
    for _ in range(2):
        layer.zero_grad()
        with taps.cleared():
            layer(torch.ones(1, 1, 2, 1)).sum().backward()
        assert layer.weight.grad[0, 0].tolist() == [[0, 101, 0], [0, 102, 0], [0, 101, 0]]
