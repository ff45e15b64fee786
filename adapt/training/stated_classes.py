"""The classes that a user says the target holds."""

import difflib
from collections.abc import Sequence

from adapt.datasets.labels import class_finder
from adapt.errors import InputError, listed


def classes_named(names: Sequence[str], classes: list[str]) -> list[str]:
    """In the model's own spelling and order."""
    found, class_named = set(), class_finder(classes)
    for name in names:
        if (number := class_named(name)) is None:
            close = difflib.get_close_matches(name, classes, n=1)
            guess = f"did you mean '{close[0]}'? " if close else ""
            raise InputError(
                f"--target-classes has '{name}', which is no class of the source; {guess}"
                f"Give names with spaces between them, from: {listed(classes, 20)}"
            )
        found.add(number)
    return [classes[number] for number in sorted(found)]
