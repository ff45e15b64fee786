"""A ResNet-18 as a plain script trains it, and SHOT (Liang et al., ICML 2020). Neither uses this project."""

import math
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision import transforms
from torchvision.datasets import ImageFolder

BACKBONE, SIZE = "resnet18.a1_in1k", 128
MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
SOURCE_STEPS, SOURCE_BATCH = 250, 32
SHOT_EPOCHS, SHOT_BATCH, SHOT_LABEL_WEIGHT = 15, 64, 0.3

_TENSOR = transforms.ToTensor(), transforms.Normalize(MEAN, STD)
PLAIN = transforms.Compose([transforms.Resize((SIZE, SIZE)), *_TENSOR])
AUGMENTED = transforms.Compose(
    [transforms.RandomResizedCrop(SIZE, (0.5, 1)), transforms.RandomHorizontalFlip(), *_TENSOR]
)


def train_on_source(labelled: Path) -> dict[str, Tensor]:
    torch.manual_seed(0)
    source = ImageFolder(labelled, AUGMENTED)
    model = _resnet(len(source.classes), pretrained=True)
    body = [each for name, each in model.named_parameters() if not name.startswith("fc.")]
    optimizer = torch.optim.AdamW([{"params": body}, {"params": model.fc.parameters()}], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [5e-4, 5e-3], SOURCE_STEPS)
    sampler = torch.utils.data.RandomSampler(source, num_samples=SOURCE_STEPS * SOURCE_BATCH)
    for images, labels in torch.utils.data.DataLoader(source, SOURCE_BATCH, sampler=sampler):
        _step(F.cross_entropy(_outputs(model, images)[1], labels, label_smoothing=0.1), optimizer, schedule)
    return model.state_dict()


def shot(weights: dict[str, Tensor], unlabelled: Path, rate: float) -> dict[str, Tensor]:
    """The head stays. The rest learns from entropy, diversity, and pseudo-labels by class centres."""
    torch.manual_seed(0)
    model, pictures = (
        _loaded(weights),
        [Image.open(path).convert("RGB") for path in sorted(unlabelled.iterdir())],
    )
    model.fc.requires_grad_(False)
    optimizer = torch.optim.SGD(model.parameters(), rate, momentum=0.9, weight_decay=1e-3, nesterov=True)
    batches = math.ceil(len(pictures) / SHOT_BATCH)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: (1 + 10 * step / (SHOT_EPOCHS * batches)) ** -0.75
    )
    plain = torch.stack([PLAIN(each) for each in pictures])
    for _ in range(SHOT_EPOCHS):
        pseudo_labels = _by_centres(model.eval(), plain)
        model.train()
        for rows in torch.randperm(len(pictures)).tensor_split(batches):
            _, logits = _outputs(model, torch.stack([AUGMENTED(pictures[row]) for row in rows]))
            soft = logits.softmax(1)
            information = _entropy(soft.mean(0)) - _entropy(soft).mean()
            loss = SHOT_LABEL_WEIGHT * F.cross_entropy(logits, pseudo_labels[rows]) - information
            _step(loss, optimizer, schedule)
    return model.state_dict()


def export(weights: dict[str, Tensor], path: Path) -> None:
    example = (torch.zeros(1, 3, SIZE, SIZE),)
    torch.onnx.export(
        _loaded(weights).eval().to(memory_format=torch.contiguous_format), example, path, verbose=False
    )


@torch.no_grad()
def accuracy(weights: dict[str, Tensor], labelled: Path) -> float:
    model, scored = _loaded(weights).eval(), ImageFolder(labelled, PLAIN)
    batches = torch.utils.data.DataLoader(scored, 32)
    return sum(int((model(images).argmax(1) == labels).sum()) for images, labels in batches) / len(scored)


@torch.no_grad()
def _by_centres(model: nn.Module, images: Tensor) -> Tensor:
    features, logits = map(torch.cat, zip(*(_outputs(model, each) for each in images.split(32)), strict=True))
    features, members = F.normalize(F.pad(features, (0, 1), value=1.0)), logits.softmax(1)
    for _ in range(2):
        labels = (features @ F.normalize(members.T @ features).T).argmax(1)
        members = F.one_hot(labels, logits.shape[1]).float()
    return labels


def _resnet(classes: int, pretrained: bool = False) -> Any:
    model = timm.create_model(BACKBONE, pretrained=pretrained, num_classes=classes)
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _loaded(weights: dict[str, Tensor]) -> Any:
    model = _resnet(len(weights["fc.bias"]))
    model.load_state_dict(weights)
    return model


def _outputs(model: Any, images: Tensor) -> tuple[Tensor, Tensor]:
    with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
        maps = model.forward_features(images.contiguous(memory_format=torch.channels_last))
    features = maps.float().mean((2, 3))
    return features, model.fc(features)


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * (probabilities + 1e-5).log()).sum(-1)


def _step(
    loss: Tensor, optimizer: torch.optim.Optimizer, schedule: torch.optim.lr_scheduler.LRScheduler
) -> None:
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    schedule.step()
