"""Any classifier's ONNX file, wrapped so that it takes and gives what ours do. Nothing here imports torch.

The network inside is never altered, and need not be understood.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.external_data_helper import ExternalDataInfo, load_external_data_for_tensor, uses_external_data

from adapt.errors import InputError, explaining, listed
from adapt.images import Size, sides, size_of, size_text
from adapt.images.patterns import patterns
from adapt.nn.importing.foreign import Pixels, Stated, checked_classes
from adapt.nn.importing.recorded import Recorded
from adapt.nn.weight_files import first_bytes, session_of

MOST_BYTES, MOST_NUMBERS = 2 * 10**9, 2**28  # of the weights, and in any one tensor
MOST_CLASSES = 10_000  # a run's head has as many numbers as their square
DOMAINS = {"", "ai.onnx", "ai.onnx.ml", "com.microsoft"}  # whose operators ONNX Runtime has built in
FLOATS = TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE
RESHAPING = {"Identity", "Cast", "Reshape", "Flatten", "Squeeze", "QuantizeLinear", "DequantizeLinear"}
# What a file's metadata implies, in the keys of timm's cards.
OF_ULTRALYTICS = {"mean": [0.0], "std": [1.0], "crop_pct": 1.0}
PIXEL_RANGES = {
    "nominalrange_0_255": {"mean": [0.0], "std": [1 / 255]},
    "normalized_0_1": {"mean": [0.0], "std": [1.0]},
    "normalized_1_1": {"mean": [0.5], "std": [0.5]},
}
OUR_CARD = "dwt_mec.model_card"


class Wrapped(NamedTuple):
    model: onnx.ModelProto  # from `image`, uint8 [N, H, W, C], to `probabilities`
    classes: list[str]
    pixels: Pixels
    remarks: list[str]
    thresholds: list[float] | None  # with several labels an image


class _Input(NamedTuple):
    name: str
    type: int
    batch: tuple[int, ...]  # how many images it takes at once. Empty if it has no such axis
    channels_first: bool
    channels: int
    size: Size | None

    def shape(self, size: Size) -> tuple[int, ...]:
        axes = (self.channels, *sides(size)) if self.channels_first else (*sides(size), self.channels)
        return *self.batch, *axes


class _Output(NamedTuple):
    name: str
    width: int
    are_logits: bool
    multi_label: bool


def read_onnx(path: Path, given: Stated) -> Wrapped:
    first_bytes(path)
    _check_bytes(path, path.stat().st_size)
    with explaining(f"'{path}' is damaged, or no ONNX file", "copy or export it again"):
        model = onnx.load(path, "protobuf", load_external_data=False)
        if not model.graph.node:
            raise ValueError("it has no graph")
    return wrap(model, path, given)


def wrap(model: onnx.ModelProto, path: Path, given: Stated) -> Wrapped:
    """`path` names the model, and any external data lies beside it."""
    _make_self_contained(model, path)
    source = _input(model.graph, path)
    recorded, own = _metadata(model, path, given, source.size)
    if source.size and given.image_size not in (None, source.size):
        raise InputError(f"'{path}' takes {size_text(source.size)} pixels only; leave out --image-size")
    if source.type == TensorProto.UINT8:
        if given.mean or given.std:
            raise InputError(f"'{path}' takes bytes, and scales them itself; leave out --mean and --std")
        own = replace(own, mean=[0.0], std=[1 / 255])
    stated = given.over(replace(own, image_size=source.size or own.image_size))
    pixels = stated.pixels(path, source.channels)
    with explaining(f"'{path}' cannot be run", "check --image-size, or export it again"):
        output = _output(model, _trial(model, source, pixels.size, path), stated, path)
        classes = checked_classes(stated.classes, output.width)
        if len(classes) > MOST_CLASSES:
            raise InputError(f"'{path}' is past the limit of {MOST_CLASSES:,} classes; export it with fewer")
        wrapped = _wrapped(model, source, output, pixels)
        trial = {"image": patterns(2, (*sides(pixels.size), pixels.channels))}
        if not np.isfinite(session_of(wrapped.SerializeToString()).run(None, trial)[0]).all():
            raise ValueError("its answers are not finite")
    kind = "logits" if output.are_logits else "probabilities"
    remarks = [f"Output    '{output.name}', which gives {kind}", *recorded.remarks(True)]
    thresholds = replace(stated, multi_label=output.multi_label).thresholds_for(output.width)
    return Wrapped(wrapped, classes, pixels, remarks, thresholds)


def _parts(message: Any) -> Iterator[Any]:
    """Every message within one, in subgraphs, attributes and functions too."""
    yield message
    for field, value in [] if isinstance(message, TensorProto) else message.ListFields():
        if field.message_type:
            for each in value if isinstance(value, Sequence) else [value]:
                yield from _parts(each)


def _check_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"'{path}' has {size / 10**9:.1f} GB of weights, past the limit of {MOST_BYTES // 10**9} GB for "
            "an ONNX file; export it in fewer bits"
        )


def _make_self_contained(model: onnx.ModelProto, path: Path) -> None:
    parts, domains = list(_parts(model)), DOMAINS | {each.domain for each in model.functions}
    for node in (each for each in parts if isinstance(each, onnx.NodeProto)):
        if node.domain not in domains or node.op_type == "EPContext":  # which holds compiled code
            raise InputError(
                f"'{path}' has the operator '{node.op_type}' of '{node.domain}', which would need code from "
                "elsewhere; export it with ONNX's own operators"
            )
    external = [each for each in parts if isinstance(each, TensorProto) and uses_external_data(each)]
    with explaining(f"cannot read the external data of '{path}'", "put that in the file's own folder"):
        places = list(map(ExternalDataInfo, external))
        for place in places:
            if not (file := (path.parent / place.location).resolve()).is_relative_to(path.parent.resolve()):
                raise ValueError(f"'{place.location}' lies outside the folder")
            if file.is_file():
                first_bytes(file)
        _check_bytes(
            path, sum(each.length or (path.parent / each.location).stat().st_size for each in places)
        )
        for tensor in external:
            load_external_data_for_tensor(tensor, str(path.parent))
            tensor.ClearField("data_location")
            tensor.ClearField("external_data")


def _input(graph: onnx.GraphProto, path: Path) -> _Input:
    weights = {each.name for each in graph.initializer}
    inputs = [each for each in graph.input if each.name not in weights]
    shapes = [[axis.dim_value for axis in each.type.tensor_type.shape.dim] for each in inputs]
    if len(inputs) == 1 and len(shape := [max(0, each) for each in shapes[0]]) in (3, 4):
        first, kind = shape[-3] in (1, 3), inputs[0].type.tensor_type.elem_type
        channels, height, width = shape[-3:] if first else (shape[-1], *shape[-3:-1])
        if channels in (1, 3) and kind in (*FLOATS, TensorProto.UINT8):
            size = size_of(height, width) if height and width else None
            return _Input(
                inputs[0].name, kind, tuple(each or 1 for each in shape[:-3]), first, channels, size
            )
    raise InputError(
        f"'{path}' takes {listed([helper.printable_value_info(each) for each in inputs])}; "
        "export it with one input, of floats or bytes, for images with 1 or 3 channels"
    )


def _metadata(
    model: onnx.ModelProto, path: Path, given: Stated, size: Size | None
) -> tuple[Recorded, Stated]:
    texts = {each.key: each.value for each in model.metadata_props}
    if OUR_CARD in texts:
        with explaining(f"'{path}' cannot be imported", "retarget the run that it was exported from"):
            ours = json.loads(texts[OUR_CARD])
            if ours.get("any_size") or not isinstance(ours.get("deep_rule", ""), str):
                raise ValueError("it resizes by itself, or has a range for deep images")
            return Recorded(path, {}), Stated(
                ours["classes"],
                resize=ours["resize"],
                weights_key="probabilities",
                multi_label=bool(ours.get("thresholds")),
                thresholds=ours.get("thresholds"),
            )
    card: dict[str, Any] = OF_ULTRALYTICS if texts.get("task") == "classify" and "imgsz" in texts else {}
    if (scale := texts.get("Image.NominalPixelRange", "").lower()) in PIXEL_RANGES:
        card = PIXEL_RANGES[scale]
        del texts["Image.NominalPixelRange"]
    recorded = Recorded.of_texts(path, texts)
    return recorded, recorded.stated(given, {**card, "input_size": size})


def _trial(model: onnx.ModelProto, source: _Input, size: Size, path: Path) -> dict[str, np.ndarray]:
    """Each output of floats that has one row for an image, as [outputs]."""
    declared = next(each for each in model.graph.input if each.name == source.name)
    declared.CopyFrom(helper.make_tensor_value_info(source.name, source.type, source.shape(size)))
    for part in _parts(onnx.shape_inference.infer_shapes(model, data_prop=True)):
        is_shape = isinstance(part, onnx.TensorShapeProto)
        shape = [max(1, each.dim_value) for each in part.dim] if is_shape else getattr(part, "dims", [])
        if math.prod(shape) > MOST_NUMBERS:
            raise InputError(
                f"'{path}' computes a tensor of the shape {list(shape)}, past the limit of {MOST_NUMBERS:,} "
                "numbers in one; export it for one image at a time, or a smaller one"
            )
    noise = np.random.default_rng(0).random(source.shape(size)) * (
        255 if source.type == TensorProto.UINT8 else 1
    )
    feed = {source.name: noise.astype(helper.tensor_dtype_to_np_dtype(source.type))}
    values, batch = session_of(model.SerializeToString()).run(None, feed), math.prod(source.batch)
    return {
        output.name: rows[0].astype(np.float64)
        for output, value in zip(model.graph.output, values, strict=True)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size and not value.size % batch
        if (rows := value.reshape(batch, -1)).shape[1] in (1, *value.shape)
    }


def _output(model: onnx.ModelProto, values: dict[str, np.ndarray], stated: Stated, path: Path) -> _Output:
    if not values:
        raise InputError(
            f"none of the outputs {listed([each.name for each in model.graph.output])} of '{path}' has a "
            "float for each class; export a classifier that gives its logits or probabilities"
        )
    fitting = [name for name, own in values.items() if max(2, len(own)) == len(stated.classes or [])]
    names = [stated.weights_key] if stated.weights_key else fitting or list(values)
    if len(names) > 1 or names[0] not in values:
        raise InputError(
            f"'{path}' has the outputs {listed(list(values))}; name that of the classes with --weights-key"
        )
    own, makers = values[names[0]], {name: node for node in model.graph.node for name in node.output}
    last = makers[names[0]]
    while last.op_type in RESHAPING and last.input[0] in makers:
        last = makers[last.input[0]]
    is_sigmoid, is_softmax = last.op_type == "Sigmoid", own.min() >= 0 and abs(own.sum() - 1) < 1e-3
    is_softmax = last.op_type == "Softmax" or (is_softmax and len(own) > 1 and not is_sigmoid)
    if is_softmax and stated.multi_label:
        raise InputError(
            f"'{path}' ends in a softmax, which gives an image one label; leave out --multi-label"
        )
    return _Output(names[0], len(own), not (is_sigmoid or is_softmax), is_sigmoid or stated.multi_label)


def _set_apart(graph: onnx.GraphProto) -> onnx.GraphProto:
    """Its names get a prefix, in place. onnx.compose misses the weights that a subgraph reads."""
    for part in _parts(graph):
        if isinstance(part, onnx.NodeProto):
            for names in (part.input, part.output):
                names[:] = [name and f"own/{name}" for name in names]
        elif isinstance(part, TensorProto | onnx.ValueInfoProto):
            part.name = f"own/{part.name}"
    return graph


def _wrapped(model: onnx.ModelProto, source: _Input, output: _Output, pixels: Pixels) -> onnx.ModelProto:
    """The images go through one by one, since many files have a batch size built into their nodes."""
    node, declare, flag = helper.make_node, helper.make_tensor_value_info, TensorProto.BOOL
    own, scale = _set_apart(model.graph), 1 if source.type == TensorProto.UINT8 else 255
    body = helper.make_graph(
        [
            node("Add", ["number", "batch"], ["rows"]),
            node("Gather", ["inputs", "rows"], [f"own/{source.name}"]),
            *own.node,
            node("Cast", [f"own/{output.name}"], ["floats"], to=TensorProto.FLOAT),
            node("Reshape", ["floats", "by_image"], ["table"]),
            node("Gather", ["table", "zero"], ["row"]),
            node("Identity", ["going"], ["going_on"]),
            node("Identity", ["idle"], ["still_idle"]),  # before opset 11, a loop must carry some value
        ],
        "one image",
        [declare("number", TensorProto.INT64, []), declare("going", flag, []), declare("idle", flag, [])],
        [
            declare("going_on", flag, []),
            declare("still_idle", flag, []),
            declare("row", TensorProto.FLOAT, [output.width]),
        ],
        own.initializer,
        sparse_initializer=own.sparse_initializer,
    )
    constants = {
        "order": np.arange(source.channels)[:: -1 if pixels.bgr else 1],
        "scale": np.float32(scale),
        "mean": np.array(pixels.mean, np.float32),
        "std": np.array(pixels.std if scale > 1 else 1, np.float32),
        "batch": np.zeros(source.batch, np.int64),
        "by_image": np.array([-1, output.width]),
        "zero": np.int64(0),
        "one": np.float32(1),
        "true": np.True_,
    }
    if output.width > 1:
        activation = "Sigmoid" if output.multi_label else "Softmax"
        last = [node(activation if output.are_logits else "Identity", ["outputs"], ["probabilities"])]
    else:
        last = [
            node("Sigmoid" if output.are_logits else "Identity", ["outputs"], ["positive"]),
            node("Sub", ["one", "positive"], ["negative"]),
            node("Concat", ["negative", "positive"], ["probabilities"], axis=1),
        ]
    graph = helper.make_graph(
        [
            node("Cast", ["image"], ["pixels"], to=TensorProto.FLOAT),
            node("Gather", ["pixels", "order"], ["ordered"], axis=3),
            node("Div", ["ordered", "scale"], ["scaled"]),
            node("Sub", ["scaled", "mean"], ["centred"]),
            node("Div", ["centred", "std"], ["normalised"]),
            node(
                "Transpose",
                ["normalised"],
                ["laid_out"],
                perm=[0, 3, 1, 2] if source.channels_first else [0, 1, 2, 3],
            ),
            node("Cast", ["laid_out"], ["inputs"], to=source.type),
            node("Shape", ["pixels"], ["shape"]),
            node("Gather", ["shape", "zero"], ["count"]),
            node("Loop", ["count", "true", "true"], ["unused", "outputs"], body=body),
            *last,
        ],
        "imported",
        [declare("image", TensorProto.UINT8, ["N", *sides(pixels.size), source.channels])],
        [declare("probabilities", TensorProto.FLOAT, ["N", max(2, output.width)])],
        [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    return helper.make_model(
        graph,
        opset_imports=model.opset_import,
        functions=model.functions,
        ir_version=max(4, model.ir_version),
    )
