"""Many good and bad requests at once, then an overload: is every answer right, and is memory flat?"""

import io
import json
import random
import resource
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from adapt.images import decode
from adapt.images.datasets import scan_images
from benchmarks.serving.load import Answer, classify_request, form_request, send_all
from benchmarks.serving.servers import Server, our_server
from serve.classifier import Classifier
from serve.settings import Settings

CLIENTS = 64
STAGES = 5
OVERLOAD = 10
TOLERANCE = 1e-4


class Truth(NamedTuple):
    label: str
    confidence: float


class Expected(NamedTuple):
    status: int
    items: list[Truth | None]  # None stands for an error


def soak(model: Path, images: Path, requests: int) -> None:
    good, bad = _cases(model, images)
    cases = good | bad
    seeded = random.Random(0)
    plan = [seeded.choice(list(good if seeded.random() < 0.6 else bad)) for _ in range(requests)]
    settings = Settings()
    burst = OVERLOAD * settings.max_queue * settings.workers
    _allow_open_files(burst + 256)

    with our_server(model) as server:
        answers, memory = [], []
        for stage in range(STAGES):
            answers += send_all(server.port, iter(plan[stage::STAGES]), CLIENTS)
            memory.append(server.resident_megabytes())
        singles = [request for request, expected in good.items() if len(expected.items) == 1]
        flood = _at_once(server, seeded.choices(singles, k=burst))
        after = _at_once(server, seeded.choices(singles, k=CLIENTS))

    served = [answer for answer in flood if answer.status != 503]
    wrong = sum(not _is_right(answer, cases[answer.request]) for answer in (*answers, *served, *after))
    print("| Measure | Result |\n| --- | --- |")
    print(f"| {len(answers):,} good and bad requests from {CLIENTS} clients | {_statuses(answers)} |")
    print(f"| Resident MB after each fifth of them | {', '.join(f'{size:.0f}' for size in memory)} |")
    print(f"| {burst:,} requests at once, {OVERLOAD} times the queue | {_statuses(flood)} |")
    print(f"| {CLIENTS} requests straight after | {_statuses(after)} |")
    print(f"| Answers other than the one expected for their own image | {wrong} |")
    if wrong or len(served) == len(flood):
        raise SystemExit(1)


def _cases(model: Path, images: Path) -> tuple[dict[bytes, Expected], dict[bytes, Expected]]:
    """Requests that must succeed and requests that must be refused, each with its answer found offline."""
    classifier = Classifier(model, "cpu")
    photos = [Path(path).read_bytes() for path in scan_images(images)[:200]]
    outputs = classifier.run(np.stack([decode(photo, classifier.spec) for photo in photos]))
    truths = [Truth(classifier.card.classes[row.argmax()], row.max()) for row in outputs.probabilities]

    good = {
        classify_request(photo): Expected(200, [truth]) for photo, truth in zip(photos, truths, strict=True)
    }
    for index in range(0, len(photos) - 1, 10):
        batch = form_request("/classify_batch", "images", [photos[index], b"junk", photos[index + 1]])
        good[batch] = Expected(200, [truths[index], None, truths[index + 1]])

    bomb = io.BytesIO()
    Image.new("1", (10_000, 10_000)).save(bomb, "PNG")
    bad = {
        classify_request(b""): 422,
        classify_request(b"no image"): 422,
        classify_request(photos[0][: len(photos[0]) // 2]): 422,
        classify_request(bomb.getvalue()): 413,
        form_request("/classify_batch", "images", [b"x"] * 100): 413,
        form_request("/classify", "image", [b"photo.jpg"], as_files=False): 400,
        form_request("/classify", "picture", photos[:1]): 400,
        form_request("/nowhere", "image", photos[:1]): 404,
    }
    return good, {request: Expected(status, [None]) for request, status in bad.items()}


def _at_once(server: Server, requests: list[bytes]) -> list[Answer]:
    return send_all(server.port, iter(requests), clients=len(requests))


def _is_right(answer: Answer, expected: Expected) -> bool:
    if answer.status != expected.status:
        return False
    body = json.loads(answer.body)
    items = body if isinstance(body, list) else [body]
    return len(items) == len(expected.items) and all(map(_agrees, items, expected.items))


def _agrees(item: dict[str, Any], truth: Truth | None) -> bool:
    if truth is None:
        return "error" in item
    return item.get("label") == truth.label and abs(item["confidence"] - truth.confidence) < TOLERANCE


def _statuses(answers: list[Answer]) -> str:
    counts = Counter(answer.status for answer in answers)
    return ", ".join(f"{count:,} × {status}" for status, count in sorted(counts.items()))


def _allow_open_files(count: int) -> None:
    """The usual limit of 1,024 is below the overload's connections. The server inherits the new one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
