"""The images in a tree of folders, past the clutter, the archives and the links that real folders hold."""

import os
import re
import sys
import unicodedata
from collections import deque
from collections.abc import Callable
from pathlib import PurePath

from adapt.errors import InputError, listed, printable
from adapt.images.decoding import EXTENSIONS, FORMAT_NAMES, identify_file

# What systems and network drives keep for themselves. Each name is exact, as `recycled` may well be a class.
_CLUTTER = re.compile(
    r"\..*|[#@$]recycle(\.bin)?|recycler|trashbox|network trash folder|temporary items|lost\+found"
    r"|[#@~](recently-)?snapsho?ts?|@(eadir|tmp|sharebin|transcode|__thumb|syno\w+|gmt-[\d.-]+)|_gsdata_"
    r"|found\.\d{3}|dfsrprivate|system volume information|__macosx|__pycache__|dicomdir|thumbs\.db",
    re.IGNORECASE | re.DOTALL,
)
# Pictures in formats that we do not read. Often they lie beside copies that we do, so they earn a warning.
_OTHER_PICTURE = re.compile(
    r"\.(arw|cr[23w]|czi|dds|dm[34]|dng|emf|eps|exr|fits?|hdr|ico|ims|jxr|lif|mh[ad]|mrc|mrxs|nd2|nef"
    r"|nii(\.gz)?|npy|nrrd|oi[br]|orf|pam|pcx|pdf|pfm|psd|qoi|ra[fw]|rw2|sgi|svg|tga|vsi|wmf|x[bp]m|xcf|zvi)$",
    re.IGNORECASE,
)

Warn = Callable[[str], None]
ARCHIVES = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar")


def print_warning(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def composed(name: str) -> str:
    """One spelling for a name that macOS stores decomposed and other systems composed."""
    return unicodedata.normalize("NFC", name)


def is_utf8(name: str) -> bool:
    """Bytes that are not UTF-8 arrive as surrogates, which no model file or JSON answer can hold."""
    return not any("\ud800" <= letter <= "\udfff" for letter in name)


def named_as_image(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def find_images(root: str, warn: Warn) -> dict[str, list[str]]:
    """The images under each folder directly in `root`, by its name, and under "" those in `root` itself.

    Each real folder is read once. Links wait until the real folders are done, so that a shortcut
    to one class from inside another cannot claim its images.
    """
    refuse_archive(root)
    groups: dict[str, list[str]] = {"": []}
    others: list[str] = []
    real_root = os.path.realpath(root)
    seen: set[str] = set()
    folders = [(root, real_root, "")]  # the path as given, the real path, the group
    links: deque[tuple[str, str, str]] = deque()
    while folders or links:
        path, real, group = folders.pop() if folders else links.popleft()
        if real in seen:
            continue
        seen.add(real)
        for entry in sorted(visible_entries(path), key=lambda entry: path_order(entry.name)):
            if not is_folder(entry):
                if _is_image(entry):
                    groups[group].append(entry.path)
                elif _OTHER_PICTURE.search(entry.name) or entry.name.lower().endswith(ARCHIVES):
                    others.append(entry.path)
                continue
            if entry.is_symlink():
                destination = os.path.realpath(entry.path)
                if any(PurePath(inner).is_relative_to(destination) for inner in (real, real_root)):
                    continue  # a link upwards is a loop, and would bring in the neighbours too
                links.append((entry.path, destination, group or entry.name))
            else:
                folders.append((entry.path, os.path.join(real, entry.name), group or entry.name))
            groups.setdefault(group or entry.name, [])
    _mention(root, sorted(others), warn if any(groups.values()) else _refuse)
    return {name: sorted(groups[name], key=path_order) for name in sorted(groups, key=path_order)}


def find_some_images(root: str, warn: Warn) -> dict[str, list[str]]:
    groups = find_images(root, warn)
    if not any(groups.values()):
        raise InputError(f"the folder '{root}' holds no images; give one with any of {FORMAT_NAMES}")
    return groups


def _mention(root: str, others: list[str], tell: Warn) -> None:
    pictures = [path for path in others if _OTHER_PICTURE.search(path)]
    if packed := [path for path in others if not _OTHER_PICTURE.search(path)]:
        tell(f"'{root}' holds archives, which are not read: {listed(packed, 3)}; unpack any that hold images")
    if pictures:
        tell(
            f"'{root}' holds files in formats that are not read: {listed(pictures, 3)}; "
            "to use them, save them as PNG or TIFF"
        )


def _refuse(text: str) -> None:
    raise InputError(text)


def parent_of(folder: str) -> str:
    return os.path.normpath(os.path.join(folder, os.pardir))


def path_order(path: str) -> tuple[str, str]:
    # NUL in place of the separator gives the same order on Windows.
    return composed(path).replace(os.sep, "\0"), path


def visible_entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return [entry for entry in entries if not _CLUTTER.fullmatch(entry.name)]
    except FileNotFoundError as error:
        raise InputError(f"the folder '{folder}' does not exist; check the path") from error
    except NotADirectoryError as error:
        raise InputError(f"'{folder}' is not a folder; give the folder that holds the images") from error
    except OSError as error:
        raise InputError(
            f"cannot read the folder '{folder}' ({error.strerror}); fix its permissions or move it away"
        ) from error


def entries_if_any(folder: str) -> list[os.DirEntry[str]]:
    try:
        return visible_entries(folder)
    except InputError:
        return []  # only a place where the files might have been


def is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False


def _is_image(entry: os.DirEntry[str]) -> bool:
    named = named_as_image(entry.name)
    try:
        if not entry.is_file():
            # A broken link is a missing image, to be reported. A pipe or a device is no image at all.
            return named and not os.path.exists(entry.path)
        return named or identify_file(entry.path) is not None
    except OSError:
        return named


def refuse_archive(path: str | os.PathLike[str]) -> None:
    if os.path.isfile(path) and os.access(path, os.R_OK):
        import filetype  # a server imports this package, and lists no files

        if (kind := filetype.archive_match(os.fspath(path))) and f".{kind.extension}" in ARCHIVES:
            raise InputError(f"'{os.fspath(path)}' is an archive; unpack it, and give what it holds")
