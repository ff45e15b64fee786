"""The whole model, from pixels to logits, and the record from which it is built."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, Self

import torch
from pydantic import BaseModel
from torch import Tensor, nn

from adapt.config import Settings
from adapt.errors import InputError
from adapt.images import FIRST_RELEASE, DeepRule, PixelSpec, sides, size_text
from adapt.nn.backbones import Backbone
from adapt.nn.convert import convert, evaluating
from adapt.nn.small import dense
from adapt.nn.whitening import DomainWhitening, has_float64, split_batch
from adapt.tasks.multi_label import MultiLabel, Task
from adapt.tasks.single_label import SingleLabel

Layers = OrderedDict[str, nn.Module]


class ModelConfig(BaseModel):
    """Everything about a model but its weights. Domains are numbered with the sources first."""

    backbone: Backbone
    classes: list[str]
    sources: list[str]
    targets: list[str]
    frozen: bool = False
    group_size: int = 4
    whitened_layers: int | None = None
    bottleneck: int = 0
    normalise_logits: bool = False
    deep_rules: list[DeepRule] | None = None  # for each domain; the first release recorded none
    multi_label: bool = False
    shares: list[float] | None = None  # with several labels, of the source's images that have each class

    @property
    def task(self) -> Task:
        return MultiLabel(self.shares) if self.multi_label else SingleLabel()

    @property
    def spec(self) -> PixelSpec:
        """How the images of the first target become pixels."""
        return self.spec_of(len(self.sources))

    def spec_of(self, domain: int) -> PixelSpec:
        rule = self.deep_rules[domain] if self.deep_rules else FIRST_RELEASE
        return PixelSpec(self.backbone.image_size, self.backbone.channels, rule, self.backbone.resize)

    @property
    def domains(self) -> int:
        return len(self.sources) + len(self.targets)

    def only(self, domain: int) -> list[int]:
        """The shares of a batch that belongs to one domain."""
        return [int(number == domain % self.domains) for number in range(self.domains)]

    def target_domain(self, name: str | None = None) -> int:
        """The number of the named target, or of the only one."""
        if name is None and len(self.targets) == 1:
            return len(self.sources)
        if name not in self.targets:
            problem = "this run has several targets" if name is None else f"this run has no target '{name}'"
            raise InputError(f"{problem}; choose with --target from: {', '.join(self.targets)}")
        return len(self.sources) + self.targets.index(name)


class Outputs(NamedTuple):
    features: Tensor  # [N, D]
    logits: Tensor  # [N, classes]

    @property
    def likeliest(self) -> Tensor:
        """[N]: a class by which to group the images. What the model answers is its task's to decide."""
        return self.logits.argmax(1)


class Network(nn.Module):
    """The part that trains. It takes images from 0 to 1, or the features of a frozen encoder."""

    def __init__(self, body: nn.Sequential, head: nn.Sequential) -> None:
        super().__init__()
        self.body, self.head = body, head

    def forward(self, inputs: Tensor) -> Outputs:
        features = self.body(inputs)
        return Outputs(features.float(), self.head(features).float())


