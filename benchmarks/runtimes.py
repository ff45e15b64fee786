"""Whether the exports of some runs give our probabilities in other runtimes.

Each runtime gets a virtual environment of its own, which is kept for the next time.
"""

import argparse
import subprocess
import sys
import tempfile
import venv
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


def differences(run: Path, opset: int | None, pythons: dict[str, Path]) -> list[float | None]:
    """For each runtime, the largest from what we serve by default; None if it cannot run the file."""
    pixels, found = load_run(run).target_sample()[:IMAGES], list[float | None]()
    with tempfile.TemporaryDirectory() as scratch:
        model, images, out = (Path(scratch, name) for name in ("model.onnx", "pixels.npy", "out.npy"))
        export_onnx(run, model)
        ours = Classifier(model, "cpu").run(pixels).probabilities
        if opset:
            export_onnx(run, model, opset=opset)
        np.save(images, pixels)
        for runtime, python in pythons.items():
            failed = subprocess.run([python, "-I", "-c", RUNTIMES[runtime][1], model, images, out]).returncode
            found.append(None if failed else float(np.abs(np.load(out) - ours).max()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environments", type=Path, help="a folder for the virtual environments")
    parser.add_argument("runs", type=Path, nargs="+", metavar="run", help="a run with one target")
    parser.add_argument("--opset", type=int, help="default: the export's own")
    flags = parser.parse_args()
    pythons = {runtime: install(runtime, flags.environments) for runtime in RUNTIMES}
    rows = [(run.name, differences(run, flags.opset, pythons)) for run in flags.runs]
    print(f"| Run | {' | '.join(RUNTIMES)} |\n| --- {'| ---: ' * len(RUNTIMES)}|")
    for name, row in rows:
        print(f"| {name} | {' | '.join('fails' if each is None else f'{each:.0e}' for each in row)} |")
    sys.exit(not all(each is not None and each <= MOST_DIFFERENCE for _, row in rows for each in row))


if __name__ == "__main__":
    main()
