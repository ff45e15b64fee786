"""Find the files that a table names.

It may leave out their folder or extension, change their case, or give their paths on another machine.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path

from adapt.images.datasets.names import (
    LABEL_FOLDER,
    file_keys,
    is_upload,
    name_key,
    path_in,
    path_parts,
    shared_end,
    wanted_keys,
)
from adapt.images.datasets.searching import FilesBelow
from adapt.images.datasets.walking import entries_if_any, parent_of

NAMES_TRIED = 50


def locate(table: Path, names: Sequence[str], given: str | None = None, by_ends: bool = True) -> list[str]:
    """A path for each name, whether or not the file exists. `given` settles a tie between folders."""
    home, under = str(table.parent), _file_finder()
    names = [_as_path(home, name) for name in names]
    relative = [name for name in names if not os.path.isabs(path_in(name))]
    tried = relative[:: max(1, len(relative) // NAMES_TRIED)]
    # The Transfer Learning Library and COCO keep their labels in a folder beside those of the images.
    above = parent_of(home)
    bases = (
        base for base in (home, above) if 2 * sum(bool(under(base, name)) for name in tried) >= len(tried)
    )
    base = next(bases, None)
    roots = [home, above] if LABEL_FOLDER.fullmatch(os.path.basename(os.path.abspath(home))) else [home]
    below = cache(lambda root: FilesBelow(table, root, names, given))

    found: dict[str, str] = {}
    for root in roots if base is None else ():
        found = found or below(root).in_full(relative)
    found |= {
        name: path for name in names if name not in found and (path := under(base or home, path_in(name)))
    }
    if by_ends and (lost := [name for name in names if name not in found]):
        # Where most files are in place, the others are likelier missing than moved.
        least, taken = 1 if 2 * len(lost) > len(names) else 2, set(map(os.path.normpath, found.values()))
        moved = [name for name in lost if least == 1 or os.path.dirname(name)]
        found |= next(filter(None, (below(root).by_ends(moved, least, taken) for root in roots if moved)), {})
    return [_tidy(found[name]) if name in found else _expected(base or home, name) for name in names]


class KnownFiles:
    """Tells which of some folders' files a path means that is partial, or from where a folder once lay."""

    def __init__(self, files: Mapping[str, Sequence[str]]) -> None:
        self.folders = list(files)
        self._by_name = defaultdict(list)
        for folder, paths in files.items():
            for path in paths:
                for key in file_keys(os.path.basename(path)):
                    self._by_name[key].append((folder, path))

    def named(self, written: str) -> str | None:
        """The file whose folders fit best, if all that the path has of them below the root do."""
        *parents, name = path_parts(written)
        if name not in self._by_name and is_upload(name):
            parents = []  # they are the tool's own
        fits = []
        for folder, path in next(filter(None, map(self._by_name.get, wanted_keys(name))), []):
            root, own = path_parts(os.path.abspath(folder)), path_parts(os.path.abspath(path))[:-1]
            alike = shared_end(parents, own)
            has_moved = alike >= len(own) - len(root) and parents[: len(root)] != root
            if alike == len(parents) or has_moved:
                fits.append((alike, path))
        most = max((alike for alike, _ in fits), default=0)
        best = [path for alike, path in fits if alike == most]
        return best[0] if len(best) == 1 else None


def _file_finder() -> Callable[[str, str], str | None]:
    """Gives the file that a name means in a folder, in any case, and lists each folder only once."""
    listing = cache(_listing)

    def under(folder: str, name: str) -> str | None:
        if os.path.isfile(path := os.path.join(folder, name)):
            return path
        folder = os.sep if os.path.isabs(name) else folder
        for part in filter(None, name.split(os.sep)):
            fitting = [part] if part in (os.curdir, os.pardir) else listing(folder).get(name_key(part), [])
            if len(fitting := [part] if part in fitting else fitting) != 1:
                return None
            folder = os.path.join(folder, fitting[0])
        return folder if os.path.isfile(folder) else None

    return under


def _listing(folder: str) -> dict[str, list[str]]:
    names = defaultdict(list)
    for entry in entries_if_any(folder):
        for key in file_keys(entry.name):
            names[key].append(entry.name)
    return names


def _as_path(home: str, name: str) -> str:
    """With Windows' separators and ~ resolved, unless a file really has that name."""
    if ("\\" in name or name.startswith("~")) and not os.path.exists(os.path.join(home, name)):
        return os.path.expanduser(name.replace("\\", os.sep))
    return name


def _expected(base: str, name: str) -> str:
    """Where a missing file would be. An address stays as it is written."""
    return _tidy(os.path.join(base, name)) if path_in(name) == name else name


def _tidy(path: str) -> str:
    return path if os.pardir in path else os.path.normpath(path)  # after a link, .. leads elsewhere
