"""The paths of the files that a table names.

It may leave out their folder or extension, change their case, or give their paths on another machine.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

from adapt.errors import InputError, listed
from adapt.images.datasets.names import (
    LABEL_FOLDER,
    MASK_FOLDER,
    file_keys,
    is_upload,
    name_key,
    path_in,
    path_parts,
    shared_end,
    wanted_keys,
)
from adapt.images.datasets.tree import entries_if_any, is_folder, parent_of

NAMES_TRIED = 50
DEEPEST_SEARCH = 3

Parts = tuple[str, ...]  # of a path, as `path_parts` gives them
Fits = dict[str, list[tuple[str, str]]]  # a name -> each folder that it may be relative to, with that file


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


class FilesBelow:
    """The files below `root`, by each end of their paths. `given` settles a tie between folders."""

    def __init__(self, table: Path, root: str, names: Sequence[str], given: str | None) -> None:
        self._table, self._root, self._given = table, root, given
        self._parts = {name: tuple(path_parts(os.path.normpath(path_in(name)))) for name in names}
        wanted = {key for parts in self._parts.values() for key in wanted_keys(parts[-1])}
        self._by_end: dict[Parts, list[tuple[str, str]]] = defaultdict(list)
        for folders, entries in _walk(root, {part for parts in self._parts.values() for part in parts[:-1]}):
            parts = tuple(path_parts(folder)[-1] for folder in folders)
            ends = [(parts[depth:], os.path.join(root, *folders[:depth])) for depth in range(len(parts) + 1)]
            for entry in entries:
                for key in wanted.intersection(file_keys(entry.name)):
                    for end, base in ends:
                        self._by_end[(*end, key)].append((base, entry.path))

    def in_full(self, names: Sequence[str]) -> dict[str, str]:
        """The files whose paths end with the whole name."""
        return self._chosen({name: self._by_end.get(self._parts[name], []) for name in names})

    def by_ends(self, names: Sequence[str], least: int, taken: Collection[str]) -> dict[str, str]:
        """The files that share the longest end with each name, of at least `least` parts."""
        longest = {name: self._longest_end(name) for name in names}
        # A missing file must not be taken for its namesake in another class. That one's own row
        # fits it better, and so do the other files of the missing one's folder.
        best: dict[str | Parts, int] = defaultdict(lambda: least)
        for name, (length, fits) in longest.items():
            folder = self._parts[name][:-1]
            best[folder] = max(best[folder], length)
            for _, path in fits:
                best[path] = max(best[path], length)

        def is_free(path: str, length: int) -> bool:
            return length >= best[path] and os.path.normpath(path) not in taken

        return self._chosen(
            {
                name: [(base, path) for base, path in fits if is_free(path, length)]
                for name, (length, fits) in longest.items()
                if length >= best[self._parts[name][:-1]]
            }
        )

    def _longest_end(self, name: str) -> tuple[int, list[tuple[str, str]]]:
        *folders, last = self._parts[name]
        for start in range(len(folders) + 1):
            for key in wanted_keys(last):
                fits = self._by_end.get((*folders[start:], key), [])
                whole = [fit for fit in fits if fit[0] == self._root]
                # In this folder's own paths, train/1.png is not test/1.png.
                if found := whole or (fits if fits and self._is_foreign(name) else []):
                    return len(folders) - start + 1, found
        return 0, []

    def _is_foreign(self, name: str) -> bool:
        if path_in(name) != name or is_upload(self._parts[name][-1]) or re.match("[A-Za-z]:", name):
            return True
        path = os.path.abspath(os.path.join(self._table.parent, name))
        return not path.startswith(os.path.join(os.path.abspath(self._root), ""))

    def _chosen(self, fits: Fits) -> dict[str, str]:
        places: dict[str, dict[str, str]] = defaultdict(dict)
        for name in fits:
            for base, path in fits[name]:
                if (other := places[name].setdefault(base, path)) != path:
                    raise InputError(
                        f"'{name}' in '{self._table}' is ambiguous: it may be '{other}' or '{path}'; "
                        "write each file's name in full"
                    )
        if tied := next((name for name, place in places.items() if len(place) > 1), None):
            base = self._settle(tied, places)
            return {name: place[base] for name, place in places.items() if base in place}
        return {name: path for name, place in places.items() for path in place.values()}

    def _settle(self, name: str, places: dict[str, dict[str, str]]) -> str:
        """The one folder that the table is about, of those that hold a file called `name`."""
        table, given = self._table, self._given
        signs: list[Callable[[str], object]] = [
            lambda base: _words(table.stem) & _words(os.path.relpath(base, self._root)),  # train.csv, train/
            lambda base: all(base in place for place in places.values()),
            lambda base: given and Path(base).resolve().is_relative_to(Path(given).resolve()),
            lambda base: not MASK_FOLDER.fullmatch(os.path.basename(base)),
        ]
        bases = sorted(places[name])
        for sign in signs:
            if len(bases := [base for base in bases if sign(base)] or bases) == 1:
                if 2 * sum(bases[0] in place for place in places.values()) > len(places):
                    return bases[0]
                break
        raise InputError(
            f"it is ambiguous which folder holds the images of '{table}': '{name}' is in each of "
            f"{listed(sorted(places[name]))}; give the right folder, or write it into the table's paths"
        )


def _walk(root: str, named: set[str]) -> Iterator[tuple[Parts, list[os.DirEntry[str]]]]:
    """Each folder's names below `root`, and its files. Far down, only `named` folders are entered."""
    pending: list[Parts] = [()]
    while pending:
        folders, files = pending.pop(), []
        for entry in entries_if_any(os.path.join(root, *folders)):
            if not is_folder(entry):
                files.append(entry)
            elif len(folders) < DEEPEST_SEARCH or (
                path_parts(entry.name)[-1] in named and not entry.is_symlink()
            ):
                pending.append((*folders, entry.name))
        yield folders, files


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold())) - {"image", "images"}
