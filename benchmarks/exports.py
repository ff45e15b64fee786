"""A run's ONNX files: fp32 against the plain backbone, and int8 against fp32, on labelled images."""

import argparse
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.evaluation.evidence import read_test_set
from adapt.nn.classifier import ModelConfig, Normalise, as_inputs
from adapt.runs.run import load_run
from export.folding import with_standard_pooling
from export.graph import to_graph
from export.onnx import export_onnx
from export.verification import interleaved_seconds
from serve.classifier import Classifier
from serve.model_card import PROBABILITIES, ModelCard


class Plain(nn.Module):
    """The same backbone with its own BatchNorm and one linear layer: no adaptation, no drift signature."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        head = nn.LazyLinear(len(config.classes))
        self.layers = nn.Sequential(Normalise(config.backbone), config.backbone.build(), head, nn.Softmax(1))
        for parameter in self.layers[1].parameters():
            nn.init.normal_(parameter, std=0.05)  # the exporter would drop or share constant ones
        with_standard_pooling(self)

    def forward(self, pixels: Tensor) -> tuple[Tensor]:
        return (self.layers(as_inputs(pixels)),)


def write_plain(config: ModelConfig, card: ModelCard, pixels: np.ndarray, path: Path) -> None:
    plain, example = Plain(config).eval(), torch.from_numpy(pixels[:2])
    plain(example)
    model = to_graph(plain, example, [PROBABILITIES])
    onnx.helper.set_model_props(
        model, card.model_copy(update={"drift": None, "novelty_threshold": None}).to_metadata()
    )
    onnx.save(model, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("labelled", type=Path, help="target images, one folder per class")
    flags = parser.parse_args()
    config = load_run(flags.run).record.config
    found = read_test_set(flags.labelled, config.classes, print, None)
    images = collect(
        flags.labelled, list(found.by_path), config.spec, RowCache(), found.numbers(config.classes)
    )
    pixels = images.pixels.take(range(len(images))).numpy()
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: Path(scratch, f"{name}.onnx") for name in ("plain", "fp32", "int8")}
        print(
            export_onnx(flags.run, paths["int8"], precision="int8"),
            export_onnx(flags.run, paths["fp32"]),
            sep="\n",
        )
        write_plain(config, Classifier(paths["fp32"]).card, pixels, paths["plain"])
        models = {name: Classifier(path, threads=1) for name, path in paths.items()}
        seconds = interleaved_seconds(
            [partial(model.run, pixels[:1]) for model in models.values()], rounds=200
        )
        print("| File | Accuracy | MB | ms for one image | Time over plain | Conv nodes | Norm nodes |")
        print("| --- | --- | --- | --- | --- | --- | --- |")
        for (name, path), own in zip(paths.items(), seconds, strict=True):
            predicted = None if name == "plain" else Classifier(path).run(pixels).probabilities.argmax(1)
            accuracy = "" if predicted is None else f"{(predicted == images.labels).mean():.2%}"
            nodes = Counter(node.op_type for node in onnx.load(path).graph.node)
            norms = sum(count for operator, count in nodes.items() if "Norm" in operator)
            size, speed = path.stat().st_size / 1e6, f"{1e3 * own:.2f} | {own / seconds[0]:.3f}"
            print(f"| {name} | {accuracy} | {size:.1f} | {speed} | {nodes['Conv']} | {norms} |")


if __name__ == "__main__":
    main()
