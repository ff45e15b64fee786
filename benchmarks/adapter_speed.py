"""What adapters cost: a step over a forward pass of its images and patches, and the exported file's time."""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from adapt.config import Settings
from adapt.config.recipes import QUICK_BACKBONE, QUICK_IMAGE_SIZE
from adapt.hardware import tuned_for_speed
from adapt.nn.adapters import PatchDropout
from adapt.nn.classifier import as_inputs
from adapt.nn.cpu import cpu_kernels
from adapt.pipeline.load import load
from adapt.pipeline.plan_training import plan_training
from adapt.training.sampler import batches
from adapt.training.state import State
from adapt.training.step import Learner
from export.verification import interleaved_seconds
from serve.classifier import Classifier

ROUNDS = 15


def step_over_forward(source: Path, target: Path) -> float:
    """The step has its augmentations and its optimizer. The pass has the same kernels, and no adapters."""
    with tempfile.TemporaryDirectory() as scratch, tuned_for_speed():
        network = {"backbone": QUICK_BACKBONE, "image_size": QUICK_IMAGE_SIZE, "freeze": False}
        given = Settings(source=source, target=target, out=scratch, device="cpu", precision="fp32", **network)
        plan = plan_training(given, False, False)
        data = load(plan).map(lambda each: replace(each, inputs=each.images.pixels))
        state = State(plan.model.with_adapters(plan.settings), data, plan.settings, plan.steps, plan.fabric)
        batch, backbone = next(batches(state, 0, 0)), plan.model.encoder.get_submodule("backbone")
        images = as_inputs(torch.cat([each.inputs for each in batch.sources + 2 * batch.targets]))
        kernels, dropout = cpu_kernels(backbone.parameters()), PatchDropout.of(backbone, images[:1])
        assert dropout

        @torch.no_grad()
        def forward() -> None:
            with kernels, dropout.keeping(plan.settings.kept_patches):
                backbone(images)

        step, bare = interleaved_seconds([partial(Learner(state).step, batch, 0), forward], ROUNDS)
    return step / bare


def file_over_frozen(tuned: Path, frozen: Path) -> float:
    files = [Classifier(each, "cpu", threads=1) for each in (tuned, frozen)]
    pixels = np.random.default_rng(0).integers(256, size=(1, *files[0].spec.shape), dtype=np.uint8)
    own, bare = interleaved_seconds([partial(each.run, pixels) for each in files], 10 * ROUNDS)
    return own / bare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    parser.add_argument("--files", type=Path, nargs=2, metavar=("WITH_ADAPTERS", "FROZEN"), help="ONNX files")
    flags = parser.parse_args()
    print(f"A step takes {step_over_forward(flags.source, flags.target):.2f} times a forward pass.")
    if flags.files:
        print(f"The file takes {file_over_frozen(*flags.files):.3f} times the frozen one's time.")


if __name__ == "__main__":
    main()
