"""Data augmentation: of a whole batch on its device, each image with its own random parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.config import groups

CHANCE = 0.8

IMAGES_PROBED, IMAGES_TURNED = 320, 96  # the first are encoded three times
MOST_TOLD_APART = 0.8
MOST_LOSS, MOST_LOSS_OF_A_CLASS = 0.1, 0.25  # of accuracy
SURE = 3.0  # standard errors
RIDGE = 0.3


@dataclass(frozen=True)
class Augmentation:
    """How far one view may stray from its image. The defaults change nothing."""

    least_area: float = 1.0  # of a random crop
    affine: float = 0.0  # deviation of the noise on the identity map (French et al., ICLR 2018)
    slant: float = 0.0  # largest sideways shear, as a slope
    zoom: float = 0.0  # largest change of scale, as a logarithm
    shift: float = 0.0  # as a share of the side
    warp: float = 0.0  # deviation of a smooth random displacement, as a share of the side
    blur: float = 0.0  # deviation of a Gaussian, in pixels
    colour: float = 0.0  # brightness, contrast and saturation
    grey: float = 0.0  # chance of losing all colour
    texture: float = 0.0  # chance of a random 3 x 3 filter (Xu et al., ICLR 2021)
    erase: float = 0.0  # largest side of a blanked square, as a share of the side

    def __call__(
        self, batch: Tensor, mirror: bool = False, recolour: bool = True, rotate: bool = False
    ) -> Tensor:
        """Augment images [N, C, H, W] with values from 0 to 1."""
        if any(
            (mirror, rotate, self.least_area < 1, self.affine, self.slant, self.zoom, self.shift, self.warp)
        ):
            batch = self._move(batch, mirror, rotate)
        if self.blur:
            batch = self._blur(batch)
        if recolour and (self.colour or self.grey):
            batch = self._recolour(batch)
        if recolour and self.texture:
            batch = self._retexture(batch)
        return self._erase(batch) if self.erase else batch

    def _move(self, images: Tensor, mirror: bool, rotate: bool) -> Tensor:
        count, _, height, width = images.shape
        side = _uniform(images, self.least_area, 1, 1).sqrt()
        stretch = _uniform(images, -1, 1, 1).mul(0.15 if self.least_area < 1 else 0).exp()
        sides = (side * torch.cat([stretch, 1 / stretch], 1)).clamp(max=1)
        offset = _uniform(images, -1, 1, 2) * (1 - sides + 2 * self.shift)
        if mirror:
            sides[:, :1] *= torch.where(_uniform(images, 0, 1, 1) < 0.5, -1, 1)
        linear = torch.diag_embed(sides) + self.affine * images.new_empty(count, 2, 2).normal_()
        if self.slant or self.zoom:
            linear[:, 0, 1] += _uniform(images, -self.slant, self.slant)
            linear *= _uniform(images, -self.zoom, self.zoom, 1, 1).exp()
        if rotate:
            angle = _uniform(images, 0, 4).floor() * (math.pi / 2)
            linear = linear @ torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(
                -1, 2, 2
            )

        # Broadcasting the grid from its two axes is several times faster than affine_grid on a CPU.
        across, down = ((torch.arange(n, device=images.device) * 2 + 1) / n - 1 for n in (width, height))
        rows = linear[:, :, 1, None] * down + offset[:, :, None]
        grid = linear[:, :, 0, None, None] * across + rows[..., None]  # [N, 2, H, W]
        if self.warp:
            knots = images.new_empty(count, 2, 4, 4).normal_(std=2 * self.warp)
            grid += F.interpolate(knots, (height, width), mode="bilinear", align_corners=True)
        return F.grid_sample(images, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=False)

    def _blur(self, images: Tensor) -> Tensor:
        channels, reach = images.shape[1], math.ceil(3 * self.blur)
        offsets = torch.arange(-reach, reach + 1, device=images.device)
        taps = offsets.square().div(-2 * self.blur**2).softmax(0)
        kernel = torch.outer(taps, taps).expand(channels, 1, -1, -1)
        return F.conv2d(F.pad(images, (reach,) * 4, mode="replicate"), kernel, groups=channels)

    def _recolour(self, images: Tensor) -> Tensor:
        factors = _uniform(images, 1 - self.colour, 1 + self.colour, 3, 1, 1)
        brightness, contrast, saturation = factors.split(1, 1)
        grey = images.mean(1, keepdim=True)
        images = grey.lerp(images, saturation * (_uniform(images, 0, 1, 1, 1, 1) >= self.grey))
        level = grey.mean((2, 3), keepdim=True)
        return images.mul_(brightness * contrast).add_(brightness * (1 - contrast) * level).clamp_(0, 1)

    def _retexture(self, images: Tensor) -> Tensor:
        count, channels, height, width = images.shape
        kernels = images.new_empty(count * channels, channels, 3, 3).normal_(std=(9 * channels) ** -0.5)
        centred = (images - 0.5).reshape(1, -1, height, width)
        filtered = F.conv2d(centred, kernels, padding=1, groups=count).reshape(images.shape) + 0.5
        weight = _uniform(images, 0, 1, 1, 1, 1) * (_uniform(images, 0, 1, 1, 1, 1) < self.texture)
        return images.lerp(filtered.to(images.dtype), weight).clamp_(0, 1)

    def _erase(self, images: Tensor) -> Tensor:
        reach = _uniform(images, 0, self.erase / 2, 1)
        rows, columns = (
            (torch.linspace(0, 1, n, device=images.device) - _uniform(images, 0, 1, 1)).abs() < reach
            for n in images.shape[2:]
        )
        return torch.where(rows[:, None, :, None] & columns[:, None, None, :], 0.5, images)


def _uniform(batch: Tensor, low: float, high: float, *shape: int) -> Tensor:
    """Random numbers [N, *shape], one set for each item of the batch."""
    return batch.new_empty(len(batch), *shape).uniform_(low, high)


def _dropout(share: float, features: Tensor, **_: bool) -> Tensor:
    """F.dropout takes several times as long on a CPU."""
    return features * (torch.rand_like(features) >= share) / (1 - share)


_PAPER = Augmentation(affine=0.1, shift=0.05, blur=0.1)
_CROPS = Augmentation(least_area=0.5)

# name -> the weak and the strong view
VIEWS: dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    "none": (Augmentation(), Augmentation()),
    "paper": (_PAPER, _PAPER),
    "crops": (_CROPS, _CROPS),
    "strokes": (
        Augmentation(affine=0.05, shift=0.03),
        Augmentation(affine=0.1, slant=0.4, zoom=0.25, shift=0.08, warp=0.03, colour=0.3, erase=0.3),
    ),
    "photos": (
        Augmentation(least_area=0.7),
        Augmentation(least_area=0.4, affine=0.1, colour=0.4, grey=0.3, texture=0.5, erase=0.4),
    ),
    "specimens": (
        Augmentation(least_area=0.7),
        Augmentation(least_area=0.5, zoom=0.4, affine=0.05, colour=0.3),
    ),
    "features": (partial(_dropout, 0.3), partial(_dropout, 0.5)),
}


def restyled(images: Tensor, styles: Tensor) -> Tensor:
    """Each of `images` [N, C, H, W], from 0 to 1, goes a random part of the way to one of `styles`.

    Fourier amplitudes are mixed (Xu et al., CVPR 2021). They hold the look, and the phases the shapes.
    """
    count, device = len(images), images.device
    own, others = torch.fft.rfft2(images), torch.fft.rfft2(styles).abs()
    others = others[torch.randint(len(styles), (count,), device=device)]
    share, luck = torch.rand(2, count, 1, 1, 1, device=device)
    amplitudes = own.abs().lerp(others, share * (luck < CHANCE))
    return torch.fft.irfft2(torch.polar(amplitudes, own.angle()), images.shape[2:]).clamp_(0, 1)


class Views:
    """The weak and the strong view that a run's settings ask for."""

    def __init__(self, settings: groups.Augmentation, may_mirror: bool) -> None:
        options = {"mirror": settings.mirror and may_mirror, "recolour": settings.recolour}
        options["rotate"] = settings.rotate
        self.weak, self.strong = (partial(view, **options) for view in VIEWS[settings.augmentation])
        self._restyles = settings.restyle and settings.recolour

    def of_sources(self, sources: list[Tensor], targets: list[Tensor]) -> list[Tensor]:
        """Half of each is augmented like each target view, so that the domains' statistics compare."""
        if self._restyles and targets:
            sources = [restyled(images, torch.cat(targets)) for images in sources]
        halves = (each.chunk(2) for each in sources)
        return [torch.cat([self.weak(first), self.strong(second)]) for first, second in halves]


