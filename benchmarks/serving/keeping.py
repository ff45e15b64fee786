"""What `--keep` costs a server whose store is at its bound, taking turns with one without it."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from adapt.images.datasets import scan_images
from benchmarks.serving.load import classify_request, send_all
from benchmarks.serving.servers import Server, our_server
from benchmarks.serving.speed import CLIENTS, Tally
from serve.store import HIDDEN_IMAGES, kept_images

ROUNDS = 12


def keeping(model: Path, images: Path, seconds: float, bound: int) -> None:
    photos = [Path(path).read_bytes() for path in scan_images(images)[:200]]
    # Decoders ignore what follows a picture, and to the store each is then a new image.
    requests = (
        classify_request(photo + b"%d" % number) for number, photo in enumerate(itertools.cycle(photos))
    )
    with tempfile.TemporaryDirectory() as folder:
        keep = {"DWT_MEC_KEEP": folder, "DWT_MEC_KEEP_IMAGES": str(bound)}
        with our_server(model) as plain, our_server(model, None, **keep) as keeper:
            sides = [("Without --keep", plain, Tally()), ("With --keep", keeper, Tally())]
            send_all(plain.port, itertools.islice(requests, CLIENTS), CLIENTS)
            send_all(keeper.port, itertools.islice(requests, 2 * bound), CLIENTS)
            for number in range(ROUNDS):
                for _, server, tally in sides[:: -1 if number % 2 else 1]:
                    _load(server, requests, seconds, tally)
        kept, latest = kept_images(Path(folder)), list(Path(folder, HIDDEN_IMAGES).iterdir())
    print("| Server | Images/s | ÷ first row | CPU ms an image |\n| --- | ---: | ---: | ---: |")
    for name, _, tally in sides:
        ratio, cpu = tally.rate / sides[0][2].rate, 1e3 * tally.cpu_seconds / tally.images
        print(f"| {name} | {tally.rate:.1f} | {ratio:.2f} | {cpu:.2f} |")
    print(
        f"\nAfter {sides[1][2].images + 2 * bound:,} images, bound {bound}: {len(kept)} kept, of which "
        f"{sum(each.uniform for each in kept)} are the uniform sample, and {len(latest)} of the latest."
    )


def _load(server: Server, requests: Iterator[bytes], seconds: float, tally: Tally) -> None:
    start, cpu_start = time.perf_counter(), server.cpu_seconds()
    answers = send_all(
        server.port, itertools.takewhile(lambda _: time.perf_counter() < start + seconds, requests), CLIENTS
    )
    tally.seconds += time.perf_counter() - start
    time.sleep(0.25)  # the last writes count for this side
    tally.cpu_seconds += server.cpu_seconds() - cpu_start
    if failed := [answer for answer in answers if answer.status != 200]:
        raise RuntimeError(f"{len(failed)} requests failed, the first with {failed[0].body!r}")
    tally.images += len(answers)
