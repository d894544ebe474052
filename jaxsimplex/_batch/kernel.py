"""Compile a small function, loops and all, into one CPU kernel.

XLA's CPU runtime launches each fused operation separately, and for a small problem the launches
cost ten times the arithmetic. XLA compiles a loop whole if it judges it tiny, by wrapping it in
a call with the attribute `xla_cpu_small_call`. Setting that attribute asks for the same.

That path has no scatter, sort, LAPACK or library fusion, and fails to compile if it meets one.
So it is taken only for programs made of the operations listed here, at sizes that XLA keeps
from its libraries.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsimplex._arrays import leaves_and_tree, zeros_like
from jaxsimplex._problem.program import all_equations

_CALLS = {"cond", "custom_jvp_call", "custom_vjp_call", "jit", "scan", "while"}
_OPERATIONS = set(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    concatenate convert_element_type copy cos cosh cumsum div dot_general dynamic_slice
    dynamic_update_slice eq exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad pow reduce reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape rev round rsqrt select_n shift_right_arithmetic sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    xor""".split()  # noqa: SIM905
)
# Beyond these sizes XLA uses a library. A matrix that only multiplies
# vectors may be larger, and a product of two matrices must be tiny on every side.
_LARGEST_ARRAY, _LARGEST_MATRIX, _LONGEST_PRODUCT_SIDE = 4095, 2**15, 7
_DTYPES = set(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))


def fits_one_kernel(jitted: Any, *args: Any) -> bool:
    """Whether a jitted function can be compiled so, for arguments of these shapes."""
    return all(map(_is_supported, all_equations(jitted.trace(*args).jaxpr)))


def as_kernel(jitted: Any) -> Callable[..., Any]:
    """The same function for the CPU, as one kernel where it fits. It must not be batched."""

    def call(*args: Any) -> Any:
        return call_as_kernel(jitted, *args) if fits_one_kernel(jitted, *args) else jitted(*args)

    return call


def call_as_kernel(jitted: Any, *args: Any) -> Any:
    """For a function that is known to fit."""
    leaves, tree = leaves_and_tree(args)
    shapes = jitted.eval_shape(*args)

    @jax.jit
    def kernel(arrays: list[Any]) -> Any:
        given = iter(arrays)
        inner = tree.unflatten([next(given) if x.size else jnp.zeros_like(x) for x in leaves])
        # XLA aborts here on a parameter that it has optimized out of use. So all of them
        # feed a test that is always false, for reasons that it cannot see.
        total = sum(array.ravel()[0].astype(jnp.float32) for array in arrays)
        return lax.cond(total > total + 1, lambda: zeros_like(shapes), lambda: jitted(*inner))

    # Without the barrier, XLA would copy constants in and leave their parameters unused.
    results = kernel(lax.optimization_barrier([_unsharded(x) for x in leaves if x.size]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(_unsharded, results)


def _unsharded(array: Any) -> Any:
    """The same array. A kernel cannot communicate, and no sharding spreads across a gather."""
    if jax.device_count() == 1 or array.size < 2 or jax.sharding.get_abstract_mesh().manual_axes:
        return array
    places = lax.iota(np.int32, array.size).reshape(array.shape)
    return jnp.ravel(array).at[places].get(mode="promise_in_bounds")


def _is_supported(equation: Any) -> bool:
    name = equation.primitive.name
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(getattr(aval, "dtype", None) in _DTYPES for aval in avals):
        return False
    if name in _CALLS:
        return True
    largest = _LARGEST_MATRIX if name == "transpose" else _LARGEST_ARRAY
    if name == "dynamic_slice":  # only what it reads counts
        avals = avals[1:]
    if name == "dot_general":
        left, right, result = avals
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        inner = math.prod(left.shape[axis] for axis in contracted)
        shared = max(1, inner * math.prod(left.shape[axis] for axis in batch))
        sides = (left.size // shared, right.size // shared)
        if min(sides) > 1 and contracted and max(*sides, inner) > _LONGEST_PRODUCT_SIDE:
            return False
        if sorted((left.ndim, right.ndim)) == [1, 2] and result.ndim == len(contracted) == 1:
            largest = _LARGEST_MATRIX if max(*sides, inner) <= _LARGEST_ARRAY else 0
    return name in _OPERATIONS and all(aval.size <= largest for aval in avals)
