"""A server's traffic, and a person who labels it."""

from adapt.app.label_queue import Change, LabelQueue
from adapt.files import sha256_of
from adapt.pipeline.next_round import NextRound
from adapt.runs.run import load_run
from tests.shift import write_domain

SWAPPED = {"across": "down", "down": "across", "block": "block"}


def traffic(folder, count, seed):
    """A field in which two classes have each other's names, so that the deployed model is mostly wrong."""
    write_domain(folder, count, seed, low=170, high=200, grain=0.17)
    return {path: SWAPPED[path.parent.name] for path in sorted(folder.glob("*/*"))}


def answer_at_random(run, store, truth, count):
    next_round = NextRound.of(load_run(run), store)
    queue, by_content = LabelQueue(next_round), {sha256_of(path)[:16]: label for path, label in truth.items()}
    for _ in range(count):
        state = queue.state()
        asked = state["random"][0]["id"]
        queue.record(
            [Change(id=asked, label=by_content[asked[:16]], was=state["answers"].get(asked), predicted="")]
        )
