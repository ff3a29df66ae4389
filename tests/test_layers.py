"""Imports run one way, and each file has its own name."""

import ast
from collections import Counter
from pathlib import Path

import acgdjax

ROOT = Path(acgdjax.__file__).parent
# Each folder may import only those before it.
LAYERS = [
    *("_core", "_cones", "_jaxpr", "_devices", "_compile", "_linalg", "_model", "_flat"),
    *("_results", "_kinks", "_termination", "_steps", "_derivatives", "_audit", "_solvers"),
    *("_driver", "_batches", "_compat"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_private_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("_*/__init__.py")} == set(LAYERS)


def test_a_layer_imports_only_those_below_it():
    upward = [
        (str(path.relative_to(ROOT)), name)
        for height, layer in enumerate(LAYERS)
        for path in (ROOT / layer).rglob("*.py")
        for name in imports(path)
        if name.startswith("acgdjax.") and name.split(".")[1] not in LAYERS[: height + 1]
    ]
    assert not upward


def test_the_loop_knows_only_the_solvers_protocol():
    names = [name for name in imports(ROOT / "_driver" / "loop.py") if "._solvers." in name]
    assert names and all(name.startswith("acgdjax._solvers.base.") for name in names)


def test_few_private_files_are_loose():
    assert len(list(ROOT.glob("_[a-z]*.py"))) <= 6


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in ROOT.rglob("*.py") if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []
