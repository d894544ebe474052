"""The architecture of docs/contributing.md, as far as the source can show it."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsimplex"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# Each may import those before it.
LAYERS = """_pytrees _sources _primitives _arrays _backend _solution rates _program _problem _result
_simplex _newton _interior _solve _log _derivatives _batched _arguments _dispatch _minimize
_stepwise _optax plot __init__""".split()  # noqa: SIM905


def imported(tree):
    """Imports for the type checker alone are not at the top level, and do not count."""
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsimplex"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def files_with(is_wanted):
    return {name for name, tree in SOURCES.items() if any(map(is_wanted, ast.walk(tree)))}


def test_imports_run_one_way():
    for name, tree in SOURCES.items():
        own = LAYERS.index(name.split("/")[0].removesuffix(".py"))
        assert all(LAYERS.index(layer) <= own for layer in imported(tree)), name


def test_only_verdicts_make_a_status():
    """Elsewhere, a status may be named only to be compared with."""

    def is_status(node):
        return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "Status"

    def makes_status(node):
        is_test = isinstance(node, ast.Call) and ast.unparse(node.func) == "has_status"
        is_test |= isinstance(node, ast.Compare)
        return not is_test and any(map(is_status, ast.iter_child_nodes(node)))

    # The second has the table of advice.
    assert files_with(makes_status) == {"_simplex/verdicts.py", "_solution.py"}


def test_only_the_policy_reads_its_plan():
    def reads_plan(node):
        return isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("plan")

    assert files_with(reads_plan) == {"_simplex/policy.py"}
