"""The Domain-specific Whitening Transform: equations 2 to 5 of Roy et al., CVPR 2019."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from adapt.nn import batch_whitening as kernels

WITHOUT_FLOAT64 = {"mps"}  # Apple's GPU


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


class DomainWhitening(nn.Module):
    """y = γ · C W (x − μ) + β for inputs [N, C, ...], with μ and W = L⁻¹, Σ = LLᵀ, per domain and group.

    The scale γ and the shift β serve all domains. The fixed colouring C is the identity, as in the paper,
    unless `convert` has set it. With `group_size=1` this is BatchNorm per domain.

    A batch belongs to the last domain, the target, unless `split_batch` says otherwise. Training uses and
    tracks each domain's batch statistics; evaluation uses their moving averages.
    """

    running_mean: Tensor
    running_covariance: Tensor
    colouring: Tensor

    def __init__(
        self,
        channels: int,
        group_size: int = 4,
        domains: int = 2,
        *,
        momentum: float = 0.1,
        eps: float = 1e-5,
        shrinkage: float = 1e-3,
    ) -> None:
        super().__init__()
        if group_size < 1 or channels % group_size:
            raise ValueError(f"group_size {group_size} does not divide {channels} channels; pick a divisor")
        self.group_size, self.momentum, self.eps, self.shrinkage = group_size, momentum, eps, shrinkage
        self.shares: tuple[int, ...] = (0,) * (domains - 1) + (1,)
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        identity = torch.eye(group_size).repeat(channels // group_size, 1, 1)
        self.register_buffer("running_mean", torch.zeros(domains, channels))
        self.register_buffer("running_covariance", identity.repeat(domains, 1, 1, 1))
        self.register_buffer("colouring", identity)

    def extra_repr(self) -> str:
        return f"{len(self.weight)}, group_size={self.group_size}, domains={len(self.shares)}"

    def forward(self, x: Tensor) -> Tensor:
        images = x if x.ndim == 4 else x.reshape(*x.shape[:2], -1, 1)
        rows = self._rows_by_domain(len(x))
        # The statistics stay in float32, whatever the activations are.
        with nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False):
            # A compiler fuses BatchNorm's parts by itself.
            if self.training and not (self.group_size == 1 and torch.compiler.is_compiling()):
                y = self._apply_batch_statistics(images, rows)
            else:
                parts = [self._apply_to_domain(images[part], domain) for domain, part in rows.items()]
                y = torch.cat(parts) if len(parts) > 1 else parts[0]
        return y if x.ndim == 4 else y.reshape(x.shape)

    def frozen_affine(self, domain: int = -1, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """A domain's frozen layer as x ↦ Ax + b: the blocks of A, [groups, g, g], and b, [C]."""
        whitening = kernels.whitening_matrix(
            self.running_covariance[domain].to(dtype), self.shrinkage, self.eps
        )
        matrix = self.weight.to(dtype).view(-1, self.group_size, 1) * (self.colouring.to(dtype) @ whitening)
        return matrix, self.bias.to(dtype) - kernels.times_vector(matrix, self.running_mean[domain].to(dtype))

    def colour_like(self, x: Tensor) -> None:
        """Fix C to the Cholesky factor of x's correlations, so that on x the layer equals BatchNorm."""
        if self.group_size > 1:
            images = x.detach().reshape(*x.shape[:2], -1, 1)
            covariance = kernels.moments(images, [slice(None)], self.group_size).covariance[0]
            deviation = (covariance.diagonal(dim1=1, dim2=2) + self.eps).sqrt()
            self.colouring.copy_(
                kernels.cholesky(covariance, self.shrinkage, self.eps) / deviation.unsqueeze(2)
            )

    def anchor(self, x: Tensor) -> None:
        """Refit γ and β, so that x's own mean and variance give what the frozen ones give now."""
        variance, mean = torch.var_mean(x.reshape(*x.shape[:2], -1), (0, 2), correction=0)
        frozen_variance = self.running_covariance[-1].diagonal(dim1=1, dim2=2).flatten()
        gain = self.weight / (frozen_variance + self.eps).sqrt()
        self.bias.add_(gain * (mean - self.running_mean[-1]))
        self.weight.copy_(gain * (variance + self.eps).sqrt())

    @torch.compiler.disable  # the compiler fails on the writes into slices
    def _apply_batch_statistics(self, x: Tensor, rows: dict[int, slice]) -> Tensor:
        function = kernels.StandardiseDomains if self.group_size == 1 else kernels.WhitenDomains
        if not x.is_contiguous(memory_format=torch.channels_last):
            x = x.contiguous()  # the kernels misread a view with gaps, such as a transformer's class token
        return function.apply(x, self.weight, self.bias, self, rows)

    def _apply_to_domain(self, x: Tensor, domain: int) -> Tensor:
        if self.group_size == 1:
            running = self.running_mean[domain], self.running_covariance[domain].view(-1)
            return F.batch_norm(x, *running, self.weight, self.bias, self.training, self.momentum, self.eps)
        matrix, bias = self.frozen_affine(domain, torch.float64 if has_float64(x.device) else torch.float32)
        return kernels.transform(x, kernels.as_kernels(matrix, x.dtype), bias.to(x.dtype))

    def _rows_by_domain(self, batch_size: int) -> dict[int, slice]:
        unit, left_over = divmod(batch_size, sum(self.shares))
        if left_over:
            raise ValueError(f"a batch of {batch_size} cannot be split as {self.shares}; change one of them")
        return {
            domain: slice(unit * sum(self.shares[:domain]), unit * sum(self.shares[: domain + 1]))
            for domain, share in enumerate(self.shares)
            if share
        }


def whitening_layers(network: nn.Module) -> list[DomainWhitening]:
    return [module for module in network.modules() if isinstance(module, DomainWhitening)]


@contextmanager
def split_batch(network: nn.Module, shares: Sequence[int]) -> Iterator[None]:
    """Say how batches divide among the domains, in order: (1, 2) is a source third, then two target views."""
    layers = whitening_layers(network)
    before = [layer.shares for layer in layers]
    if any(len(old) != len(shares) for old in before) or min(shares) < 0 or not any(shares):
        raise ValueError(
            f"shares {tuple(shares)} need one count for each of the network's domains, not all 0"
        )
    for layer in layers:
        layer.shares = tuple(shares)
    try:
        yield
    finally:
        for layer, old in zip(layers, before, strict=True):
            layer.shares = old