def joined(views: list[Tensor]) -> Tensor:
    """One batch, in the layout in which convolutions are quickest."""
    batch = torch.cat(views)
    return batch.contiguous(memory_format=torch.channels_last) if batch.ndim == 4 else batch


def probe_rows(labels: np.ndarray) -> np.ndarray:
    """The rows to give `find_invariances`: as many of each class as can be."""
    rows = np.random.default_rng(0).permutation(len(labels))
    turns = np.empty(len(rows), int)
    for label in np.unique(labels):
        own = labels[rows] == label
        turns[own] = np.arange(own.sum())
    return rows[turns.argsort(kind="stable")[:IMAGES_PROBED]]


@torch.no_grad()
def find_invariances(encode: Callable[[Tensor], Tensor], pixels: Tensor, labels: Tensor) -> dict[str, bool]:
    """Which changes leave the class as it is. `encode` turns uint8 [N, H, W, C] into features [N, D].

    A linear probe is fitted and scored on images of which half are changed. Since it learns from those too,
    it loses accuracy only where the change hides the class, and not where it merely moves the features.
    """
    plain = encode(pixels)
    right = _held_out_right(plain, labels)

    def is_harmless(changed: Tensor) -> bool:
        if torch.equal(changed, pixels):
            return True
        return not _is_harm(right - _right_when_mixed(plain, encode(changed), labels), labels)

    grey = pixels.float().mean(3, keepdim=True).round().to(pixels.dtype).expand_as(pixels).contiguous()
    found = {"mirror": is_harmless(pixels.flip(2)), "recolour": is_harmless(grey)}
    # Where one class is another one turned, no probe can tell turned images, and yet turning hides the class.
    has_no_up = _has_no_up(encode, pixels[:IMAGES_TURNED], plain[:IMAGES_TURNED])
    return found | {"rotate": has_no_up and is_harmless(pixels.rot90(1, (1, 2)).contiguous())}


