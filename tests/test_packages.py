"""The packages' outsides: which imports what, and what starts without torch."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

import adapt

# Each layer uses only those after it. Rooms that share a layer do not use each other.
LAYERS = [
    {
        "command",
        "retarget",
        "update",
        "evaluate",
        "compare",
        "label",
        "import_model",
        "sample_data",
        "estimator",
    },
    {"train", "app"},
    {"export"},
    {"pipeline"},
    {"report"},
    {"training", "labelling"},
    {"evaluation"},
    {"runs", "serve"},
    {"data", "hardware"},
    {"pseudolabels", "nn", "distributed"},
    {"tasks", "config"},
    {"images", "callback"},
    {"files"},
    {"errors"},
]
SERVE_MAY_IMPORT = ("serve", "adapt.errors", "adapt.files", "adapt.images")  # what a Bento holds
PACKAGES = "adapt", "export", "serve"
KINDS = "SmallNetwork", "FineTunedCnn", "FrozenBackbone", "AdaptedTransformer"
COMMANDS = [
    "adapt.train",
    "adapt.evaluate",
    "adapt.retarget",
    "adapt.update",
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


@pytest.fixture(scope="module")
def graph(pytestconfig):
    """For each of our modules, those of them that it imports, also within functions."""
    paths = [path for package in PACKAGES for path in (pytestconfig.rootpath / package).rglob("*.py")]
    modules = {
        ".".join(path.relative_to(pytestconfig.rootpath).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in paths
    }
    named = {
        name: {each if each in modules else each.rpartition(".")[0] or each for each in imports(path)}
        for name, path in modules.items()
    }
    assert not [
        name for name, own in named.items() if {each.split(".")[0] for each in own} & {"tests", "benchmarks"}
    ]
    return {name: own & modules.keys() - {"adapt"} for name, own in named.items() if name != "adapt"}


def room(module):
    return module.removeprefix("adapt.").split(".")[0]


def test_each_layer_uses_only_those_below_it(graph):
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    pairs = [(module, used) for module in graph for used in graph[module] if room(used) != room(module)]
    assert (
        pairs and [(module, used) for module, used in pairs if depth[room(used)] <= depth[room(module)]] == []
    )


def test_no_imports_go_in_a_circle(graph):
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_server_imports_only_what_a_bento_holds(graph):
    used = {each for module in graph if room(module) == "serve" for each in graph[module]}
    assert used and [each for each in used if not each.startswith(SERVE_MAY_IMPORT)] == []


def test_adapt_has_few_loose_files(pytestconfig):
    assert len(list((pytestconfig.rootpath / "adapt").glob("*.py"))) <= 16


def test_only_the_network_classes_ask_which_kind_a_network_is(pytestconfig):
    asks = re.compile(
        rf"\.frozen\b(?<!self\.frozen)|settings\.freeze\b(?!,)|backbone\.library\b|(is|isinstance|issubclass|==).*({'|'.join(KINDS)})"
    )
    files = [
        path for package in ("adapt", "export") for path in (pytestconfig.rootpath / package).rglob("*.py")
    ]
    asking = {
        path.relative_to(pytestconfig.rootpath).as_posix() for path in files if asks.search(path.read_text())
    }
    assert asking == {"adapt/nn/networks.py"}


def test_only_the_commands_print(pytestconfig):
    files = (pytestconfig.rootpath / "adapt").rglob("*.py")
    printing = {path.stem for path in files if re.search(r"\bprint\(", path.read_text())}
    commands = {"callback", "evaluate", "sample_data", "workbook_cells"}
    # The others say why a process ends, or warn a program that calls scan_source by itself.
    assert printing <= commands | {"errors", "distributed", "tree"}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_needs_no_torch(command, pytestconfig):
    line = [sys.executable, "-X", "importtime", "-m", command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True, cwd=pytestconfig.rootpath)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert f"python -m {command}" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "onnxruntime", "bentoml"}


def test_the_public_names_resolve():
    assert [getattr(adapt, name).__name__ for name in adapt.__all__] == adapt.__all__


def test_few_lines_ask_which_task_it_is(pytestconfig):
    """Outside the tasks, the readers of labels and of models, and the pages."""
    asks = re.compile(
        r"\b(if|elif|and|or|not)\b.*(multi_label|thresholds\b|len\(header\)|\.shares:|\"accuracy\"|\"confusion\")"
        r"|isinstance\(.*(LabelSets|MultiLabel)|type\(\w+\.classes\)|(truth|hits)\.ndim|balances_classes"
    )
    own = (
        "adapt/tasks/",
        "adapt/images/datasets/",
        "adapt/nn/importing/",
        "adapt/report/",
        "adapt/labelling/page/",
    )
    asking = [
        f"{name}: {line.strip()}"
        for path in (pytestconfig.rootpath / "adapt").rglob("*.py")
        if not (name := path.relative_to(pytestconfig.rootpath).as_posix()).startswith(own)
        for line in path.read_text().splitlines()
        if asks.search(line) and not line.strip().startswith(("#", '"""'))
    ]
    assert 0 < len(asking) <= 38, "\n".join(asking)
