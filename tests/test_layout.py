"""Imports point one way, and no compute path leaves TensorFlow."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "tfp_stgp").rglob("*.py"))


def documented_order():
    table = (ROOT / "docs" / "architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    return re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)


def imported(path):
    """The top-level parts of the package that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = [*path.relative_to(ROOT).parts[: -node.level], *(node.module or "").split(".")]
            names = [[*filter(None, base), alias.name] for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == "tfp_stgp" and len(name) > 1)


def test_imports_point_one_way():
    order, edges = documented_order(), set()
    for path in SOURCES:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        if not own.startswith("__"):
            assert own.startswith("_") or own in order, f"add {own} to docs/architecture.md"
            edges |= {(own, other) for other in imported(path)}
    rank = {name: index for index, name in enumerate(order)}
    assert ("models", "engines") in edges
    assert not [(a, b) for a, b in edges if rank.get(b, -1) > rank.get(a, -1)]


def test_only_reading_chunks_goes_through_python():
    found = [x for x in SOURCES if re.search(r"\b(py|numpy)_function\b", x.read_text())]
    assert found == [ROOT / "tfp_stgp" / "models" / "chunked" / "model.py"]
