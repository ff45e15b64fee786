"""Whether the exports of some runs give our probabilities in other runtimes.

Each runtime gets a virtual environment of its own, which is kept for the next time.
"""

import argparse
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from adapt.runs.run import load_run
from export.onnx import export_onnx
from serve.classifier import Classifier

IMAGES, MOST_DIFFERENCE = 8, 1e-4

# Each is run with the model, the pixels and the file for the probabilities.
ONNX_RUNTIME = """
import sys, numpy, onnxruntime
model, pixels, out = sys.argv[1:]
session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
numpy.save(out, session.run(["probabilities"], {"image": numpy.load(pixels)})[0])
"""
OPENCV = """
import sys, numpy, cv2
model, pixels, out = sys.argv[1:]
network = cv2.dnn.readNetFromONNX(model)
network.setInput(numpy.load(pixels))
numpy.save(out, network.forward("probabilities"))
"""
RUNTIMES = {
    "ONNX Runtime 1.17": (["onnxruntime==1.17.*", "numpy<2"], ONNX_RUNTIME),
    "ONNX Runtime 1.22": (["onnxruntime==1.22.*"], ONNX_RUNTIME),
    "ONNX Runtime 1.23": (["onnxruntime==1.23.*"], ONNX_RUNTIME),
    "OpenCV 4.12": (["opencv-python-headless==4.12.*"], OPENCV),
}


def install(runtime: str, environments: Path) -> Path:
    """The Python that has this runtime."""
    folder = environments / runtime.lower().replace(" ", "-")
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *RUNTIMES[runtime][0]], check=True)
    return python


def differences(run: Path, pythons: dict[str, Path]) -> Iterator[tuple[int, list[float | None]]]:
    """For the default opset and for 17, how far each runtime is from what we serve. None: it cannot run."""
    pixels, ours = load_run(run).target_sample()[:IMAGES], None
    with tempfile.TemporaryDirectory() as scratch:
        files = model, images, out = [Path(scratch, name) for name in ("m.onnx", "pixels.npy", "out.npy")]
        np.save(images, pixels)
        for opset in (None, 17):
            written, found = export_onnx(run, model, opset=opset)["opset"], list[float | None]()
            if ours is None:
                ours = Classifier(model, "cpu").run(pixels).probabilities
            for runtime, python in pythons.items():
                failed = subprocess.run([python, "-I", "-c", RUNTIMES[runtime][1], *files]).returncode
                found.append(None if failed else float(np.abs(np.load(out) - ours).max()))
            yield written, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environments", type=Path, help="a folder for the virtual environments")
    parser.add_argument("runs", type=Path, nargs="+", metavar="run", help="a run with one target")
    flags = parser.parse_args()
    pythons, agrees = {runtime: install(runtime, flags.environments) for runtime in RUNTIMES}, True
    print(f"| Run | Opset | {' | '.join(RUNTIMES)} |\n| --- | ---: {'| ---: ' * len(RUNTIMES)}|")
    for run in flags.runs:
        for opset, row in differences(run, pythons):
            cells = ["fails" if each is None else f"{each:.0e}" for each in row]
            print(f"| {run.name} | {opset} | {' | '.join(cells)} |", flush=True)
            agrees &= opset != 17 or all(each is not None and each <= MOST_DIFFERENCE for each in row)
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
