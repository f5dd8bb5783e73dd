"""Imports point only up the list of docs/architecture.md."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "src" / "hypercircle"
LAYERS = [
    *("degrees", "runtime", "expressions", "mesh", "fem", "quadrature", "model", "discretisation", "linalg", "pair"),
    *("methods", "estimator", "points", "adapt", "auditing", "results", "report", "runs", "case", "cli", "paper"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *inner in (module.split(".") for module in modules):
            if package == "hypercircle" and inner and inner[0] in LAYERS:
                yield inner[0]


def test_imports_point_up():
    downward = set()
    for path in SOURCE.rglob("*.py"):
        name = path.relative_to(SOURCE)
        layer = Path(name.parts[0]).stem
        if not layer.startswith("__"):
            assert layer in LAYERS, f"Give {layer} its place in the list."
            below = LAYERS[LAYERS.index(layer) + 1 :]
            downward |= {(name.as_posix(), other) for other in imported_layers(path) if other in below}
    assert not downward
