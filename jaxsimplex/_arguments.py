"""Check the arguments of `minimize`, and make a `Problem` of them.

Every error names the argument and says what to write in its place.
"""

import contextlib
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxsimplex._backend.kernel import is_one_kernel_on
from jaxsimplex._interior.method import Interior, with_guess_chosen
from jaxsimplex._problem.problem import (
    DEFAULT_FEAS_TOL,
    DEFAULT_TOL,
    Parameters,
    Problem,
    Structure,
)
from jaxsimplex._problem.tracing import trace
from jaxsimplex._problem.variables import Layout, as_real_array, parse_like_variable, parse_variable
from jaxsimplex._pytrees import has_tracers, hide
from jaxsimplex._simplex.method import Method, parse_flag
from jaxsimplex._simplex.simplex import Simplex

DEFAULT_METHOD: Method = Simplex()
# Steps are counted in int32, and the count must be able to pass the limit by one.
_MOST_STEPS = 2**31 - 2


def parse_problem(
    objective: Any,
    x0: Any,
    args: Any,
    *,
    constraints: Any = None,
    equalities: Any = None,
    bounds: Any = None,
    radius: Any = None,
    tol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    method: Any = DEFAULT_METHOD,
    multipliers: Any = False,
    refine: Any = False,
    history: Any = 0,
    dtype: Any = None,
) -> Problem:
    """Check and trace the arguments of `minimize`."""
    x0, bounds, radius = map(_hide_functions, (x0, bounds, radius))
    layout, start = parse_variable(x0)
    working, dtype = _parse_dtype(dtype), start.dtype
    is_interior_alone = isinstance(method, Interior)
    if is_interior_alone and _parse_history(history):
        raise ValueError("history records cuts, and method=Interior() makes none. Leave one out.")
    method = (
        DEFAULT_METHOD if is_interior_alone else parse_method(method, "jaxsimplex.Interior(), ")
    )
    lower, upper = _parse_bounds(bounds, layout, dtype)
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    multipliers, refine = parse_flag(multipliers, "multipliers"), parse_flag(refine, "refine")
    optional = {"constraints": constraints, "equalities": equalities}
    given = {"objective": objective} | {k: f for k, f in optional.items() if f is not None}
    needs_hessians = multipliers or refine or has_tracers((lower, upper))
    functions, data, captured = trace(given, layout, dtype, args, needs_hessians)
    structure = Structure(
        layout,
        functions["objective"],
        functions.get("constraints"),
        functions.get("equalities"),
        method=method,
        multipliers=multipliers,
        refine=refine,
        history=_parse_history(history),
        feas_tol_given=feas_tol is not None,
        has_bounds=bool(jax.tree.leaves(bounds)),
        given_dtype=dtype,
        dtype=working,
        one_kernel=is_one_kernel_on(),
        only_guess=is_interior_alone,
    )
    problem = Problem(
        structure,
        Parameters(data, captured, lower, upper),
        start,
        None if radius is None else parse_radius(radius, layout, dtype),
        _parse_tolerance(tol, "tol", dtype, DEFAULT_TOL),
        _parse_tolerance(feas_tol, "feas_tol", dtype, DEFAULT_FEAS_TOL),
        _parse_max_steps(max_steps, method.default_steps(layout.size)),
    )
    if problem.has_black_box and (multipliers or refine):
        raise TypeError(
            f"{'refine' if refine else 'multipliers'}=True needs second derivatives, which a "
            "black_box function lacks. Leave it out, or write the function in jax.numpy."
        )
    return with_guess_chosen(problem)


def _hide_functions(tree: Any) -> Any:
    """Hide the functions among a model's leaves. Its activations, say, are not variables."""
    leaves = jax.tree.leaves(tree)
    return hide(tree, callable) if len(leaves) > 1 and any(map(callable, leaves)) else tree


def parse_method(method: Any, others: str = "") -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be {others}jaxsimplex.Simplex(...) or jaxsimplex.Ellipsoid(...), "
            f"not {method!r}."
        )
    return method


def parse_radius(radius: Any, layout: Layout, dtype: np.dtype) -> Any:
    vector = parse_like_variable(radius, layout, dtype, "radius", math.nan)
    if not isinstance(vector, jax.core.Tracer):
        known = jax.device_get(vector)
        if not np.all((known > 0) & np.isfinite(known)):
            raise ValueError(f"radius must be positive and finite, such as 10.0, not {radius}.")
    return vector


def _parse_bounds(bounds: Any, layout: Layout, dtype: np.dtype) -> tuple[Any, Any]:
    sides = (None, None) if bounds is None else bounds
    x0_is_tuple = issubclass((layout.tree.node_data() or (object,))[0], tuple)
    if (
        not isinstance(sides, tuple)
        or len(sides) != 2
        or (not x0_is_tuple and any(isinstance(side, tuple) for side in sides))
    ):
        raise TypeError(
            "bounds must be a tuple (lower, upper), not one pair per variable as in SciPy. For "
            "0 <= x[0] <= 1 and 2 <= x[1] <= 3, write bounds=([0, 2], [1, 3]). Each side is None, "
            "a scalar, or a list or array shaped like x0. For SciPy's Bounds, pass (b.lb, b.ub)."
        )
    return (
        parse_like_variable(sides[0], layout, dtype, "bounds[0]", -math.inf),
        parse_like_variable(sides[1], layout, dtype, "bounds[1]", math.inf),
    )


def _parse_scalar(value: Any, name: str) -> Any:
    array = as_real_array(value, name)
    array = array if isinstance(array, jax.core.Tracer) else jax.device_get(array)
    if array.ndim or array.dtype == np.bool_:
        raise TypeError(f"{name} must be one number, or None for the default, not {value!r}.")
    return array


def _parse_tolerance(value: Any, name: str, dtype: np.dtype, defaults: dict[int, float]) -> Any:
    if value is None:
        return None
    default, array = defaults[dtype.itemsize], _parse_scalar(value, name)
    if not isinstance(array, jax.core.Tracer) and not 0 <= float(array) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, such as {default}, not {value}.")
    return array.astype(dtype)


def _parse_max_steps(value: Any, default: int) -> Any:
    array = _parse_scalar(default if value is None else value, "max_steps")
    if isinstance(array, jax.core.Tracer):
        return array.astype(np.int32)
    if not 1 <= float(array) < math.inf or float(array) % 1:
        raise ValueError(f"max_steps must be a positive whole number, such as 10_000, not {value}.")
    return np.int32(min(int(array), _MOST_STEPS))


def _parse_dtype(value: Any) -> np.dtype | None:
    if value is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        if (dtype := np.dtype(value)) in (np.float32, np.float64):
            return dtype
    raise TypeError(
        f"dtype must be jnp.float32, jnp.float64 or None for the default, not {value!r}."
    )


def _parse_history(value: Any) -> int:
    if value is None or value is False:
        return 0
    if value is True or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ValueError(f"history is the number of steps to record, such as 500, not {value!r}.")
    return int(value)
