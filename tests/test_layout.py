"""Imports point one way, a class name means one thing, and no compute path leaves TensorFlow."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "tfp_stgp").rglob("*.py"))


def documented_order():
    table = (ROOT / "docs" / "architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    return re.findall(r"^\| `([\w/]+)` \|", table, re.MULTILINE)


def imports(path):
    """(module's parts, name or None, the name bound) for each import, wherever it stands."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name.split("."), None, alias.asname
        elif isinstance(node, ast.ImportFrom):
            package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = [*package, *(node.module.split(".") if node.module else ())]
            for alias in node.names:
                yield module, alias.name, alias.asname or alias.name


def part_of(module):
    """The name in the documented layout for a module, which is given as its dotted parts."""
    _, top, below, *_ = *module, None, None
    if top != "inference":
        return top
    is_folder = below and (ROOT / "tfp_stgp" / top / below / "__init__.py") in SOURCES
    return f"inference/{below if is_folder else 'rules'}"


def imported(path):
    """The parts of the package that a file imports."""
    for module, name, _ in imports(path):
        if module[0] == "tfp_stgp" and (module[1:] or name):
            yield part_of([*module, name])


def file_of(module):
    base = ROOT.joinpath(*module)
    candidates = base / "__init__.py", base.with_suffix(".py")
    return next((path for path in candidates if path in SOURCES), None)


def home_of(module, name):
    """The file that a name comes from, through any `__init__` that only passes it on."""
    path = file_of(module)
    if name is None or path is None or path.name != "__init__.py":
        return path
    if file_of([*module, name]):
        return file_of([*module, name])
    for source, original, bound in imports(path):
        if bound == name:
            return home_of(source, original)
    return path


def files_needed(path):
    homes = {home_of(module, name) for module, name, _ in imports(path)} - {None}
    if path.name == "__init__.py":
        return {home for home in homes if path.parent not in home.parents}
    return homes


def test_imports_point_one_way():
    order, edges = documented_order(), set()
    for path in SOURCES:
        part = part_of(path.relative_to(ROOT).with_suffix("").parts)
        if not part.startswith("__"):
            assert part in order, f"add {part} to docs/architecture.md"
            edges |= {(part, other) for other in imported(path)}
    rank = {name: index for index, name in enumerate(order)}
    assert ("inference/solvers", "inference/engines") in edges
    assert not [(a, b) for a, b in edges if rank.get(b, -1) > rank.get(a, -1)]


def test_no_files_import_each_other_in_a_circle():
    graph = {path: files_needed(path) for path in SOURCES}
    engines = ROOT / "tfp_stgp" / "inference" / "engines"
    assert engines / "step.py" in graph[engines / "sweeps.py"]
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        circle = [str(path.relative_to(ROOT)) for path in reversed(error.args[1])]
        pytest.fail(" imports ".join(circle), pytrace=False)


def test_no_class_name_is_defined_twice():
    homes = collections.defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.relative_to(ROOT / "tfp_stgp").as_posix())
    # The kernel and the distribution are both public under this name.
    assert homes.pop("LEG") == ["distributions/leg.py", "kernels/leg.py"]
    doubled = {name: paths for name, paths in homes.items() if len(paths) > 1}
    assert not doubled, "\n".join(f"{name}: {paths}" for name, paths in doubled.items())


def test_only_reading_chunks_goes_through_python():
    users = [x for x in SOURCES if re.search(r"\b(py|numpy)_function\b", x.read_text())]
    assert users == [ROOT / "tfp_stgp" / "models" / "chunked.py"]
