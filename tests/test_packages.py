"""The packages' outsides: which imports what, and what starts without torch."""

import ast
import re
import subprocess
import sys

import pytest

import adapt

MAY_IMPORT = {
    "adapt": ("adapt",),
    "serve": ("serve", "adapt.datasets", "adapt.errors", "adapt.files", "adapt.images"),
    "export": ("export", "adapt", "serve"),
}
# These take or write ONNX files as well as runs, and only the top layer of adapt/ imports them.
ABOVE_THE_PACKAGES = {"estimator.py", "comparison/onnx_model.py", "app/finishing.py"}
# Each layer of adapt/ uses only those after it. Packages that share a layer do not use each other.
LAYERS = [
    {"__init__"},
    {
        "command",
        "train",
        "retarget",
        "evaluate",
        "compare",
        "label",
        "import_model",
        "sample_data",
        "estimator",
    },
    {"app", "comparison", "importing"},
    {"selection", "console"},
    {"pipeline"},
    {"loading", "embedding", "saving", "tracking"},
    {"baseline", "reporting"},
    {"auxiliary", "report"},
    {"planning"},
    {"training", "assessment", "labelling"},
    {"evaluation"},
    {"runs"},
    {"data", "hardware"},
    {"pseudolabels", "nn", "distributed"},
    {"datasets", "config"},
    {"images", "recipes", "fitted", "callback"},
    {"files"},
    {"errors"},
]
KINDS = "SmallNetwork", "FineTunedCnn", "FrozenBackbone", "AdaptedTransformer"
COMMANDS = [
    "adapt.train",
    "adapt.evaluate",
    "adapt.retarget",
    "adapt.label",
    "adapt.sample_data",
    "export.onnx",
    "serve",
    "serve.predict",
    "serve.explain",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package, pytestconfig):
    files = set((pytestconfig.rootpath / package).rglob("*.py"))
    files -= {pytestconfig.rootpath / "adapt" / name for name in ABOVE_THE_PACKAGES}
    names = {name for path in files for name in imports(path)}
    ours = {name for name in names if name.split(".")[0] in (*MAY_IMPORT, "benchmarks", "tests")}
    assert ours and [name for name in ours if not name.startswith(MAY_IMPORT[package])] == []
    assert package != "serve" or not [name for name in names if name.startswith("torch")]


def test_each_layer_uses_only_those_below_it(pytestconfig):
    root, depth = (
        pytestconfig.rootpath / "adapt",
        {name: n for n, layer in enumerate(LAYERS) for name in layer},
    )
    upward = []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(path) if name.startswith("adapt.")} - {own}
        upward += [f"{path.name} imports {name}" for name in used if depth[name] <= depth[own]]
    assert upward == []


def test_only_the_network_classes_ask_which_kind_a_network_is(pytestconfig):
    asks = re.compile(
        rf"\.frozen\b(?<!self\.frozen)(?<!pseudolabels\.frozen)(?<!networks\.frozen)|settings\.freeze\b(?!,)|backbone\.library\b|(is|isinstance|issubclass|==).*({'|'.join(KINDS)})"
    )
    files = [
        path for package in ("adapt", "export") for path in (pytestconfig.rootpath / package).rglob("*.py")
    ]
    asking = {
        path.relative_to(pytestconfig.rootpath).as_posix() for path in files if asks.search(path.read_text())
    }
    assert asking == {"adapt/nn/networks/__init__.py"}


def test_only_the_commands_print(pytestconfig):
    files = (pytestconfig.rootpath / "adapt").rglob("*.py")
    printing = {path.stem for path in files if re.search(r"\bprint\(", path.read_text())}
    commands = {"console", "evaluate", "sample_data", "workbook_cells"}
    # The others say why a process ends, or warn a program that calls scan_source by itself.
    assert printing <= commands | {"errors", "distributed", "walking"}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_needs_no_torch(command, pytestconfig):
    line = [sys.executable, "-X", "importtime", "-m", command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True, cwd=pytestconfig.rootpath)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert f"python -m {command}" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "onnxruntime", "bentoml"}


def test_the_public_names_resolve():
    assert [getattr(adapt, name).__name__ for name in adapt.__all__] == adapt.__all__
