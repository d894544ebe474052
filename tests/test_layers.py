"""No import runs backward through the architecture of docs/contributing.md."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsimplex"
# Each may import those before it.
LAYERS = """_pytrees _primitives _arrays _backend _solution rates _methods _program _problem _oracle
_newton _solver _report _batched _derivatives _compilation _minimize _stepwise _optax plot
__init__""".split()  # noqa: SIM905


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsimplex"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert all(LAYERS.index(layer) <= own for layer in imported(path)), path
