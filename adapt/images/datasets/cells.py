"""The label in a cell, which tools also write as a list or as a small JSON object."""

import ast
import json
import re
import warnings
from contextlib import suppress

from adapt.images.datasets.sheet import as_text

LONGEST_PYTHON_LIST = 1000

_LABEL_KEY = re.compile(r"choices|\w*labels|label|(display_)?name")


def plain_labels(cells: list[str]) -> list[str]:
    """Spark and Java write a list with no quotes. Only a whole column tells that from a name in brackets."""
    plain = {cell: plain_label(cell) for cell in set(cells)}
    if all(re.fullmatch(r"(\[[^,]*\])?", cell) for cell in plain):
        plain = {cell: label[1:-1].strip() if label == cell else label for cell, label in plain.items()}
    return [plain[cell] for cell in cells]


def plain_label(cell: str) -> str:
    """`["cat"]` gives cat, and `[]` nothing. Several labels stay a list, which is refused later."""
    if not cell.startswith(("[", "{", "('", "()")):
        return cell
    try:
        value = _parsed(cell)
        names = list(dict.fromkeys(names_in(value)))
    except (ValueError, RecursionError):
        return cell  # a name such as [other]
    return "".join(names) if len(names) < 2 else as_text(names)


def names_in(value: object) -> list[str]:
    """The labels in a value, or in a list of them. An object is one of Label Studio's, or has a name."""
    if isinstance(value, list | tuple | set):
        return [name for each in value for name in names_in(each)]
    if not isinstance(value, dict):
        return [text] if (text := as_text(value)) else []
    if isinstance(branches := value.get("taxonomy"), list):
        return names_in([branch[-1:] if isinstance(branch, list) else branch for branch in branches])
    return names_in([value[key] for key in value if _LABEL_KEY.fullmatch(str(key))])


def _parsed(cell: str) -> object:
    with suppress(ValueError):
        return json.loads(cell)
    if len(cell) <= LONGEST_PYTHON_LIST:
        with suppress(SyntaxError, TypeError, MemoryError), warnings.catch_warnings(action="ignore"):
            # As pandas writes a list. NumPy leaves out the commas, and Python would join the strings.
            return ast.literal_eval(re.sub(r"""(['"])\s+(['"])""", r"\1,\2", cell))
    raise ValueError(cell)
