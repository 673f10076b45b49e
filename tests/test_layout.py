import ast
from pathlib import Path

import openmm_mdgle

ORDER = [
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
    "estimation",
    "recording",
    "analysis",
    "cli",
]
PACKAGE = Path(openmm_mdgle.__file__).parent


def rank(parts):
    return ORDER.index(parts[0]) if parts and parts[0] in ORDER else -1


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*.py")):
        here = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*here[: -node.level], *(node.module or node.names[0].name).split(".")]
                wrong += [(here, target)] * (rank(target) > rank(here))
    assert wrong == []
