import shutil

import pytest
import torch
from torch import nn

from adapt import DomainWhitening, split_batch
from benchmarks.reference import whiten_by_the_equations
from benchmarks.steps import resnet18_operations

LAYOUTS = [torch.contiguous_format, torch.channels_last]


def correlated(count, channels, *pixels, seed=0, dtype=torch.float32):
    """A source third and a target with another mean and other correlations."""
    random = torch.Generator().manual_seed(seed)

    def domain(count):
        mixing = torch.eye(channels) + 0.25 * torch.randn(channels, channels, generator=random)
        return torch.randn(count, *pixels, channels, generator=random) @ mixing + torch.randn(
            channels, generator=random
        )

    return (
        torch.cat([domain(count // 3), 3 * domain(count - count // 3)]).movedim(-1, 1).contiguous().to(dtype)
    )


def varied(layer):
    torch.manual_seed(1)
    nn.init.normal_(layer.weight)
    nn.init.normal_(layer.bias)
    layer.colour_like(correlated(60, len(layer.weight), seed=5, dtype=layer.weight.dtype))
    return layer


@pytest.mark.parametrize("pixels", [(), (7,), (5, 5)])
@pytest.mark.parametrize(("shrinkage", "tolerance"), [(0.0, 1e-3), (1e-3, 2e-2)])
def test_each_group_of_each_domain_has_zero_mean_and_identity_covariance(pixels, shrinkage, tolerance):
    layer = DomainWhitening(8, shrinkage=shrinkage)
    with split_batch(layer, (1, 2)):
        y = layer(correlated(90, 8, *pixels))
    for domain in (y[:30], y[30:]):
        for group in domain.movedim(1, 0).flatten(1).split(4):
            assert group.mean(1).abs().max() < 1e-4
            torch.testing.assert_close(group.cov(correction=0), torch.eye(4), atol=tolerance, rtol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("group_size", [1, 2, 4])
def test_gradients_match_finite_differences(group_size, layout):
    layer = varied(DomainWhitening(8, group_size, shrinkage=0.05).double())
    x = correlated(6, 8, 2, 3, dtype=torch.float64).contiguous(memory_format=layout).requires_grad_()
    with split_batch(layer, (1, 2)):
        assert torch.autograd.gradcheck(lambda x, *_: layer(x), (x, layer.weight, layer.bias))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 2e-2)])
@pytest.mark.parametrize(("channels", "group_size"), [(64, 4), (96, 8), (6, 3), (64, 64)])
def test_it_matches_the_equations_in_each_layout_and_precision(
    channels, group_size, dtype, tolerance, layout
):
    layer = varied(DomainWhitening(channels, group_size, shrinkage=0.1))
    x = correlated(12, channels, 8, 8, dtype=dtype).contiguous(memory_format=layout).requires_grad_()
    dy = torch.randn_like(x) + 0.1
    with split_batch(layer, (1, 2)):
        y, wanted = layer(x), whiten_by_the_equations(layer, x.float())
    assert y.dtype == dtype and y.is_contiguous(memory_format=layout)
    assert layer.running_covariance.dtype == torch.float32
    inputs = (x, layer.weight, layer.bias)
    found, wanted = ([out, *torch.autograd.grad(out, inputs, dy.to(out.dtype))] for out in (y, wanted))
    for own, reference in zip(found, wanted, strict=True):
        assert (own.float() - reference.float()).norm() <= tolerance * reference.float().norm()


def test_group_size_one_is_batch_norm_per_domain():
    layer, norms = varied(DomainWhitening(6, 1)), [nn.BatchNorm2d(6), nn.BatchNorm2d(6)]
    for norm in norms:
        norm.weight, norm.bias = layer.weight, layer.bias
    for seed, training in enumerate([True, True, False]):
        x = correlated(9, 6, 4, 4, seed=seed)
        with split_batch(layer.train(training), (1, 2)):
            wanted = torch.cat([norms[0].train(training)(x[:3]), norms[1].train(training)(x[3:])])
            torch.testing.assert_close(layer(x), wanted)


def test_evaluation_uses_the_moving_averages_of_the_target():
    layer, x = varied(DomainWhitening(8)), correlated(90, 8, 10, 10)
    with split_batch(layer, (1, 2)):
        for _ in range(120):
            y = layer(x)
    torch.testing.assert_close(layer.eval()(x[-1:]), y[-1:], atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("shrinkage", [0.0, 1e-3])
def test_singular_covariances_give_finite_values_and_gradients(dtype, shrinkage):
    x = correlated(6, 16, 3, 3)
    x[:, :4], x[:, 4], x[:, 8:12] = 0, 1e4, 1e3 * x[:, 8:9]
    x[:, 12] *= 1e-42
    x, layer = x.to(dtype).requires_grad_(), DomainWhitening(16, shrinkage=shrinkage)
    with split_batch(layer, (1, 2)):
        y = layer(x)
    y.float().square().sum().backward()
    assert all(values.isfinite().all() for values in (y, x.grad, layer.weight.grad, layer.eval()(x)))


def test_a_large_mean_does_not_spoil_the_covariance():
    x = correlated(30, 4, 6, 6)
    torch.testing.assert_close(DomainWhitening(4)(x + 1000), DomainWhitening(4)(x), atol=5e-3, rtol=0)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="group_size 4 does not divide 6"):
        DomainWhitening(6, 4)
    layer = DomainWhitening(4)
    with pytest.raises(ValueError, match="one count for each"), split_batch(layer, (1, 1, 1)):
        pass
    with pytest.raises(ValueError, match="batch of 4 cannot be split"), split_batch(layer, (1, 2)):
        layer(torch.zeros(4, 4))


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_a_compiled_network_gets_the_same_gradients_and_statistics():
    def after_a_step(prepare):
        torch.manual_seed(0)
        network = nn.Sequential(
            nn.Conv2d(8, 8, 1), DomainWhitening(8), nn.Flatten(), nn.Linear(72, 4), DomainWhitening(4, 1)
        )
        with split_batch(network, (1, 2)):
            prepare(network)(correlated(12, 8, 3, 3)).relu().mean().backward()
        return [*(parameter.grad for parameter in network.parameters()), *network.buffers()]

    torch.testing.assert_close(after_a_step(torch.compile), after_a_step(lambda network: network))


def test_whitening_adds_few_operations_to_a_step():
    plain, whitened, with_fixed_layers = resnet18_operations(torch.device("cpu"), "fp32")
    assert whitened - plain <= 320 and with_fixed_layers - plain <= 160  # on a GPU each is a launch


def test_domains_that_are_absent_from_a_batch_keep_their_statistics():
    layer, x = DomainWhitening(8, domains=3, momentum=1.0), correlated(9, 8, 3, 3)
    with split_batch(layer, (1, 0, 2)):
        layer(x)
    for domain, own in ((0, x[:3]), (2, x[3:])):
        values = own.movedim(1, 0).flatten(1)
        torch.testing.assert_close(layer.running_mean[domain], values.mean(1))
        torch.testing.assert_close(layer.running_covariance[domain, 1], values[4:].cov())
    assert not layer.running_mean[1].any()


@pytest.mark.parametrize("group_size", [1, 4])
def test_a_view_with_gaps_gives_the_same_as_its_copy(group_size):
    class_tokens = torch.randn(12, 5, 8, generator=torch.Generator().manual_seed(0))[:, 0]
    torch.testing.assert_close(
        *(DomainWhitening(8, group_size)(x) for x in (class_tokens, class_tokens.clone()))
    )
