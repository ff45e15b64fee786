"""What the names of files and folders tell, as people and labelling tools write them."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from urllib.parse import unquote

from adapt.images.datasets.tree import composed, named_as_image

SPLIT = re.compile(r"train(ing)?|val(id(ation)?)?|dev|eval|test(ing)?", re.IGNORECASE)
IMAGE_FOLDER = re.compile(r"(jpeg)?images?|imgs?|photos|pictures", re.IGNORECASE)
MASK_FOLDER = re.compile(r"masks?|segmentations?|annotations|labels|gt|ground[ _-]?truth", re.IGNORECASE)
LABEL_FOLDER = re.compile(
    r"annotations?|labels?|(image_)?lists?|meta(data)?|exports?|manifests?", re.IGNORECASE
)

LEAST_SHARE_OF_A_CASE = 0.15

_ADDRESS = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)
_LOCAL_STORAGE = "/data/local-files/?d="  # Label Studio's
_UPLOAD_PREFIX = re.compile(r"^([0-9a-f]{8}|[0-9a-f]{32})(-|__)")
_LOST_IN_UPLOAD = re.compile(r"[^-\w.]")
# These two fit a name without its case and punctuation.
_UNLABELLED = re.compile(r"(nolabels?|(un|non|not(yet)?|tobe)(labell?ed|annotated)|tolabel)(images?|data)?")
_PERHAPS_UNLABELLED = re.compile(r"un(known|classified|categori[sz]ed|sorted|assigned)|none|null|todo")


def path_in(written: str) -> str:
    """The path within a URL or a bucket's address. Any other name stays as it is."""
    if _LOCAL_STORAGE in written:
        return "/" + unquote(written.partition(_LOCAL_STORAGE)[2])
    if not is_address(written):
        return written
    path = written.partition("://")[2]
    is_url = written.lower().startswith(("http", "file"))  # in a bucket's key, % and ? are plain letters
    return "/" + (unquote(re.split("[?#]", path)[0]) if is_url else path).lstrip("/")


def is_address(written: str) -> bool:
    return bool(_ADDRESS.match(written))


def names_an_image(written: str) -> bool:
    return named_as_image(path_in(written))


def path_parts(written: str) -> list[str]:
    """Its folders and its file, each as `name_key` gives it."""
    parts = re.split(r"[/\\]", path_in(written))
    return [name_key(part) for part in parts if part not in ("", os.curdir)] or [""]


def shared_end(first: Sequence[str], second: Sequence[str]) -> int:
    """How many parts two paths have in common, from their ends."""
    pairs = zip(reversed(first), reversed(second), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def name_key(name: str) -> str:
    """Spreadsheets rewrite the name 007 as 7."""
    return name.lstrip("0") or "0" if name.isdigit() else composed(name).casefold()


def file_keys(name: str) -> list[str]:
    """What a table may call a file. The last is what an upload to Label Studio leaves of its name."""
    if not named_as_image(name):
        return [name_key(name)]
    keys = [key := name_key(name), name_key(os.path.splitext(name)[0])]
    uploaded = _LOST_IN_UPLOAD.sub("", key.replace(" ", "_"))
    return keys if uploaded == key else [*keys, f"/{uploaded}"]  # no name has a slash, so only uploads fit


def is_upload(name: str) -> bool:
    """Label Studio puts eight hex digits before the name of a file that it is sent."""
    return bool(_UPLOAD_PREFIX.match(name))


def wanted_keys(key: str) -> list[str]:
    """Which of `file_keys` a table's name may mean, the likeliest first."""
    bare = _UPLOAD_PREFIX.sub("", unquoted := unquote(key))
    return [key, unquoted, bare, f"/{bare}"] if is_upload(key) else [key, unquoted]


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def cased_letters(counts: Mapping[str, int]) -> set[str]:
    """Classes such as A and a, unless the rarer spellings have so few images that they are slips."""
    pairs = [(name, name.lower()) for name in counts if len(name) == 1 and name != name.lower() in counts]
    rarer = sum(min(counts[capital], counts[small]) for capital, small in pairs)
    letters = {name for pair in pairs for name in pair}
    return letters if rarer >= LEAST_SHARE_OF_A_CASE * sum(counts[name] for name in letters) else set()


def doubtful_classes(classes: Collection[str]) -> list[str]:
    """Those that may stand for "no label". Of just two classes, `none` or -1 is surely one."""
    return [
        name
        for name in classes
        if _says_unlabelled(name)
        or (
            len(classes) > 2 and (name in ("-1", "-", "?") or _PERHAPS_UNLABELLED.fullmatch(simplified(name)))
        )
    ]


def _says_unlabelled(name: str) -> bool:
    return bool(_UNLABELLED.fullmatch(simplified(name)))


def unlabelled_among(names: Collection[str], classes: Collection[str]) -> list[str]:
    """Those that say "no label". Beside a name such as `with_label`, as of bottles, they are classes."""
    unlabelled = list(filter(_says_unlabelled, names))
    others = (simplified(name) for name in names if name not in unlabelled)
    if any("label" in name for name in others):
        return []
    return [name for name in unlabelled if name not in classes]
