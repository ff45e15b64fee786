"""Throughput and latency of our server, a bare loop and a usual service, taking turns in one run."""

import io
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from joblib import cpu_count as usable_cores
from PIL import Image

from adapt.images import decode
from adapt.images.datasets import scan_images
from benchmarks.serving.load import classify_request, send_all
from benchmarks.serving.servers import HOST, Server, our_server, running
from serve.classifier import Classifier

CLIENTS = 16
ROUNDS = 5
BARE_BATCH = 8
TWELVE_MEGAPIXELS = (4000, 3000)
OURS = f"dwt-mec, {CLIENTS} clients"
USUAL_SERVICE = ["bentoml", "serve", "benchmarks.serving.usual_service:Usual", "--host", HOST]


@dataclass
class Tally:
    images: int = 0
    seconds: float = 0
    cpu_seconds: float = 0
    latencies: list[float] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return self.images / self.seconds


def speed(model: Path, images: Path, seconds: float, bare: bool = False) -> None:
    photos = [Path(path).read_bytes() for path in scan_images(images)[:200]]
    photo_sets = {"As they are": photos}
    cores = usable_cores()
    with our_server(model, DWT_MEC_DEVICE="cpu") as ours, ExitStack() as others:
        contenders: dict[str, Callable[[list[bytes], float, Tally], None]] = {
            OURS: partial(_load, ours, CLIENTS),
            f"Bare loop, batches of {BARE_BATCH}": partial(_loop, Classifier(model, "cpu"), 1, BARE_BATCH),
            "Bare loop on each core": partial(_loop, Classifier(model, "cpu", threads=1), cores, 1),
        }
        if not bare:
            usual = others.enter_context(running(USUAL_SERVICE, {}))
            contenders[f"Usual service, {CLIENTS} clients"] = partial(_load, usual, CLIENTS)
            contenders["dwt-mec, 1 client"] = partial(_load, ours, 1)
            photo_sets["12 megapixels"] = [_enlarged(photo) for photo in photos[:8]]
        for measure in contenders.values():
            measure(photos, seconds / 4, Tally())  # to warm up
        for title, files in photo_sets.items():
            tallies: dict[str, Tally] = defaultdict(Tally)
            for _, (name, measure) in itertools.product(range(ROUNDS), contenders.items()):
                measure(files, seconds, tallies[name])
            _print_table(f"{title} (mean {np.mean([len(file) for file in files]) / 1e3:,.0f} kB)", tallies)


def _enlarged(photo: bytes) -> bytes:
    file = io.BytesIO()
    picture = Image.open(io.BytesIO(photo)).convert("RGB")
    picture.resize(TWELVE_MEGAPIXELS, Image.Resampling.BICUBIC).save(file, "JPEG", quality=92)
    return file.getvalue()


def _for_seconds(items: list[bytes], seconds: float) -> Iterator[bytes]:
    deadline = time.perf_counter() + seconds
    return itertools.takewhile(lambda _: time.perf_counter() < deadline, itertools.cycle(items))


def _load(server: Server, clients: int, files: list[bytes], seconds: float, tally: Tally) -> None:
    requests = [classify_request(file) for file in files]
    start, cpu_start = time.perf_counter(), server.cpu_seconds()
    answers = send_all(server.port, _for_seconds(requests, seconds), clients)
    tally.seconds += time.perf_counter() - start
    tally.cpu_seconds += server.cpu_seconds() - cpu_start
    if failed := [answer for answer in answers if answer.status != 200]:
        raise RuntimeError(f"{len(failed)} requests failed, the first with {failed[0].body!r}")
    tally.images += len(answers)
    tally.latencies += [answer.seconds for answer in answers]


def _loop(
    classifier: Classifier, loops: int, batch: int, files: list[bytes], seconds: float, tally: Tally
) -> None:
    def loop(_: int) -> int:
        count, source = 0, _for_seconds(files, seconds)
        while pixels := [decode(file, classifier.spec) for file in itertools.islice(source, batch)]:
            count += len(classifier.run(np.stack(pixels)).probabilities)
        return count

    start, cpu_start = time.perf_counter(), time.process_time()
    with ThreadPoolExecutor(loops) as threads:
        tally.images += sum(threads.map(loop, range(loops)))
    tally.seconds += time.perf_counter() - start
    tally.cpu_seconds += time.process_time() - cpu_start


def _print_table(title: str, tallies: dict[str, Tally]) -> None:
    print(f"| {title} | Images/s | First row ÷ this | Median ms | 99th percentile ms | CPU ms an image |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, tally in tallies.items():
        median, tail = (
            f"{1e3 * np.percentile(tally.latencies, rank):,.0f}" if tally.latencies else ""
            for rank in (50, 99)
        )
        ratio, cpu = tallies[OURS].rate / tally.rate, 1e3 * tally.cpu_seconds / tally.images
        print(f"| {name} | {tally.rate:.1f} | {ratio:.2f} | {median} | {tail} | {cpu:.1f} |")
    print(flush=True)
