"""Every accuracy table, as data. The paper's figures are from Roy et al., CVPR 2019, tables 1 to 4."""

from dataclasses import dataclass, field
from typing import Any

from adapt.config.recipes import METHODS

QUICK = {"backbone": "resnet18.a1_in1k", "image_size": 128, "batch_size": 20, "steps": 300}
FROZEN = {"backbone": "facebook/dinov2-small", "image_size": 126}
PICTURES = ["photo-art", "photo-sketch", "sketch-photo", "amazon-webcam"]
DIGITS = ["mnist-usps", "usps-mnist"]
OFFICE_HOME = [f"{a}-{b}" for a in ("Ar", "Cl", "Pr", "Rw") for b in ("Ar", "Cl", "Pr", "Rw") if a != b]


@dataclass(frozen=True)
class Table:
    tasks: list[str]
    settings: dict[str, Any]
    rows: dict[str, dict[str, Any]]  # label -> further settings
    seeds: int = 1
    paper: dict[str, list[float]] = field(default_factory=dict)  # label -> a figure for each task


def methods(*names: str) -> dict[str, dict[str, Any]]:
    return {name: {} if name == "dwt-mec" else {"method": name} for name in names}


def of_the_paper(tasks: list[str], recipe: str, figures: dict[str, list[float]]) -> Table:
    return Table(tasks, {"recipe": recipe}, methods(*figures), paper=figures)


ADAPTED, BOTH = methods("dwt-mec"), methods("source-only", "dwt-mec")
AS_PEERS_TRAIN = {
    "augmentation": "crops",
    "mirror": True,
    "bottleneck": 256,
    "fixed_share": 0.0,
    "learning_rate": 5e-4,
    "label_smoothing": 0.0,
    "balance_classes": False,
}
CHEAP = QUICK | {"image_size": 80, "steps": 100}
CNN_PARTS: dict[str, dict[str, Any]] = {
    "the whole recipe": {},
    "not anchored": {"anchor": False},
    "no pretrained features": {"pretrained_features": False},
    "no neighbour prior": {"neighbour_weight": 0.0},
    "no diversity term": {"diversity_weight": 0.0},
    "no target loss": {"target_weight": 0.0, "diversity_weight": 0.0},
    "no ramp": {"ramp": 0.0},
    "crops for both views": {"augmentation": "crops"},
    "no whitening": {"group_size": 1},
    "no distribution alignment": {"distribution_alignment": 0.0},
    "no label smoothing": {"label_smoothing": 0.0},
    "no fixed layers": {"fixed_share": 0.0},
}
SHORT_PAPER_DIGITS = {"recipe": "paper-digits", "steps": 400}

TABLES = {
    "frozen": Table(PICTURES, FROZEN, BOTH, seeds=2),
    "frozen-skewed": Table([f"{task}:skewed" for task in PICTURES], FROZEN, BOTH, seeds=2),
    "frozen-halves": Table(
        [f"{name}:even-{name}:odd" for name in ("photo", "art", "sketch")], FROZEN, BOTH, seeds=2
    ),
    "frozen-sources": Table(["photo-sketch", "photo+art-sketch"], FROZEN, ADAPTED, seeds=2),
    "cnn": Table(PICTURES, QUICK, ADAPTED, seeds=2),
    "cnn-parts": Table(["sketch-photo"], CHEAP, CNN_PARTS),
    "cnn-sources": Table(["photo-sketch", "photo+art-sketch"], QUICK, ADAPTED),
    "cnn-baselines": Table(PICTURES, QUICK | AS_PEERS_TRAIN, methods("source-only", "adabn", "mcc")),
    "cnn-skewed": Table(["photo-art:skewed", "art:even-art:odd"], QUICK, BOTH),
    "resnet50": Table(["photo-art"], QUICK | {"backbone": "resnet50.a1_in1k"}, ADAPTED),
    "digits": Table(DIGITS, {"steps": 800}, ADAPTED),
    "digits-long": Table(DIGITS, {"steps": 4000}, ADAPTED, seeds=2),
    "digits-skewed": Table(["usps-mnist:skewed", "usps:even-usps:odd"], {"steps": 800}, BOTH, seeds=2),
    "methods": Table(["usps-mnist"], SHORT_PAPER_DIGITS, methods(*METHODS)),
    "group-size": Table(
        ["usps-mnist"],
        SHORT_PAPER_DIGITS | {"method": "dwt"},
        {
            f"g = {size}, {layers} whitened": {"group_size": size, "whitened_layers": layers}
            for layers in (1, 2)
            for size in (1, 2, 4, 8)
            if size > 1 or layers == 1
        },
    ),
    "paper-digits": of_the_paper(
        DIGITS,
        "paper-digits",
        {
            "source-only": [78.9, 57.1],
            "dwt": [99.09, 98.79],
            "dwt-mec": [99.01, 99.02],
            "dwt-mec-mt": [99.30, 99.15],
            "consistency-threshold": [99.29, 99.26],
            "consistency": [98.71, 97.63],
        },
    ),
    "paper-svhn": of_the_paper(
        ["svhn-mnist", "mnist-svhn"],
        "paper-svhn",
        {
            "source-only": [60.1, 20.23],
            "dwt": [97.75, 28.92],
            "dwt-mec": [97.80, 30.20],
            "dwt-mec-mt": [99.14, 31.58],
        },
    ),
    "paper-cifar-stl": of_the_paper(
        ["cifar-stl", "stl-cifar"],
        "paper-cifar-stl",
        {
            "source-only": [60.35, 51.88],
            "dwt": [79.75, 71.18],
            "dwt-mec": [80.39, 72.52],
            "dwt-mec-mt": [81.83, 71.31],
        },
    ),
    "paper-office-home": of_the_paper(
        OFFICE_HOME,
        "paper-office-home",
        {
            "source-only": [34.9, 50.0, 58.0, 37.4, 41.9, 46.2, 38.5, 31.2, 60.4, 53.9, 41.2, 59.9],
            "dwt-mec": [50.3, 72.1, 77.0, 59.6, 69.3, 70.2, 58.3, 48.1, 77.3, 69.3, 53.6, 82.0],
        },
    ),
}
