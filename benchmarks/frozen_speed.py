"""Time frozen DINOv2-small on photo to art, twice, against a bare forward pass over the same images."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import torch
from transformers import AutoModel

from adapt.evaluate import evaluate
from adapt.images.datasets import scan_images
from adapt.images.datasets.cache import CACHE_VARIABLE
from benchmarks.tasks import Bench

BATCH, BATCHES = 16, 6


@torch.inference_mode()
def bare_seconds_per_image() -> float:
    """From a sample: every image takes the same time, and the whole pass would take minutes."""
    model, images = AutoModel.from_pretrained("facebook/dinov2-small"), torch.randn(BATCH, 3, 224, 224)
    model(images)
    began = time.monotonic()
    for _ in range(BATCHES):
        model(images)
    return (time.monotonic() - began) / (BATCH * BATCHES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_arguments(parser)
    bench = Bench(**vars(parser.parse_args()))
    folders = bench.labelled("photo"), bench.unlabelled("art")
    bare, runs = [bare_seconds_per_image()], []
    with tempfile.TemporaryDirectory(dir=bench.work) as scratch:
        os.environ[CACHE_VARIABLE] = scratch
        for seed in range(2):
            flags = [
                f"--source={folders[0]}",
                f"--target={folders[1]}",
                f"--out={scratch}/{seed}",
                f"--seed={seed}",
                "--backbone=facebook/dinov2-small",
            ]
            began = time.monotonic()
            subprocess.run([sys.executable, "-m", "adapt.train", *flags], check=True)
            runs.append(time.monotonic() - began)
            bare.append(bare_seconds_per_image())
            print(f"Seed {seed}: {evaluate(f'{scratch}/{seed}', bench.labelled('art'))['accuracy']:.2%}")
    whole_pass = min(bare) * sum(len(scan_images(folder)) for folder in folders)
    print(f"Bare pass: {whole_pass:.0f} s. First run: {runs[0]:.0f} s, {runs[0] / whole_pass:.2f} of that.")
    print(f"Second run: {runs[1]:.0f} s, {runs[1] / runs[0]:.2f} of the first.")


if __name__ == "__main__":
    main()
