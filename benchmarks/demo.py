"""The whole job on real digits: write folders, train, export, serve, and score the answers over HTTP."""

import argparse
from pathlib import Path

import httpx

from adapt.config import Settings
from adapt.images.datasets import scan_labelled
from adapt.sample_data import write_sample_data
from adapt.train import train
from benchmarks.serving.servers import our_server
from benchmarks.sheets import answer, truth_of
from export.onnx import export_onnx

YOUR_TURN = """
For your own images, with one folder per class in SOURCE and any tree of images in TARGET:

  . .venv/bin/activate
  python -m adapt.train --source SOURCE --target TARGET --out runs/mine
  python -m export.onnx runs/mine --out model.onnx
  python -m serve model.onnx
"""


def accuracy_over_http(model: Path, labelled: Path) -> float:
    test, right = scan_labelled(labelled), 0
    with (
        our_server(model) as server,
        httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client,
    ):
        print(f"Sending {len(test.paths)} test images to {server.url}/classify")
        for path, label in zip(test.paths, test.labels, strict=True):
            answer = client.post("/classify", files={"image": Path(path).read_bytes()}).raise_for_status()
            right += answer.json()["label"] == test.classes[label]
    return right / len(test.paths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where the images, the runs and the model go")
    out = parser.parse_args().out.absolute()
    write_sample_data(out)
    folders = {"source": out / "source", "target": out / "target"}

    print("\n1. Adapt a network to the unlabelled target, and score it beside an unadapted one")
    first = Settings(**folders, out=out / "adapted", eval=out / "test", steps=800)
    summary = train(first, overwrite=True)
    unadapted, adapted = summary["eval_unadapted_accuracy"], summary["eval_accuracy"]
    print("\n2. Measure it by 50 labels, which the data set gives in place of a person")
    labels = answer(first.out / "check.csv", truth_of(out), out / "labels.csv")
    second = Settings(**folders, out=out / "measured", labels=labels, steps=800, score_unadapted=False)
    train(second, overwrite=True)
    print("\n3. Export and serve")
    export_onnx(out / "measured", out / "model.onnx")
    served = accuracy_over_http(out / "model.onnx", out / "test")

    print("\nAccuracy on held-out target images")
    for name, accuracy in (
        ("unadapted", unadapted),
        ("adapted", adapted),
        ("with 50 labels, over HTTP", served),
    ):
        print(f"  {name:27}{accuracy:.1%}")
    print(YOUR_TURN)


if __name__ == "__main__":
    main()
