"""Near copies, such as the frames of one video or several photos of one part, found by their features.

No fixed distance tells them from look-alikes. They are much nearer to each other than to anything else, and
nearer than two images of one class are in the source. Distances are 1 − cosine, of standardised features.
"""

import numpy as np
import torch
import torch.nn.functional as F
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import squareform
from torch import Tensor

from adapt.data.rows import LazyRows, Rows
from adapt.pseudolabels.scaling import standardised

WIDEST = 0.6  # of the source's spread within a class
LEAST_GAP = 1.5  # the distance to the nearest other group, over the group's own width
LONGEST_BURST = 10
THUMBNAIL_SIDE = 16


def appearance(inputs: Rows | LazyRows, rows: np.ndarray) -> Tensor:
    """[rows, D]: the features, or for pixels a thumbnail."""
    parts = []
    for values in map(inputs.take, np.array_split(rows, 1 + len(rows) // 256)):
        if values.dtype == torch.uint8:
            values = F.adaptive_avg_pool2d(values.permute(0, 3, 1, 2).float(), THUMBNAIL_SIDE).flatten(1)
        parts.append(values)
    return torch.cat(parts)


def class_spread(features: Tensor, labels: Tensor) -> float:
    """The mean distance between two images of one class."""
    directions = F.normalize(standardised(features))
    pairs = (labels[:, None] == labels).fill_diagonal_(False)
    return (1 - directions @ directions.T)[pairs].mean().nan_to_num().item()


def near_copies(features: Tensor, spread: float) -> np.ndarray:
    """For each image, the position of one image that stands for its group. By average linkage."""
    groups, directions = np.arange(len(features)), F.normalize(standardised(features))
    distances = squareform((torch.cdist(directions, directions).square() / 2).numpy(), checks=False)
    waiting = [(to_tree(linkage(distances, "average")), np.inf)] if len(features) > 1 else []
    while waiting:
        cluster, gap = waiting.pop()
        if cluster.dist <= WIDEST * spread and gap > LEAST_GAP * cluster.dist:
            members = cluster.pre_order()
            groups[members] = members[0]
        elif not cluster.is_leaf():
            waiting += [(cluster.left, cluster.dist), (cluster.right, cluster.dist)]
    return groups


def has_near_copy(features: Tensor, others: Tensor, spread: float) -> np.ndarray:
    """Whether each has one among `others`. Twice as strict, since a false one drops an image from a score."""
    own, others = (F.normalize(standardised(each, by=features)) for each in (features, others))
    nearest = 1 - torch.cat(
        [(part @ others.T).topk(min(LONGEST_BURST, len(others))).values for part in own.split(1024)]
    )
    return (2 * nearest[:, 0] < nearest[:, -1].clamp(max=WIDEST * spread)).numpy()
