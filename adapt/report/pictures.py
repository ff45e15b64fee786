"""The report's charts and thumbnails, as data URIs. No name that a user chose is drawn: those stay text."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from adapt.report.html import data_uri

SOURCE_COLOUR, TARGET_COLOUR, OTHER_COLOUR = "#0072b2", "#d55e00", "#009e73"


def curves(metrics: Sequence[dict[str, Any]], chosen_step: int) -> str:
    figure = Figure((9, 3), layout="constrained")
    panels = {
        "Losses": ["source_loss", "target_loss"],
        "On held-out images": ["source_accuracy", "cluster_agreement", "target_confidence"],
    }
    for axes, (title, names) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, colour in zip(names, (SOURCE_COLOUR, TARGET_COLOUR, OTHER_COLOUR), strict=False):
            steps, values = ([line[key] for line in metrics if name in line] for key in ("step", name))
            axes.plot(
                steps, values, "o-" if len(steps) < 10 else "-", color=colour, label=name.replace("_", " ")
            )
        axes.axvline(chosen_step, color="grey", linestyle=":", label="chosen model")
        axes.set(title=title, xlabel="step")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize="small")
    return _png(figure)


def feature_maps(before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> str:
    """Source and target features on their two main axes."""
    figure = Figure((9, 3.6), layout="constrained")
    for axes, title, (source, target) in zip(
        figure.subplots(1, 2), ("Before", "After"), (before, after), strict=True
    ):
        both = torch.cat([source, target]).nan_to_num()
        both = F.normalize(both - both.mean(0))
        points = both @ torch.linalg.svd(both, full_matrices=False).Vh[:2].T
        for name, colour, marker, part in (
            ("source", SOURCE_COLOUR, "o", points[: len(source)]),
            ("target", TARGET_COLOUR, "^", points[len(source) :]),
        ):
            axes.scatter(
                part[:, 0], part[:, -1], 14, colour, marker=marker, alpha=0.6, linewidths=0, label=name
            )
        axes.set(title=title, xticks=[], yticks=[])
        axes.legend(fontsize="small")
    return _png(figure)


def accuracy_by_share_answered(confidence: np.ndarray, hits: np.ndarray) -> str:
    """The surest answers are given first."""
    figure, counts = Figure((4.5, 3), layout="constrained"), np.arange(1, len(hits) + 1)
    accuracy, axes = hits[np.argsort(-confidence, kind="stable")].cumsum() / counts, figure.subplots()
    first = len(hits) // 20  # before which one error is a cliff
    axes.plot(100 * counts[first:] / len(hits), 100 * accuracy[first:], color=TARGET_COLOUR)
    axes.set(xlabel="share of the images that is answered, %", ylabel="accuracy of those, %", xlim=(0, 100))
    axes.set_ylim(min(90, 100 * accuracy[first:].min() - 2), 101)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    return _png(figure)


def _png(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return data_uri("png", buffer)
