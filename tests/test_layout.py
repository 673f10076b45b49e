import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import openmm_mdgle

ORDER = [
    "core",
    "biases",
    "series",
    "cvs",
    "drives",
    "correlation",
    "potentials",
    "models",
    "io",
    "data",
    "diagnostics",
    "integrators",
    "kinetics",
    "assessment",
    "estimation",
    "recording",
    "adaptive",
    "beads",
    "analysis",
    "cli",
]
PACKAGE = Path(openmm_mdgle.__file__).parent


def rank(parts):
    name = parts[0].removesuffix(".py") if parts else ""
    return ORDER.index(name) if name in ORDER else 0


def imports(path):
    """The package's own modules that a file imports, also inside its functions."""
    here = path.relative_to(PACKAGE).parts
    # What only a type checker imports never runs.
    source = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text("utf-8"))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = PACKAGE.joinpath(*here[: -node.level], *(node.module or "").split("."))
            modules = [base / alias.name for alias in node.names] if base.is_dir() else [base]
            yield from (module.with_suffix(".py") for module in modules)


def test_no_imports_run_in_a_circle():
    graph = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_numerics_do_not_know_of_files():
    numerics = [
        path
        for name in ("diagnostics", "kinetics", "estimation")
        for path in (PACKAGE / name).rglob("*.py")
    ]
    assert [
        path for path in numerics if any(PACKAGE / "io" in m.parents for m in imports(path))
    ] == []


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER) - {"series"}
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*.py")):
        here = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*here[: -node.level], *(node.module or node.names[0].name).split(".")]
                if rank(target) > rank(here):
                    wrong.append((here, target))
    assert wrong == []
