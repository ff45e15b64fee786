"""The packages' outsides: which imports what, and what starts without torch."""

import ast
import subprocess
import sys

import pytest

import adapt

MAY_IMPORT = {
    "adapt": ("adapt",),
    "serve": ("serve", "adapt.datasets", "adapt.errors", "adapt.images"),
    "export": ("export", "adapt", "serve"),
}
INNER_PACKAGES = ["training", "assessment", "runs", "data", "pseudolabels", "nn", "datasets", "images"]
COMMANDS = [
    "adapt.train",
    "adapt.evaluate",
    "adapt.retarget",
    "adapt.sample_data",
    "export.onnx",
    "serve",
    "serve.predict",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package, pytestconfig):
    names = {name for path in (pytestconfig.rootpath / package).rglob("*.py") for name in imports(path)}
    ours = {name for name in names if name.split(".")[0] in (*MAY_IMPORT, "benchmarks", "tests")}
    assert ours and [name for name in ours if not name.startswith(MAY_IMPORT[package])] == []
    assert package != "serve" or not [name for name in names if name.startswith("torch")]


@pytest.mark.parametrize("package", INNER_PACKAGES)
def test_an_inner_package_uses_only_those_below_it(package, pytestconfig):
    names = {
        name for path in (pytestconfig.rootpath / "adapt" / package).rglob("*.py") for name in imports(path)
    }
    used = {name.split(".")[1] for name in names if name.startswith("adapt.")}
    assert used and not used & set(INNER_PACKAGES[: INNER_PACKAGES.index(package)])
    assert package != "pseudolabels" or used == {package}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_needs_no_torch(command, pytestconfig):
    line = [sys.executable, "-X", "importtime", "-m", command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True, cwd=pytestconfig.rootpath)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert f"python -m {command}" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "onnxruntime", "bentoml"}


def test_the_public_names_resolve():
    assert [getattr(adapt, name).__name__ for name in adapt.__all__] == adapt.__all__
