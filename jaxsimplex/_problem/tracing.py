"""Trace the user's functions into programs, and refuse those of the wrong form.

They are traced on every call. Nothing else can tell what Python code will read this time, and an
old trace would mark the answer to an old problem as a success.
"""

import dataclasses
import functools
import inspect
import traceback
import weakref
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._primitives import is_named_axis
from jaxsimplex._problem.black_box import BlackBox, standing_for
from jaxsimplex._problem.stacking import joined_rows
from jaxsimplex._problem.variables import Layout
from jaxsimplex._program.custom_rules import CLOSED_OVER
from jaxsimplex._program.flatten import MOST_ORDERS, flatten
from jaxsimplex._program.forms import sign_of
from jaxsimplex._program.program import Program
from jaxsimplex._program.reading import read
from jaxsimplex._program.unrolling import warn_if_unrolled
from jaxsimplex._pytrees import (
    has_tracers,
    hide,
    is_data,
    leaves_and_tree,
    owned,
    reveal,
    shapes_of,
)

_FORMS = {
    "objective": "objective=lambda x: jnp.abs(A @ x - b).sum()",
    "constraints": "constraints=lambda x: A @ x - b, which means A @ x - b <= 0",
    "equalities": "equalities=lambda x: A @ x - b, which means A @ x - b == 0",
}
_NEEDS_A_VALUE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class Function:
    """A program from `(x, *args, *captured)` to one vector, and that vector's layout."""

    program: Program
    layout: Layout
    # Whether slopes that are taken kink by kink may fail to be a subgradient where kinks coincide.
    has_mixed_kinks: bool
    # Whether its operations prove it convex. If not, it is tested before a success.
    is_plainly_convex: bool


def trace(
    functions: dict[str, Any], layout: Layout, dtype: np.dtype, args: Any, needs_hessians: bool
) -> tuple[dict[str, Function], list[Any], dict[str, list[Any]]]:
    """Each function as a program, the data in `args`, and the data that each closed over."""
    data, tree = leaves_and_tree(hide(args))
    shapes = [jax.ShapeDtypeStruct((layout.size,), dtype), *shapes_of(map(jax.typeof, data))]

    # The tracers that the functions were given. The references are weak, or JAX's leak checker
    # would report them.
    inputs: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def of_vector(name: str) -> Callable[..., tuple[Any, Layout]]:
        def function(x: Array, *leaves: Array) -> tuple[Any, Layout]:
            point = layout.unflatten(x)
            inputs.update({id(leaf): leaf for leaf in jax.tree.leaves((point, leaves))})
            with standing_for(leaves, data):
                return _rows(name, functions[name], reveal((point, tree.unflatten(leaves))), dtype)

        return function

    programs, captured = {}, {}
    with jax.default_matmul_precision("highest"):
        traced = {name: _trace(name, of_vector(name), shapes) for name in functions}
        # A solve with traced data may be differentiated later, which also takes Hessians.
        needs_hessians |= has_tracers((data, [jaxpr.consts for jaxpr, _ in traced.values()]))
        for name, (jaxpr, rows) in traced.items():
            program, values = flatten(jaxpr, orders=MOST_ORDERS if needs_hessians else 1)
            warn_if_unrolled(name, program)
            avals = (program.avals[slot] for slot in program.inputs[len(shapes) :])
            # The sign of a weight says whether its term is convex. Only these two conclusions are
            # kept, so a change of sign that affects neither makes no new compilation.
            form = read(program, tuple(map(sign_of, values))).form
            is_mixed = form.has_mixed_kinks and not program.has_black_box
            programs[name] = Function(program, rows, is_mixed, form.is_convex)
            captured[name] = [_kept(*pair, inputs) for pair in zip(values, avals, strict=True)]
    return programs, list(map(owned, data)), captured


def _kept(value: Any, aval: Any, inputs: Container[int]) -> Any:
    """A closed-over value that the user can no longer change, and that is safe to use.

    A custom derivative rule may have closed over x, or over a tracer whose trace has ended.
    """
    if not isinstance(value, jax.core.Tracer):
        return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
    if id(value) in inputs:
        raise TypeError(CLOSED_OVER)
    try:
        return jnp.copy(value)
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(CLOSED_OVER) from error


def _rows(name: str, given: Any, inputs: tuple[Any, Any], dtype: np.dtype) -> tuple[Any, Layout]:
    """The results of a function, or of a list or dict of them, as one vector; and their layout."""
    functions, outer = _functions_in(name, given)
    results: list[Any] = []

    def leaves_of(function: Any) -> list[Any]:
        result = _call(name, function, *inputs)
        leaves, tree = leaves_and_tree(result, is_leaf=lambda node: node is None)
        _check_output(name, leaves, tree)
        results.append(tree.unflatten(jax.ShapeDtypeStruct(np.shape(a), dtype) for a in leaves))
        return leaves

    calls = [functools.partial(leaves_of, function) for function in functions]
    vector = joined_rows(calls, inputs[0], dtype)
    shapes, tree = leaves_and_tree(outer.unflatten(results))
    return vector, Layout(tree, tuple(each.shape for each in shapes), (dtype,) * len(shapes))


def _functions_in(name: str, given: Any) -> tuple[list[Any], Any]:
    """The functions, and the lists and dicts that hold them. An objective must be just one."""

    def is_leaf(node: Any) -> bool:
        return name == "objective" or callable(node) or not isinstance(node, dict | list | tuple)

    # The multipliers of a tuple of functions come back as a list.
    is_tuple = isinstance(given, tuple) and not is_leaf(given)
    functions, outer = leaves_and_tree(list(given) if is_tuple else given, is_leaf)
    for each in functions:
        if not callable(each):
            # SciPy's constraints are dicts that hold this word.
            is_scipys = any(isinstance(leaf, str) and leaf == "ineq" for leaf in functions)
            raise TypeError(
                f"{name} must be a function of (x, *args), not a {type(each).__name__}. "
                f"Write {_FORMS[name]}." + " SciPy's 'ineq' means >= 0, so negate it." * is_scipys
            )
    return functions, outer


def _call(name: str, function: Any, x: Any, args: tuple[Any, ...]) -> Any:
    try:
        if name == "constraints" and isinstance(function, BlackBox):
            return function.largest_row(x, *args)
        return function(x, *args)
    except TypeError as error:
        if _accepts(function, 1 + len(args)):
            raise
        given = f"x and args, of length {len(args)}" if args else "x alone, as args is empty"
        remedy = (
            "Every function gets all of args, so write lambda x, *_: ... to ignore them."
            if args and any(_accepts(function, 1 + fewer) for fewer in range(len(args)))
            else "Pass the rest as args=(...), or close over them."
        )
        raise TypeError(f"{name} cannot be called with {given}. {remedy}") from error


def _accepts(function: Any, count: int) -> bool:
    """Whether it takes so many arguments, or has no signature that says otherwise."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)
    return True


def _trace(name: str, function: Callable[..., Any], shapes: list[Any]) -> tuple[Any, Layout]:
    """The jaxpr of a function with its results joined into one vector, and their layout."""
    layouts = []

    def as_vector(*inputs: Any) -> Array:
        vector, layout = function(*inputs)
        layouts.append(layout)
        return vector if isinstance(vector, jax.Array) else jnp.asarray(vector)

    try:
        jaxpr = jax.make_jaxpr(as_vector)(*shapes)
    except Exception as error:
        if _is_about_scipy_sparse(error):
            raise TypeError(
                f"{name} uses a SciPy sparse matrix, which JAX cannot trace. Convert it before the "
                "solve, with A = jax.experimental.sparse.BCOO.from_scipy_sparse(A). If it is "
                "small, A.toarray() is as good."
            ) from error
        if isinstance(error, _NEEDS_A_VALUE):
            raise TypeError(
                f"{name} needs the concrete value of a traced array (see the error above). Use "
                "jax.numpy in place of numpy and math, and jnp.where or jnp.maximum in place of "
                "`if` and `max`. Numbers in args are traced too: close over those that set a "
                "shape. For a function that JAX cannot trace, use jaxsimplex.black_box."
            ) from error
        error.add_note(f"This happened while jaxsimplex called {name} as function(x, *args).")
        raise
    if any(map(is_named_axis, jaxpr.effects)):
        raise TypeError(
            f"{name} uses a named axis, as lax.pmean or lax.axis_index does, but each problem is "
            "solved on its own. Compute that value before the solve, and pass it in args. To fit "
            "one x to all of the data, gather them and solve once."
        )
    return jaxpr, layouts[0]


def _is_about_scipy_sparse(error: Exception) -> bool:
    """Either SciPy has refused a traced array, or JAX has refused SciPy's matrix."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    texts = (str(error), *(frame.f_globals.get("__name__", "") for frame in frames))
    return any("scipy.sparse._" in text for text in texts)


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
        is_array = tree.node_data() is None
        raise ValueError(
            "objective must return one scalar, but returned "
            f"{f'shape {np.shape(leaves[0])}' if is_array else tree}. Reduce it, as in "
            f"{_FORMS[name]}, or use jax.vmap to solve a batch of problems."
            + ("" if is_array else " There is no has_aux: compute the rest from solution.x.")
        )
