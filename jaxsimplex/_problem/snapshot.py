"""What a function can see, so that a trace is reused only while none of it has changed.

`jax.jit` reuses a trace even after a global or a closed-over array has changed. Here that
would mark the answer to an old problem as a success.
"""

import functools
import hashlib
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_ATOMS = (str, bytes, int, type(None))
_LIBRARIES = {"builtins", "jax", "jaxlib", "jaxsimplex", "numpy", "optax", "scipy"}
# Past this many objects, tracing again is cheaper than looking.
_MOST_OBJECTS = 2000


class _Unknowable(Exception):
    pass


class _Walk:
    def __init__(self) -> None:
        self.marks: list[Any] = []
        self.pinned: list[Any] = []
        self.seen: dict[int, int] = {}
        self.visited: list[Any] = []

    def visit(self, value: Any, names: frozenset[str]) -> None:
        if isinstance(value, jax.core.Tracer) or len(self.marks) > _MOST_OBJECTS:
            raise _Unknowable
        if isinstance(value, _ATOMS):
            self.marks.append((type(value), value))
        elif isinstance(value, float | complex | np.generic):
            self.marks.append((type(value), repr(value)))
        elif isinstance(value, types.ModuleType):
            self.visit_module(value, names)
        elif id(value) in self.seen:
            self.marks.append(self.seen[id(value)])
        else:
            self.seen[id(value)] = len(self.marks)
            self.visited.append(value)
            self.visit_object(value, names)

    def visit_module(self, module: types.ModuleType, names: frozenset[str]) -> None:
        self.marks.append(module.__name__)
        if not _is_library(module.__name__) and hash((id(module), names)) not in self.seen:
            self.seen[hash((id(module), names))] = 0
            self.visit_namespace(vars(module), names)

    def visit_namespace(self, namespace: Any, names: frozenset[str]) -> None:
        for name in sorted(names.intersection(namespace)):
            self.visit(namespace[name], names)

    def visit_object(self, value: Any, names: frozenset[str]) -> None:
        parts: Any = ()
        if isinstance(value, np.ndarray):
            self.marks.append((value.shape, value.dtype, hashlib.sha1(value.tobytes()).digest()))
        elif isinstance(value, types.FunctionType):
            self.pin(value.__code__)
            if not _is_library(value.__globals__.get("__name__")):
                names = _names_in(value.__code__)
                self.visit_namespace(value.__globals__, names)
            parts = (
                value.__defaults__,
                value.__kwdefaults__,
                *_cells(value),
                *vars(value).values(),
            )
        elif isinstance(value, tuple | list | dict | set | frozenset):
            self.marks.append((type(value), len(value)))
            parts = (*value, *value.values()) if isinstance(value, dict) else value
        elif isinstance(value, types.MethodType):
            parts = (value.__func__, value.__self__)
        elif isinstance(value, functools.partial):
            parts = (value.func, value.args, value.keywords)
        elif isinstance(value, staticmethod | classmethod):
            parts = (value.__func__,)
        elif isinstance(value, property):
            parts = (value.fget,)
        else:
            self.pin(value)
            parts = _attributes(value)
        for part in parts:
            self.visit(part, names)

    def pin(self, value: Any) -> None:
        self.marks.append(id(value))
        self.pinned.append(value)


def snapshot(value: Any) -> tuple[Hashable, list[Any]] | None:
    """A key for all that `value` reaches, and the objects to keep alive as long as the key.

    None if it reaches a tracer, too much, or something whose state cannot be read.
    """
    walk = _Walk()
    try:
        walk.visit(value, frozenset())
    except (_Unknowable, RecursionError):
        return None
    return tuple(walk.marks), walk.pinned


def _attributes(value: Any) -> list[Any]:
    if isinstance(value, type):
        if _is_library(value.__module__):
            return []
        own = vars(value).items()
        kept = [item for name, item in own if name == "__call__" or not name.startswith("_" * 2)]
        return [*kept, *value.__bases__]
    if isinstance(value, jax.Array):
        return []
    if _is_library(type(value).__module__):
        # `jax.jit` and `jax.custom_jvp` wrap a function that may itself see things.
        return [getattr(value, "__wrapped__", None)]
    if not hasattr(value, "__dict__") or getattr(value, "__slots__", None):
        raise _Unknowable
    return [type(value), *vars(value).values()]


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            yield None


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
