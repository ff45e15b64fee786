"""All that differs between the kinds of network, but for their recipes, which bear the same names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    name: str
    sample_size: int  # how many images a pass can afford
    budget_steps: dict[str, tuple[int, int]]  # the least and the most by default, for each type of device
    better_model: str  # advice for when this one falls short
    prototypes: int = 512  # of the novelty score, which must cost little beside the network
    fine_tunes: bool = False  # pretrained convolutions
    unused_settings: tuple[str, ...] = ()


SMALL = Kind(
    "small",
    sample_size=4096,
    budget_steps={"cpu": (800, 3000), "cuda": (4000, 20_000)},
    better_model="Train for more --steps, or try a pretrained backbone such as facebook/dinov2-small.",
    prototypes=64,
    unused_settings=("anchor", "pretrained_features", "weigh_explanations"),
)
CNN = Kind(
    "cnn",
    sample_size=512,
    budget_steps={"cpu": (300, 600), "cuda": (1500, 10_000)},
    better_model="Train for more --steps, raise --image-size, or try --backbone facebook/dinov2-small.",
    fine_tunes=True,
    unused_settings=("weigh_explanations",),
)
FROZEN = Kind(
    "frozen",
    sample_size=4096,
    budget_steps={"cpu": (300, 3000), "cuda": (300, 3000)},
    better_model="Try another --backbone, add a source nearer to the target, or fine-tune a CNN.",
    unused_settings=("anchor", "pretrained_features", "fixed_share", "learning_rate", "teacher"),
)
