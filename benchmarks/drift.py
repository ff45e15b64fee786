"""What GET /drift says of a served run: its own target, a single class of it, and another domain."""

import argparse
import random
import tempfile
from pathlib import Path

import httpx
import numpy as np

from adapt.images import decode
from adapt.images.datasets import scan_images, scan_labelled
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx
from serve.classifier import Classifier
from serve.worker.drift import drift_score

WINDOWS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("target", type=Path, help="the run's target, one folder per class")
    parser.add_argument("other", type=Path, help="images of another domain")
    flags = parser.parse_args()
    target, chance = scan_labelled(flags.target), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        export_onnx(flags.run, model := Path(scratch, "model.onnx"))
        classifier = Classifier(model)
        rule = classifier.card.drift
        assert rule is not None
        with (
            our_server(model) as server,
            httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client,
        ):
            for name, paths in (("target", target.paths), ("other", scan_images(flags.other))):
                for path in random.Random(0).sample(paths, rule.window):
                    client.post("/classify", files={"image": Path(path).read_bytes()}).raise_for_status()
                print(f"{rule.window} images of the {name}: {client.get('/drift').json()}")

    signatures = classifier.run(np.stack([decode(path, classifier.spec) for path in target.paths])).signature
    assert signatures is not None
    scores = np.array([drift_score(chance.choice(signatures, rule.window)) for _ in range(WINDOWS)])
    print(f"Alarms in {WINDOWS} windows: {(scores > rule.threshold).sum()} (highest {scores.max():.3f})")
    for label, name in enumerate(target.classes):
        score = drift_score(chance.choice(signatures[np.equal(target.labels, label)], rule.window))
        print(f"Only the class {name}: {score:.3f}, against a threshold of {rule.threshold:.3f}")


if __name__ == "__main__":
    main()
