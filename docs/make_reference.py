"""Write the commands' flags and the settings into reference.md, from the code."""

import argparse
import contextlib
import json
import re
from importlib import import_module
from pathlib import Path
from unittest import mock

from adapt.command import COMMANDS
from adapt.config import Settings
from adapt.config.groups import Group

PAGE = Path(__file__).with_name("reference.md")


def parser_of(module: str) -> argparse.ArgumentParser:
    """A command builds its parser in `main`, so stop that where it would parse."""
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse, contextlib.suppress(SystemExit):
        import_module(module).main([])
    return parse.call_args.args[0]


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def spelling(action: argparse.Action) -> str:
    choices = action.choices and "|".join(map(str, action.choices))
    value = "" if action.nargs == 0 else str(action.metavar or choices or action.dest.upper())
    return f"{', '.join(action.option_strings)} {value}{'...' * (action.nargs in ('+', '*'))}".strip()


def command(name: str, module: str, summary: str) -> str:
    rows = [
        [f"`{spelling(action)}`", (action.help or "") % vars(action)]
        for action in parser_of(module)._actions
        if action.dest != "help" and not (name == "train" and action.dest in Settings.model_fields)
    ]
    also = f"`python -m {module.removesuffix('.__main__')}` is the same command."
    if name == "train":
        also += " It also takes the flags of the [settings](#settings)."
    return f"### dwt-mec {name}\n\n{summary[0].upper()}{summary[1:]}. {also}\n\n" + table(
        ["Argument", "Meaning"], rows
    )


def settings(group: type[Group]) -> str:
    flags = {action.dest: f"`{action.option_strings[0]}`" for action in parser_of("adapt.train")._actions}
    rows = []
    for name, field in group.model_fields.items():
        is_open = field.is_required() or field.default in (None, [])
        value = "" if is_open else f"`{json.dumps(field.default)}`"
        rows.append([f"`{name}`", flags.get(name, ""), value, field.description or ""])
    return f"{group.__doc__}\n\n" + table(["Setting", "Flag", "Base value", "Meaning"], rows)


def up_to_date(page: str) -> str:
    sections = {
        "commands": [command(name, *about) for name, about in COMMANDS.items()],
        "settings": [settings(group) for group in Group.__subclasses__()],
    }
    for name, parts in sections.items():
        before, start, _, end, after = re.split(
            rf"(<!-- table: {name} -->)(.*?)(<!-- end -->)", page, flags=re.DOTALL
        )
        page = "\n\n".join([before + start, *parts, end + after])
    return page


if __name__ == "__main__":
    PAGE.write_text(up_to_date(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
