"""A column that says which rows of a table are for training, and which are held out."""

import re
from collections import Counter
from collections.abc import Iterable

from adapt.images.datasets.names import simplified

# These fit a name without its case and punctuation.
SPLIT_HEADING = re.compile(r"(data|dataset|image|traintest)?(split|set|subset|partition)(name|type)?|usage")
_FLAG_HEADING = re.compile(r"is(train|val|test)(ing|id|idation)?(set|image|img)?")
_SPLITS = {
    "train": re.compile(r"train(ing|val)?(set|data)?\d*"),
    "val": re.compile(r"(val(id(ation|ate)?)?|dev)(set|data)?\d*"),
    "test": re.compile(r"((public|private)?test(ing)?|eval(uation)?|h[oe]ldout)(set|data)?\d*"),
}


def splits_in(heading: str, cells: Iterable[str]) -> dict[str, str]:
    """Each value -> train, val or test. Empty unless the column parts rows to train on from others."""
    if flag := _FLAG_HEADING.fullmatch(simplified(heading)):
        return _by_flags(flag[1], Counter(cells))
    splits, is_headed_so = dict[str, str](), SPLIT_HEADING.fullmatch(simplified(heading))
    for cell in cells:
        if cell not in splits:
            splits[cell] = next(
                (name for name, rule in _SPLITS.items() if rule.fullmatch(simplified(cell))), ""
            )
            if cell and not (splits[cell] or is_headed_so):
                return {}
    kinds = {split or "train" * bool(is_headed_so) for split in splits.values()}
    if "train" not in kinds or kinds.isdisjoint(("val", "test")):
        return {}
    return {cell: split or "train" for cell, split in splits.items()}


def _by_flags(split: str, counts: Counter[str]) -> dict[str, str]:
    ticked = {cell for cell in counts if cell.casefold() in ("1", "1.0", "true", "yes")}
    share = sum(counts[cell] for cell in ticked) / max(1, counts.total())
    if not 0 < share < (0.5 if split == "val" else 1):  # where most rows are "valid", it means sound
        return {}
    return {cell: split if cell in ticked else "test" if split == "train" else "train" for cell in counts}
