import pytest
import torch
import torch.nn.functional as F

from adapt.nn.cpu import _rotated, has_int8_kernels, int8_kernels

pytestmark = pytest.mark.skipif(not has_int8_kernels(), reason="this processor has no integer kernels")


@pytest.fixture
def weight():
    torch.manual_seed(0)
    return torch.randn(32, 256)


def error_of(tokens, weight, bias=None):
    with int8_kernels([weight]):
        rounded = F.linear(tokens, weight, bias)
    exact = F.linear(tokens, weight, bias)
    return ((rounded - exact).norm(dim=-1) / exact.norm(dim=-1)).max().item()


def test_a_loud_token_does_not_drown_a_quiet_one(weight):
    tokens = torch.randn(2, 16, 256) * torch.logspace(-3, 3, 16)[:, None]
    assert 0 < error_of(tokens, weight) < 0.03
    assert 0 < error_of(tokens, weight, torch.randn(32)) < 0.03


def test_a_loud_channel_does_not_drown_the_others(weight):
    tokens = torch.randn(2, 16, 256)
    tokens[..., 5], weight[:, 5] = 60, 0.1  # without the rotation, the others would keep three bits
    assert 0 < error_of(tokens, weight) < 0.07


def test_the_largest_products_do_not_overflow():
    ones = _rotated(torch.ones(16, 64))  # the rotation is its own inverse
    tokens = _rotated(torch.ones(16, 64).index_fill(1, torch.tensor(0), 0))  # the others round to 255
    assert error_of(tokens[None], ones) < 0.02


def test_an_input_that_changes_in_place_is_rounded_again(weight):
    tokens = torch.randn(2, 16, 256)
    with int8_kernels([weight]):
        before, after = F.linear(tokens, weight), F.linear(tokens.mul_(2), weight)
    torch.testing.assert_close(after, 2 * before)


def test_the_weights_are_laid_out_once(capfd):
    """A kernel that wants another layout converts them on each call, and is then slower than float32."""
    tokens, weight = torch.randn(8, 196, 768), torch.randn(768, 768)
    with int8_kernels([weight]):
        F.linear(tokens, weight)
        with torch.backends.mkldnn.verbose(torch.backends.mkldnn.VERBOSE_ON):
            F.linear(tokens, weight)
    log = capfd.readouterr().out
    assert ",matmul," in log and ",reorder," not in log


def test_a_blank_token_gives_the_bias(weight):
    with int8_kernels([weight]):
        found = F.linear(torch.zeros(1, 16, 256), weight, bias := torch.randn(32))
    torch.testing.assert_close(found, bias.expand_as(found))


@pytest.mark.parametrize("shape", [(64, 256), (64, 1, 256), (2, 16, 200)])
def test_layers_that_see_few_tokens_or_have_an_odd_width_stay_exact(weight, shape):
    assert error_of(torch.randn(shape), weight[:, : shape[-1]]) == 0
