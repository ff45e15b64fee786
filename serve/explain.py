"""Write each image under a heat map of what spoke for its label, into a folder for each label."""

import argparse
import base64
import hashlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from adapt.errors import InputError, exit_on_input_error, printable
from adapt.files import PRIVATE_FOLDER, write
from adapt.images.overlay import JPEG_URL
from serve.answers import Failure
from serve.classifier import NO_HEAT_MAP, Classifier
from serve.machine import DEVICES, Device
from serve.model import classify_each
from serve.predict import Paths, files_at, nothing_readable, with_progress

LONGEST_NAME = 50  # letters, of up to four bytes each


def explain(
    model: str | Path, images: Paths, out: str | Path, device: Device = "auto"
) -> dict[str, Path | list[Path]]:
    """The picture that was written for each file, or with several labels an image the list of them.

    A file that cannot be read is reported, and left out.
    """
    classifier, written = Classifier(model, device), dict[str, Path | list[Path]]()
    if not classifier.card.heat_map:
        raise InputError(NO_HEAT_MAP)
    files = [file for file in files_at(images) if not file.endswith(".heat.jpg")]
    results = with_progress(classify_each(classifier, files, 1, heat_map=True), "Explaining", len(files))
    for file, (_, answer, *_) in zip(files, results, strict=True):
        if isinstance(answer, Failure):
            print(printable(f"warning: left out '{file}': {answer.error}"), file=sys.stderr)
            continue
        # The digest tells apart files of one name in several folders.
        digest = hashlib.sha256(os.fsencode(os.path.abspath(file))).hexdigest()[:6]
        name, paths = f"{_file_name(Path(file).stem)}-{digest}.heat.jpg", list[Path]()
        overlays = {label: each.overlay for label, each in (answer.heat_maps or {}).items()}
        for label, overlay in (overlays or {answer.label: str(answer.overlay)}).items():
            path = Path(out, _file_name(label), name)
            # Two labels of one image may have the same name as folders.
            paths.append(path.with_name(f"{len(paths)}-{name}") if path in paths else path)
            _write_picture(paths[-1], overlay)
        written[file] = paths[0] if answer.labels is None else paths
    if files and not written:
        assert isinstance(answer, Failure)
        raise nothing_readable(len(files), file, answer.error)
    return written


def _write_picture(path: Path, overlay: str) -> None:
    try:
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        write(path, base64.b64decode(overlay.removeprefix(JPEG_URL)), "heat map", private=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None


def _file_name(text: str) -> str:
    """A class may be called `../x`."""
    return re.sub(r"[^\w+,=-]+", "_", text)[:LONGEST_NAME] or "_"


def main(arguments: Sequence[str] | None = None, prog: str = "python -m serve.explain") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__)
    parser.add_argument("model", type=Path, metavar="MODEL", help="an ONNX file written by `dwt-mec export`")
    parser.add_argument(
        "images", type=Path, nargs="+", metavar="IMAGES", help="an image, or a tree of images"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="where the pictures go")
    parser.add_argument("--device", choices=DEVICES, default="auto", help="default: CUDA where it works")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        written = explain(**vars(flags))
    count = sum(len(each) if isinstance(each, list) else 1 for each in written.values())
    print(f"Wrote {count:,} pictures into {printable(str(flags.out))}", file=sys.stderr)


if __name__ == "__main__":
    main()
