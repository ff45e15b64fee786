"""Find the files that a table names: it may leave out their folder or extension, or change their case."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path

from adapt.datasets.walking import composed, entries_if_any, is_folder, named_as_image
from adapt.errors import InputError, listed

DEEPEST_SEARCH = 3
NAMES_TRIED = 50


def locate(table: Path, names: Sequence[str], given: str | None = None) -> list[str]:
    """A path for each name, whether or not the file exists. `given` settles a tie between folders."""
    home, listing = str(table.parent), cache(_listing)
    names = [_as_path(home, name) for name in names]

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

    relative = [name for name in names if not os.path.isabs(name)]
    tried = relative[:: max(1, len(relative) // NAMES_TRIED)]
    # The Transfer Learning Library keeps its lists in a folder beside those of the images.
    for base in (home, os.path.normpath(os.path.join(home, os.pardir))):
        if not tried or 2 * sum(bool(under(base, name)) for name in tried) >= len(tried):
            return [_tidy(under(base, name) or os.path.join(base, name)) for name in names]
    found = _search(table, relative, given)
    return [_tidy(found.get(name) or under(home, name) or os.path.join(home, name)) for name in names]


class KnownFiles:
    """Tells which of some folders' files a path means that is partial, or from where a folder once lay."""

    def __init__(self, files: Mapping[str, Sequence[str]]) -> None:
        self.folders = list(files)
        self._by_name = defaultdict(list)
        for folder, paths in files.items():
            for path in paths:
                for key in _keys(os.path.basename(path)):
                    self._by_name[key].append((folder, path))

    def named(self, written: str) -> str | None:
        """The file whose folders fit best, if all that the path has of them below the root do."""
        *parents, name = _parts(written)
        fits = []
        for folder, path in self._by_name.get(name, ()):
            root, own = _parts(os.path.abspath(folder)), _parts(os.path.abspath(path))[:-1]
            pairs = zip(reversed(parents), reversed(own), strict=False)
            alike = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
            has_moved = alike >= len(own) - len(root) and parents[: len(root)] != root
            if alike == len(parents) or has_moved:
                fits.append((alike, path))
        most = max((alike for alike, _ in fits), default=0)
        best = [path for alike, path in fits if alike == most]
        return best[0] if len(best) == 1 else None


def _parts(path: str) -> list[str]:
    return [name_key(part) for part in re.split(r"[/\\]", path) if part not in ("", os.curdir)] or [""]


def _search(table: Path, names: list[str], given: str | None) -> dict[str, str]:
    """Look for each name in the folders below the table."""
    home = str(table.parent)
    files = _files_below(home)
    places: dict[str, dict[str, str]] = {}  # name -> the folder that it is relative to -> the file
    for name in names:
        *folders, last = [name_key(part) for part in os.path.normpath(name).split(os.sep)]
        for parents, path in files.get(last, ()):
            depth = len(parents) - len(folders)
            if depth >= 0 and [name_key(part) for part in parents[depth:]] == folders:
                place = places.setdefault(name, {})
                if place.setdefault(base := os.path.join(home, *parents[:depth]), path) != path:
                    raise InputError(
                        f"'{name}' in '{table}' is ambiguous: it may be '{place[base]}' or '{path}'; "
                        "write each file's name in full"
                    )
    if tied := next((name for name, place in places.items() if len(place) > 1), None):
        base = _settle(table, tied, places, given)
        return {name: place[base] for name, place in places.items() if base in place}
    return {name: path for name, place in places.items() for path in place.values()}


def _settle(table: Path, name: str, places: dict[str, dict[str, str]], given: str | None) -> str:
    """The one folder that the table is about, of those that hold a file called `name`."""
    signs: list[Callable[[str], object]] = [
        lambda base: _words(table.stem) & _words(os.path.relpath(base, table.parent)),  # train.csv, train/
        lambda base: all(base in place for place in places.values()),
        lambda base: given and Path(base).resolve().is_relative_to(Path(given).resolve()),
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


def _files_below(home: str) -> dict[str, list[tuple[tuple[str, ...], str]]]:
    """By each of its keys, a file's folders below `home` and its path."""
    files = defaultdict(list)
    pending: list[tuple[str, ...]] = [()]
    while pending:
        parents = pending.pop()
        for entry in entries_if_any(os.path.join(home, *parents)):
            if not is_folder(entry):
                for key in _keys(entry.name):
                    files[key].append((parents, entry.path))
            elif len(parents) < DEEPEST_SEARCH:
                pending.append((*parents, entry.name))
    return files


def _listing(folder: str) -> dict[str, list[str]]:
    names = defaultdict(list)
    for entry in entries_if_any(folder):
        for key in _keys(entry.name):
            names[key].append(entry.name)
    return names


def _keys(name: str) -> list[str]:
    return [name_key(name), name_key(os.path.splitext(name)[0])] if named_as_image(name) else [name_key(name)]


def name_key(name: str) -> str:
    """Spreadsheets rewrite the name 007 as 7."""
    return name.lstrip("0") or "0" if name.isdigit() else composed(name).casefold()


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold())) - {"image", "images"}


def _as_path(home: str, name: str) -> str:
    """With Windows' separators and ~ resolved, unless a file really has that name."""
    if ("\\" in name or name.startswith("~")) and not os.path.exists(os.path.join(home, name)):
        return os.path.expanduser(name.replace("\\", os.sep))
    return name


def _tidy(path: str) -> str:
    return path if os.pardir in path else os.path.normpath(path)  # after a link, .. leads elsewhere
