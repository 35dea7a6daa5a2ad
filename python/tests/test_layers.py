"""Imports within the package run downward, those inside functions too."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCES = Path(__file__).resolve().parents[1]

# Each package's parts, highest first. A part may import itself and those on later lines.
ORDER = {
    "nfsa": [
        ["__main__"],
        ["_cli"],
        ["__init__"],
        ["_server"],
        ["_node"],
        ["flower", "torch"],
        ["_privacy"],
        ["_core"],
        ["_checks", "_errors"],
    ],
    "nfsa.flower": [
        ["__init__"],
        ["_server", "_node", "_records"],
        ["_messages"],
        ["_charter"],
        ["_groups", "_plan"],
        ["_native"],
    ],
    "nfsa.torch": [
        ["__init__"],
        ["_trainer"],
        ["_arguments", "_batches", "_clip", "_mixing"],
        ["_single"],
        ["_model", "_randomness"],
    ],
}


def imported_names(path):
    """Yield the full name of all that a file imports."""
    package = ".".join(path.parent.relative_to(SOURCES).parts)
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", ORDER)
def test_imports_run_downward(package):
    lines = {part: i for i, parts in enumerate(ORDER[package]) for part in parts}
    prefix = package.split(".")
    folder = SOURCES.joinpath(*prefix)
    parts = {path: Path(path.relative_to(folder).parts[0]).stem for path in folder.rglob("*.py")}
    assert set(parts.values()) == set(lines), "each part needs a place in ORDER"

    upward = []
    for path, source in parts.items():
        for name in imported_names(path):
            if name.split(".")[: len(prefix)] != prefix:
                continue
            head = name.removeprefix(f"{package}.").split(".")[0]
            target = head if head in lines else "__init__"
            if target != source and lines[target] <= lines[source]:
                upward.append(f"{path.relative_to(SOURCES)} imports {name}")
    assert not upward, "\n".join(upward)
