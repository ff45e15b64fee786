"""The arguments that a model's file records. Each is followed, refused, or named as having no effect."""

import ast
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

from adapt.config import groups
from adapt.errors import InputError, listed
from adapt.images import Resize, Size, sides, size_of
from adapt.nn.importing.foreign import Stated, numbered_apart
from adapt.nn.weight_files import Place

# Parts of a name under which a script keeps what only its training needs.
OF_TRAINING = re.compile(
    r"loss|criteri|focal|optim|schedul|\bstate\.\d|rng|random|callbacks|\bloops\b|metrics?\b|history|confusion"
    r"|accuracy|(\b|_)acc\b|class_weight|pos_weight|n_averaged|num_updates|initted|step\b|num_batches_tracked"
    r"|total_(ops|params)"
)
NETWORK = "arch", "architecture", "model", "model_name", "backbone"
CLASSES = (
    "classes",
    "class_names",
    "class_to_idx",
    "idx_to_class",
    "id2label",
    "label_names",
    "names",
    "labels",
)
SIZE = "input_size", "img_size", "image_size", "imgsz", "crop_size", "val_crop_size"
FRAME = "resize", "resize_size", "val_resize_size"
ORDER = "bgr", "channel_order", "color_order", "color_mode", "input_format", "image.bitmappixelformat"
STATISTICS = "{}", "image_{}", "img_{}", "pixel_{}", "norm_{}", "normalize_{}"
SEVERAL_LABELS = "multi_label", "multilabel"
POOLING = "global_pool", "gp", "pool", "pooling"
# Arguments of a network that change its answers, and that the shapes of its tensors do not show.
OF_THE_NETWORK = (
    *("output_stride", "replace_stride_with_dilation", "pad_type", "num_heads"),
    *("act_layer", "norm_layer", "bn_eps", "norm_eps"),
)
# These change the answers in a way that only the script knows, unless they have the value here.
OF_THE_SCRIPT = {"temperature": 1, "threshold": 0.5, "activation": "relu", "logit_scale": 1}
OF_THE_SCRIPT |= dict.fromkeys(["thresholds", "logit_bias", "gem_p", "tta", "grayscale"], 0)
# They say where training began, or ran, and timm would open the files that they name.
NOT_PASSED_ON = re.compile(r"pretrained|checkpoint_path|cache_dir|num_classes|in_chans|img_size|device|dtype")
LONGEST_TEXT = 10**6


class Recorded:
    def __init__(self, model: object, values: Mapping[Place, Any]) -> None:
        self.model, self._remarks = model, list[str]()
        own = {
            place: value for place, value in values.items() if not OF_TRAINING.search(".".join(place[:-1]))
        }
        self._is_of_timm = any(place[-1:] == ("crop_pct",) for place in own)  # there, None means the card's
        self._left = {place: value for place, value in own.items() if place and value not in (None, "", [])}

    @classmethod
    def of_texts(cls, model: object, texts: Mapping[str, Any]) -> "Recorded":
        """From a config, or from metadata whose texts may be JSON or Python's literals."""
        return cls(model, dict(flattened({name: parsed(text) for name, text in texts.items()})))

    def take(self, names: Sequence[str], parse: Callable[[Any], Any], flag: str, given: Any = None) -> Any:
        """The one value that is recorded under any of these names. `given` is the flag's, which wins."""
        found = {place: self._left.pop(place) for place in list(self._left) if place[-1].lower() in names}
        try:
            first, *others = [parse(value) for value in found.values()] or [None]
            if all(each == first for each in others):
                if given and found and given != first:
                    self._remarks.append(f"Overruled {_shown(found)}, by {flag}")
                return first
        except (ValueError, TypeError, KeyError):
            pass
        if not given:
            raise InputError(f"'{self.model}' records {_shown(found)}, which cannot be followed; give {flag}")
        self._remarks.append(f"Overruled {_shown(found)}, by {flag}")
        return None

    def network(self, given: str | None, is_known: Callable[[str], bool]) -> str | None:
        """A script may also have a name of its own for its network."""
        own = {place: name for place, name in self._left.items() if place[-1] in NETWORK}
        known = {place: name for place, name in own.items() if isinstance(name, str) and is_known(name)}
        for place in known:
            del self._left[place]
        agreeing = [name for name in known.values() if not given or _bare(name) == _bare(given)]
        if given and known and not agreeing:
            self._remarks.append(f"Overruled {_shown(known)}, by --backbone")
        if not given and len(set(map(_bare, agreeing))) > 1:
            raise InputError(f"'{self.model}' records {_shown(known)}; give --backbone")
        if given and (not agreeing or given != _bare(given)):
            return given
        return max(agreeing, key=len, default=None)  # the longest has the tag of timm's card

    def options(self) -> dict[str, Any]:
        """For the network's constructor."""
        options: dict[str, Any] = {}
        for place in list(self._left):
            starts = [end for end, part in enumerate(place[:-1], 1) if part in ("model_kwargs", "model_args")]
            if starts and not NOT_PASSED_ON.match(place[starts[0]]):
                inner = reduce(lambda outer, key: outer.setdefault(key, {}), place[starts[0] : -1], options)
                inner[place[-1]] = self._left.pop(place)
        named = {"global_pool": POOLING} | {name: (name,) for name in OF_THE_NETWORK}
        found = {name: self.take(names, lambda x: x, "its ONNX file") for name, names in named.items()}
        return {name: value for name, value in found.items() if value is not None} | options

    def stated(self, given: Stated, card: Mapping[str, Any]) -> Stated:
        """What the file says, over a card such as timm's pretrained_cfg."""
        is_scripted = [
            place for place in self._left if re.search("transform(?!er)|preprocess", str(place[:-1]))
        ]
        if is_scripted and not (given.image_size and given.resize):
            raise InputError(
                f"'{self.model}' records its own preprocessing in '{'.'.join(is_scripted[0][:-1])}', which "
                "cannot be followed; give --image-size and --resize"
            )
        usual = _size(card["input_size"]) if card.get("input_size") else None
        size = self.take(SIZE, _size, "--image-size", given.image_size) or usual
        mean, std = (
            self.take(
                [each.format(name) for each in STATISTICS], _statistics, f"--{name}", own and _statistics(own)
            )
            for name, own in (("mean", given.mean), ("std", given.std))
        )
        if mean and std and max(*mean, *std) > 2:  # they are of pixels from 0 to 255
            mean, std = ([value / 255 for value in each] for each in (mean, std))
        card = card if usual in (None, size) or self._is_of_timm else {**card, "crop_pct": None}
        return Stated(
            self._classes(given.classes),
            size,
            mean or card.get("mean"),
            std or card.get("std"),
            self._rule(given, size or given.image_size, card),
            bool(
                self.take(
                    ORDER, lambda value: value is True or "bgr" in str(value).lower(), "--bgr", given.bgr
                )
            ),
            multi_label=any(
                value and (place[-1].lower() in SEVERAL_LABELS or value == "multi_label_classification")
                for place, value in self._left.items()
            ),
        )

    def remarks(self, is_chosen: bool) -> list[str]:
        """Call this last. With --weights-key, the user has said what the model consists of."""
        for place, value in self._left.items():
            name = place[-1].lower()
            if value and value != OF_THE_SCRIPT.get(name, value) and not is_chosen:
                raise InputError(
                    f"'{self.model}' records {_shown({place: value})}, which may change its answers in a "
                    "way that only its script knows. If not, name the weights alone with --weights-key"
                )
        names = dict.fromkeys(place[-1] for place in self._left if not place[-1].startswith("_"))
        return self._remarks + [
            f"Ignored   the recorded {listed(sorted(names, key=lambda each: each not in OF_THE_SCRIPT), 12)}"
        ] * bool(names)

    def _rule(self, given: Stated, size: Size | None, card: Mapping[str, Any]) -> str | None:
        def take(names: Sequence[str], parse: Callable[[Any], Any]) -> Any:
            return self.take(names, parse, "--resize", given.resize)

        filters = {"bilinear": "bilinear", "linear": "bilinear", "bicubic": "bicubic", "nearest": "nearest"}
        filter = take(["interpolation"], lambda name: filters[str(name).lower()])
        mode = take(["crop_mode"], lambda name: {"center": "center", "squash": "squash"}[name])
        share, frame = take(["crop_pct"], _share) or card.get("crop_pct"), take(FRAME, _size)
        if not size:
            return None
        if share and not frame:
            frame = size_of(*(math.floor(side / share) for side in sides(size)))
        crops = (share or frame not in (None, size)) and (mode or card.get("crop_mode")) != "squash"
        filter = filter or card.get("interpolation", "bilinear")
        return str(
            Resize("crop" if crops else "stretch", filter, None if frame == size else frame, "torchvision")
        )

    def _classes(self, given: Sequence[str] | None) -> list[str] | None:
        tables: dict[Place, Any] = {place: own for place, own in self._left.items() if place[-1] in CLASSES}
        for place, value in self._left.items():
            if len(place) > 1 and place[-2] in CLASSES:
                tables.setdefault(place[:-1], {})[place[-1]] = value
        found = {place: names for place, table in tables.items() if (names := _class_names(table))}
        self._left = {
            place: own for place, own in self._left.items() if not found.keys() & {place, place[:-1]}
        }
        self._left |= found
        names = [place[-1].lower() for place in found]
        return self.take(names, numbered_apart, "--classes", given and list(given))


def parsed(text: Any) -> Any:
    if isinstance(text, str) and len(text) < LONGEST_TEXT:
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(text)
    return text


def flattened(values: Mapping[Any, Any], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from flattened(value, (*place, str(name)))
        else:
            yield (*place, str(name)), value


def _shown(found: Mapping[Place, Any]) -> str:
    return " and ".join(
        f"'{'.'.join(place)}' = {str(value)[:80]}" for place, value in list(found.items())[:3]
    )


def _bare(name: str) -> str:
    return name.rpartition("/")[2].partition(".")[0]


def _size(value: Any) -> Size:
    """timm's input_size begins with the channels, and that of Keras ends with them."""
    if isinstance(value, list | tuple) and len(value) == 3:
        value = value[1:] if value[0] in (1, 3) else value[:2]
    return groups.image_size(value)


def _statistics(value: Any) -> list[float]:
    values = [float(each) for each in (value if isinstance(value, list | tuple) else [value])]
    if len(values) not in (1, 3) or not all(0 <= each <= 255 for each in values):
        raise ValueError
    return values[:1] if len(set(values)) == 1 else values


def _share(value: Any) -> float:
    if not 0.25 <= value <= 1:
        raise ValueError
    return value


def _class_names(table: Any) -> list[str] | None:
    """From a list, or a dictionary between names and numbers, either way round."""
    if isinstance(table, Mapping):
        if all(isinstance(number, int) for number in table.values()):
            table = {str(number): name for name, number in table.items()}
        table = [table.get(str(number)) for number in range(len(table))]
    is_list = isinstance(table, list | tuple) and all(isinstance(name, str) for name in table)
    return list(table) if is_list else None