class Classifier(nn.Module):
    """Pixels, uint8 [N, H, W, C], through the frozen `encoder`, which may be empty, then through `network`.

    Each kind of network is a subclass, in `networks`.
    """

    recipe: ClassVar[str]
    sample_size: ClassVar[int]  # how many images a pass can afford
    usual_images: ClassVar[int] = 100_000  # how many of a folder training has use for
    cpu_steps: ClassVar[tuple[int, int]]  # the least and the most by default
    gpu_steps: ClassVar[tuple[int, int]]
    remark: ClassVar[str] = ""  # after the backbone's name, when a run begins
    advice: ClassVar[str]  # for when it falls short
    unused_settings: ClassVar[tuple[str, ...]]
    augmentations: ClassVar[tuple[str, ...]] = ("none", "paper", "crops", "strokes", "photos", "specimens")
    prototypes: ClassVar[int] = 512  # of the novelty score, which must cost little beside the network
    caches_features: ClassVar[bool] = False  # then its batches hold features, not pixels
    has_adapters: ClassVar[bool] = False  # its encoder is frozen for a head, and trains in between
    is_black_box: ClassVar[bool] = False  # a foreign ONNX file, which can only answer
    hides_domain_gap: ClassVar[bool] = False  # its own features mingle any two domains
    folds: ClassVar[int] = 0  # of cross-fitting. With none, labels that measure are kept from training

    has_learnt = False  # it starts from an earlier run's weights

    def __init__(self, config: ModelConfig, backbone: nn.Module | None = None) -> None:
        super().__init__()
        self.config, self.task = config, config.task
        backbone = config.backbone.build() if backbone is None else backbone
        width = _feature_width(backbone, config.spec)
        layers = Layers(normalise=Normalise(config.backbone), backbone=backbone)
        encoder, body, neck = self._divide(layers, width)
        if config.bottleneck:
            neck, width = [*neck, *dense(width, config.bottleneck)], config.bottleneck
        head = nn.Sequential(nn.Linear(width, len(config.classes)))
        if config.normalise_logits:
            head.append(nn.BatchNorm1d(len(config.classes)))
        self.task.prepare_head(head[-1].get_parameter("bias"))

        self.encoder = nn.Sequential(encoder).requires_grad_(False).eval()
        self.network = Network(nn.Sequential(Layers(body, neck=nn.Sequential(*neck))), head)
        whitened = config.whitened_layers
        whitened = self._usual_whitened_layers(backbone) if whitened is None else whitened
        size, domains = config.group_size, config.domains
        convert(self.network, None, group_size=size, whitened_layers=whitened, domains=domains)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, pixels: Tensor) -> Outputs:
        return self.network(self.encoder(as_inputs(pixels)))

    @classmethod
    @torch.no_grad()
    def succeeding(cls, earlier: "Classifier", config: ModelConfig) -> Self:
        """A model that goes on from an earlier one's weights, maybe with more classes or other domains."""
        model, learnt = cls(config), earlier.state_dict()
        for name, tensor in model.state_dict().items():
            shared = tuple(slice(min(pair)) for pair in zip(tensor.shape, learnt[name].shape, strict=True))
            tensor[shared] = learnt[name][shared]
        model.has_learnt = True
        return model

    @classmethod
    def usual_steps(cls, device: torch.device) -> tuple[int, int]:
        return cls.cpu_steps if device.type == "cpu" else cls.gpu_steps

    @property
    def trains_on_pixels(self) -> bool:
        return self.has_adapters or not self.caches_features

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    @property
    def algebra_device(self) -> torch.device:
        """For the pseudo-labels and the checks, whose factorisations need float64."""
        return self.device if has_float64(self.device) else torch.device("cpu")

    def fork(self) -> Self:
        """A copy to train, which shares the frozen encoder."""
        return copy.deepcopy(self, {id(self.encoder): self.encoder})

    @torch.no_grad()
    def outputs(self, batches: Iterable[Tensor], domain: int) -> Outputs:
        """Of batches as `network` takes them, under one domain's frozen statistics. They come to the CPU."""
        with evaluating(self.network), split_batch(self.network, self.config.only(domain)):
            parts = [self.network(as_inputs(sent(x, self.device))) for x in batches]
        return Outputs(*(torch.cat(each).cpu() for each in zip(*parts, strict=True)))

    def with_adapters(self, settings: Settings) -> "Classifier":
        """A model that trains this one's backbone, starting from its head. Only if it `has_adapters`."""
        raise NotImplementedError

    def merged(self) -> "Classifier":
        """What such a model leaves, once it has trained."""
        raise NotImplementedError

    def initialise(self, images: Tensor, anchored: bool) -> None:
        """Prepare pretrained layers for statistics per domain, from a batch of one domain."""

    def prepare_source_free(self) -> None:
        """With no source to hold it in place, the classifier stays as it is (SHOT: Liang et al., 2020)."""
        self.network.head.requires_grad_(False)

    def for_neighbours(self, features: Tensor) -> Tensor:
        """The features on the scale at which their angles mean most."""
        return features

    def pretrained_features(self) -> Callable[[Tensor], Tensor] | None:
        """A function from images to what the network sees in them now, which training will not change."""
        return None

    def leading_whitening(self) -> DomainWhitening | None:
        """A layer that no convolution comes before, and that an export folds into what follows it."""
        return None

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        """The layers of the encoder, those that train, and the first ones of the neck."""
        return Layers(), layers, []

    def _usual_whitened_layers(self, backbone: nn.Module) -> int | None:
        return None


class Normalise(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(backbone.mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(backbone.std).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std


def pinned(values: Tensor, device: torch.device) -> Tensor:
    """In memory from which this device can copy by itself. Any thread may call this."""
    if device.type != "cuda" or not values.is_cpu:
        return values
    with torch.cuda.device(device):
        return values.pin_memory()


def sent(values: Tensor, device: torch.device) -> Tensor:
    """To the device, without waiting for the work that it still has to do."""
    return pinned(values, device).to(device, non_blocking=device.type == "cuda")


def as_inputs(rows: Tensor) -> Tensor:
    """Pixels, uint8 [N, H, W, C], become images [N, C, H, W] from 0 to 1. Features pass as they are."""
    # The cast comes first, since TensorRT takes uint8 into nothing else.
    return rows.float().permute(0, 3, 1, 2) / 255 if rows.dtype == torch.uint8 else rows


@torch.no_grad()
def _feature_width(backbone: nn.Module, spec: PixelSpec) -> int:
    try:
        width = backbone.eval()(torch.zeros(1, spec.channels, *sides(spec.size))).shape[1]
    except (RuntimeError, ValueError, AssertionError) as error:
        raise InputError(
            f"this backbone cannot take images of {size_text(spec.size)} pixels "
            f"({str(error).splitlines()[0]}); change --image-size or leave it out"
        ) from error
    backbone.train()
    return width
