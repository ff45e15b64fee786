"""Near copies, such as the frames of one video, or a picture that was saved again. No torch is imported.

No fixed distance tells them from look-alikes. They are much nearer to each other than to anything else, and
nearer than two images of one class are. Distances are 1 − cosine.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from PIL import Image
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from adapt.images.datasets.label_sets import strata

WIDEST = 0.6  # of the spread within a class
USUAL_SPREAD, THUMBNAILS_SPREAD = 0.5, 0.25  # where no source says what it is
LEAST_GAP = 1.5  # the distance to the nearest other group, over the group's own width
LONGEST_BURST = 10
MOST_AT_ONCE = 4096  # images whose every pair is compared
LEAST_FEATURES = 16  # among fewer, strangers are near by chance
THUMBNAIL_SIDE = 16
SKETCH_BYTES, TONE_BYTES = 36, 4
MOST_BITS_CHANGED, MOST_TONE_CHANGED = 14, 3  # saving a JPEG again changes less


def thumbnails(pixels: Iterable[np.ndarray]) -> np.ndarray:
    """From images [H, W, C] to uint8 [N, side, side, 3]."""
    pictures = (Image.fromarray(each if each.shape[2] > 1 else each[..., 0]) for each in pixels)
    small = [each.resize((THUMBNAIL_SIDE,) * 2, Image.Resampling.BOX).convert("RGB") for each in pictures]
    return np.array(small, np.uint8).reshape(-1, THUMBNAIL_SIDE, THUMBNAIL_SIDE, 3)


def directions(features: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
    """At unit length, once they are standardised by themselves or by other features."""
    by = features if by is None else by
    deviation = by.std(0)
    return _unit((features - by.mean(0)) / (deviation + 1e-3 * deviation.mean() + 1e-12))


def class_spread(features: np.ndarray, labels: np.ndarray) -> float:
    """The mean distance between two images of one class."""
    kinds = strata(labels)
    own, pairs = directions(features), (kinds[:, None] == kinds) & ~np.eye(len(labels), dtype=bool)
    return float((1 - own @ own.T)[pairs].mean()) if pairs.any() else 0.0


def near_copies(unit: np.ndarray, spread: float) -> np.ndarray:
    """For each direction, the position of one that stands for its group. By average linkage."""
    groups, lengths = np.arange(len(unit)), np.square(unit).sum(1)
    distances = squareform(((lengths[:, None] + lengths) / 2 - unit @ unit.T).clip(0), checks=False)
    waiting = [(to_tree(linkage(distances, "average")), np.inf)] if len(unit) > 1 else []
    while waiting:
        cluster, gap = waiting.pop()
        if cluster.dist <= WIDEST * spread and gap > LEAST_GAP * cluster.dist:
            members = cluster.pre_order()
            groups[members] = members[0]
        elif not cluster.is_leaf():
            waiting += [(cluster.left, cluster.dist), (cluster.right, cluster.dist)]
    return groups


def scenes_of(small: np.ndarray, features: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each thumbnail, which it shares with its near copies by look or by any model's features.

    A scene's frames lie together in a folder, so a long list is searched in parts.
    """
    pixels = small.reshape(len(small), -1).astype(np.float32)
    views = [(_unit(pixels - pixels.mean(1, keepdims=True)), THUMBNAILS_SPREAD)]
    views += [(directions(each), USUAL_SPREAD) for each in features if each.shape[1] >= LEAST_FEATURES]
    rows = np.arange(len(small))
    parts = np.array_split(rows, 1 + len(rows) // MOST_AT_ONCE)
    links = np.concatenate(
        [part[near_copies(unit[part], spread)] for unit, spread in views for part in parts]
    )
    graph = coo_array((np.ones(len(links)), (np.tile(rows, len(views)), links)), (len(rows),) * 2)
    return connected_components(graph, directed=False)[1]


def has_near_copy(features: np.ndarray, others: np.ndarray, spread: float) -> np.ndarray:
    """Whether each has one among `others`. Twice as strict, since a false one drops an image from a score."""
    _, nearest, tenth = _nearest(directions(features), directions(others, by=features))
    return 2 * nearest < tenth.clip(max=WIDEST * spread)


def sketches(small: np.ndarray) -> np.ndarray:
    """uint8 [N, SKETCH_BYTES]: a thumbnail's colour and contrast, and on which side of some planes it lies.

    That knows a picture again (Charikar, 2002), and is too short to show it.
    """
    centred = (small - small.mean((1, 2), np.float32, keepdims=True)).reshape(len(small), len(_planes()))
    tone = np.column_stack([small.mean((1, 2)), centred.std(1)]).round().astype(np.uint8)
    return np.hstack([tone, np.packbits(centred @ _planes() > 0, axis=1)])


def is_sketched(small: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Whether each thumbnail is one of the `known` sketches' pictures, also if it is mirrored or turned."""

    def signs(own: np.ndarray) -> np.ndarray:
        return _unit(np.unpackbits(own[:, TONE_BYTES:], axis=1) - np.float32(0.5))

    found, others = np.zeros(len(small), bool), signs(known)
    for side in (small, small[:, ::-1]) if len(known) else ():
        for own in (sketches(np.rot90(side, turns, (1, 2))) for turns in range(4)):
            which, nearest, tenth = _nearest(signs(own), others)
            tone = np.abs(own[:, :TONE_BYTES].astype(int) - known[which, :TONE_BYTES]).max(1)
            bits = np.rint(nearest * others.shape[1] / 2)
            found |= (bits <= MOST_BITS_CHANGED) & (tone <= MOST_TONE_CHANGED) & (3 * nearest < tenth - 1e-4)
    return found


def _nearest(unit: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
    """The nearest of `others`, its distance, and that of the first that cannot be of the same burst."""
    found = []
    for part in np.array_split(unit, 1 + len(unit) // 256):
        distances = 1 - part @ others.T
        padded = np.pad(distances, ((0, 0), (0, LONGEST_BURST)), constant_values=1)
        tenth = np.partition(padded, LONGEST_BURST - 1)[:, LONGEST_BURST - 1]
        found.append((distances.argmin(1), distances.min(1), tenth))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _unit(values: np.ndarray) -> np.ndarray:
    return values / np.linalg.norm(values, axis=1, keepdims=True).clip(1e-12)


@cache
def _planes() -> np.ndarray:
    """Runs and ONNX files store sketches, and NumPy never changes what this generator gives."""
    shape = 3 * THUMBNAIL_SIDE**2, 8 * (SKETCH_BYTES - TONE_BYTES)
    return np.random.RandomState(0).randn(*shape).astype(np.float32)