def _has_no_up(encode: Callable[[Tensor], Tensor], pixels: Tensor, plain: Tensor) -> bool:
    """Whether a probe fails to tell turned images from others. Turning upright things only wastes steps."""
    if pixels.shape[1] != pixels.shape[2] or len(pixels) < 2:
        return False
    moves = encode(pixels.rot90(1, (1, 2)).contiguous()) - plain
    is_turned = torch.arange(len(moves), device=moves.device) % 2
    # Each pair comes in one order, so that no image is scored beside its own turned copy.
    return bool(_held_out_right(moves * (2 * is_turned - 1)[:, None], is_turned).mean() < MOST_TOLD_APART)


def _right_when_mixed(plain: Tensor, changed: Tensor, labels: Tensor) -> Tensor:
    """The mean of two probes, each with the other half of every class changed."""
    odd = (labels.argsort(stable=True).argsort() % 2 == 1)[:, None]
    first, second = (_held_out_right(changed.where(half, plain), labels) for half in (odd, ~odd))
    return (first + second) / 2


def _held_out_right(features: Tensor, labels: Tensor) -> Tensor:
    """1 for each image that a ridge classifier of all the others gets right, in closed form (Allen, 1974)."""
    rows, wanted = F.normalize((features - features.mean(0)).double()), F.one_hot(labels).double()
    inverse = torch.linalg.inv(rows @ rows.T + 1 + RIDGE * torch.eye(len(rows), device=rows.device))
    held_out = wanted - inverse @ wanted / inverse.diagonal()[:, None]
    return (held_out.argmax(1) == labels).float()


def _is_harm(losses: Tensor, labels: Tensor) -> bool:
    """Each class is judged too, since left and right may tell only two of many apart."""

    def exceeds(own: Tensor, most: float) -> bool:
        return bool(own.mean() > most and own.sum() > SURE * (own.abs().sum() / 2).sqrt())

    classes = (losses[labels == label] for label in labels.unique())
    return exceeds(losses, MOST_LOSS) or any(exceeds(own, MOST_LOSS_OF_A_CLASS) for own in classes)
