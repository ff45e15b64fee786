"""Replace the file of a busy `serve --watch` again and again, and check every answer."""

import itertools
import json
import re
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import onnx

from adapt.images.datasets import scan_images
from benchmarks.serving.load import classify_request, send_all
from benchmarks.serving.servers import Server, our_server, wait_for_log
from serve.classifier import Classifier, file_id

CLIENTS, WORKERS = 16, 2
CUT_OFF = 1  # the number of the swap whose file is


class Outcome(NamedTuple):
    requests: int
    failed: int
    misnamed: int  # answers whose label is not of the model that they name
    models: int  # that answered
    slowest_swap_seconds: float


def swaps(model: Path, images: Path, count: int) -> None:
    outcome = swap_under_load(model, [Path(path).read_bytes() for path in scan_images(images)[:50]], count)
    print(f"{count} swaps under {CLIENTS} clients and {WORKERS} workers: {outcome}")


def swap_under_load(model: Path, images: list[bytes], count: int) -> Outcome:
    """Each model has classes of its own. One file is cut off, and the last swap puts the first back."""
    card, graph = Classifier(model, "cpu").card.model_copy(update={"review": None}), onnx.load(model)
    classes: dict[str, list[str]] = {}

    def write(path: Path, number: int) -> None:
        names = [f"{name} {number}" for name in card.classes]
        onnx.helper.set_model_props(graph, card.model_copy(update={"classes": names}).to_metadata())
        content = graph.SerializeToString()
        draft = path.with_suffix(".draft") if number % 2 else path  # as `mv` does it, and as `cp` does
        draft.write_bytes(content[: len(content) // 2] if number == CUT_OFF else content)
        draft.replace(path)
        classes[file_id(path)] = names

    def swap(server: Server, path: Path, number: int) -> float:
        start, loaded = time.perf_counter(), server.log.read_text().count("Ready:")
        write(path, number)
        wait_for_log(server, *(("is refused", 1) if number == CUT_OFF else ("Ready:", loaded + WORKERS)))
        return time.perf_counter() - start

    done = threading.Event()
    requests = itertools.takewhile(
        lambda _: not done.is_set(), itertools.cycle(map(classify_request, images))
    )
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as load:
        write(path := Path(folder, "model.onnx"), 0)
        with our_server(path, DWT_MEC_WATCH="true", DWT_MEC_WORKERS=str(WORKERS)) as server:
            wait_for_log(server, "Ready:", WORKERS)
            sending = load.submit(send_all, server.port, requests, CLIENTS)
            try:
                seconds = [swap(server, path, number) for number in [*range(1, count), 0]]
            finally:
                done.set()
            answers = sending.result()
    named = [
        (re.findall(r"(?i)\nmodel-id: (\w+)", answer.head.decode())[0], json.loads(answer.body)["label"])
        for answer in answers
        if answer.status == 200
    ]
    misnamed = sum(label not in classes[model_id] for model_id, label in named)
    return Outcome(
        len(answers), len(answers) - len(named), misnamed, len(dict(named)), round(max(seconds), 1)
    )
