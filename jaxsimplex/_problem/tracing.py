"""Trace the user's functions into programs, and refuse those of the wrong form."""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import leaves_and_tree
from jaxsimplex._problem.program import Program, flatten, is_host_value, shapes_of
from jaxsimplex._problem.snapshot import snapshot
from jaxsimplex._problem.variables import Layout, concatenate

_FORMS = {
    "objective": "objective=lambda x: jnp.abs(A @ x - b).sum()",
    "constraints": "constraints=lambda x: A @ x - b, which means A @ x - b <= 0",
    "equalities": "equalities=lambda x: A @ x - b, which means A @ x - b == 0",
}
_MOST_CACHED = 64
_cache: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_cache_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Function:
    """A program from `(x, *args, *captured)` to one vector, and that vector's layout."""

    program: Program
    layout: Layout


def trace(
    name: str, function: Any, layout: Layout, dtype: np.dtype, args: tuple[Any, ...]
) -> tuple[Function, list[Any]]:
    """The argument `name` as a program, and the numbers that it closed over."""
    leaves, tree = leaves_and_tree(args)
    static = [None if is_data(leaf) else leaf for leaf in leaves]
    avals = tuple(jax.typeof(leaf) for leaf in leaves if is_data(leaf))
    # One entry a call site, so that a loop over fresh closures does not pile up their arrays.
    first = function[0] if isinstance(function, list | tuple) and function else function
    site = (
        name,
        getattr(first, "__code__", type(first)),
        layout,
        dtype,
        tree,
        avals,
        tracing_settings(),
    )
    seen = snapshot((function, static))
    with _cache_lock:
        if seen is not None and site in _cache and _cache[site][0][0] == seen[0]:
            _cache.move_to_end(site)
            return _cache[site][1]

    def flat_function(x: Array, *data: Any) -> Any:
        remaining = iter(data)
        filled = [next(remaining) if leaf is None else leaf for leaf in static]
        return _call(name, function, layout.unflatten(x), tree.unflatten(filled))

    traced = _trace(name, flat_function, jax.ShapeDtypeStruct((layout.size,), dtype), avals)
    # Taken afresh, because tracing may itself change what the function sees.
    seen = snapshot((function, static))
    if seen is not None and not any(isinstance(item, jax.core.Tracer) for item in traced[1]):
        with _cache_lock:
            _cache[site] = (seen, traced)
            if len(_cache) > _MOST_CACHED:
                _cache.popitem(last=False)
    return traced


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced; strings and functions pass through as they are."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) is bool or is_host_value(leaf)


def tracing_settings() -> Hashable:
    """The JAX settings that change what a function traces to."""
    names = (
        "jax_enable_x64",
        "jax_numpy_dtype_promotion",
        "jax_numpy_rank_promotion",
        "jax_default_matmul_precision",
    )
    return tuple(getattr(jax.config, name) for name in names)


def _call(name: str, function: Any, x: Any, args: tuple[Any, ...]) -> Any:
    several = name != "objective" and isinstance(function, list | tuple)
    for each in function if several else [function]:
        if not callable(each):
            hint = " SciPy's 'ineq' means >= 0, so negate it." * (name == "constraints")
            raise TypeError(
                f"{name} must be a function of (x, *args), not a {type(each).__name__}. "
                f"Write {_FORMS[name]}.{hint if isinstance(each, dict) else ''}"
            )
    return [each(x, *args) for each in function] if several else function(x, *args)


def _trace(
    name: str, function: Callable[..., Any], x: jax.ShapeDtypeStruct, avals: tuple[Any, ...]
) -> tuple[Function, list[Any]]:
    layouts = []

    def as_vector(*inputs: Any) -> Array:
        leaves, tree = leaves_and_tree(function(*inputs), is_leaf=lambda node: node is None)
        _check_output(name, leaves, tree)
        layouts.append(Layout(tree, tuple(map(np.shape, leaves)), (x.dtype,) * len(leaves)))
        return jnp.asarray(concatenate(leaves, x.dtype))

    try:
        with jax.default_matmul_precision("highest"):
            jaxpr = jax.make_jaxpr(as_vector)(x, *shapes_of(avals))
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array (see the error above). Use "
            "jax.numpy in place of numpy and math, and jnp.where or jnp.maximum in place of `if` "
            "and `max`. Numbers in args are traced too: close over those that set a shape. For a "
            "function that JAX cannot trace, use jaxsimplex.as_optax."
        ) from error
    except Exception as error:
        error.add_note(f"This happened while jaxsimplex called {name} as function(x, *args).")
        raise
    program, captured = flatten(jaxpr, extract=True)
    # Copied, so that a later change to the user's array cannot reach a cached trace.
    captured = [np.array(item) if is_host_value(item) else item for item in captured]
    return Function(program, layouts[0]), captured


def _check_output(name: str, leaves: list[Any], tree: Any) -> None:
    for leaf in leaves:
        if not is_data(leaf):
            raise TypeError(f"{name} returned {leaf!r}, not a number. Write {_FORMS[name]}.")
        dtype = jax.typeof(leaf).dtype
        if dtype == np.bool_:
            raise TypeError(
                f"{name} returned booleans, as a comparison does. Return the difference of its "
                f"two sides: {_FORMS[name]}."
            )
        narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
        if narrow or jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{name} returned {dtype}. Return real float32 or float64 values.")
    if name == "objective" and (tree.node_data() is not None or np.shape(leaves[0]) != ()):
        found = f"shape {np.shape(leaves[0])}" if tree.node_data() is None else str(tree)
        raise ValueError(
            f"objective must return one scalar, but returned {found}. Reduce it, as in "
            f"{_FORMS[name]}, or use jax.vmap to solve a batch of problems."
        )
