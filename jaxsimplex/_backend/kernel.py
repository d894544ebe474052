"""Compile a small function, loops and all, into one CPU kernel.

XLA's CPU runtime launches each fused operation separately, and for a small problem the launches
cost ten times the arithmetic. XLA compiles a loop whole if it judges it tiny, by wrapping it in
a call with the attribute `xla_cpu_small_call`. Setting that attribute asks for the same.

That path has no scatter, sort, LAPACK or library fusion, and fails to compile if it meets one.
So we first replace what we can by the loops of `stand_ins.py`. Then the path is taken only if every
operation is in `FITS_KERNEL` (see `_primitives.py`), at a size that XLA keeps from its libraries.
"""

import functools
import math
import os
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxsimplex._arrays import with_entry, zeros_like
from jaxsimplex._backend.stand_ins import is_split_by_xla, stand_in_for
from jaxsimplex._primitives import FITS_KERNEL, KERNEL_CALLS, nested_jaxprs
from jaxsimplex._pytrees import leaves_and_tree, shapes_of
from jaxsimplex._sources import at_line

# XLA does not document the attribute, so users can turn this path off, and it is off by default on
# a release of jaxlib that is newer than any that the tests have run on.
_SWITCH = "JAXSIMPLEX_ONE_KERNEL"
_NEWEST_TRIED = (0, 12)

# With arrays larger than this, launches are a small part of the time and a kernel gains nothing.
_LARGEST_ARRAY = 2**15
# XLA hands larger reductions, and matrix products with any longer side, to a library. These are its
# limits and not ours: with larger figures here, such a kernel would fail to compile.
_LARGEST_REDUCTION, _LONGEST_PRODUCT_SIDE = 4095, 7
_DTYPES = {*map(np.dtype, ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64"))}
_DTYPES.add(jax.dtypes.float0)

# A solve asks about the same jaxprs many times. So we remember those that fit as they are, and for
# the others, their version with stand-ins.
_fitting: weakref.WeakSet[Any] = weakref.WeakSet()
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_one_kernel_on() -> bool:
    """What the environment says; by default, on for the releases of jaxlib that were tried."""
    setting = os.environ.get(_SWITCH, "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"{_SWITCH} must be 0 (off), 1 (on) or unset, not {setting!r}.")
    return setting == "1" if setting else _was_tried(jaxlib.version.__version__)


@functools.cache  # The cache makes it warn only once.
def _was_tried(version: str) -> bool:
    tried = tuple(map(int, version.split(".")[:2])) <= _NEWEST_TRIED
    if not tried:
        warnings.warn(
            f"jaxsimplex has not been tried with jaxlib {version}, so its one-kernel path is off "
            f"and small problems run many times slower on a CPU. Set {_SWITCH}=1 to turn it on "
            f"anyway, or {_SWITCH}=0 to silence this warning.",
            stacklevel=5,
        )
    return tried


def fits_one_kernel(jitted: Any, *args: Any) -> bool:
    """Whether a jitted function can be compiled so, for arguments of these shapes."""
    return obstacle(jitted, *args) is None


def obstacle(jitted: Any, *args: Any) -> str | None:
    """What keeps a jitted function out of one kernel, in words for the user."""
    nested = _first_unsupported(with_stand_ins(jitted.trace(*args).jaxpr).jaxpr)
    if not nested:
        return None
    first, line = nested[-1], at_line([equation.source_info for equation in nested])
    # The solver's own operations are ones that fit, unless their arrays are too large.
    if not line and first.primitive.name in FITS_KERNEL:
        return "the size of the problem"
    arrays = ", ".join(atom.aval.str_short() for atom in first.invars or first.outvars)
    return f"{first.primitive.name}({arrays}){line}"


def as_kernel(jitted: Any) -> Callable[..., Any]:
    """The same function for the CPU, as one kernel where it fits. It must not be batched."""

    def call(*args: Any) -> Any:
        return call_as_kernel(jitted, *args) if fits_one_kernel(jitted, *args) else jitted(*args)

    return call


def call_as_kernel(jitted: Any, *args: Any, count: int = 0) -> Any:
    """Call a function that is known to fit, as one kernel.

    With a `count`, the function takes an index as its first argument. The kernel then calls it for
    each index in turn, and stacks the results.
    """
    index = [np.int32(0)] if count else []
    traced, shapes = jax.make_jaxpr(jitted, return_shape=True)(*index, *args)
    function, (outputs, tree) = core.jaxpr_as_fun(with_stand_ins(traced)), leaves_and_tree(shapes)

    def for_each_index(*arrays: Any) -> Any:
        span, zeros = (jnp.int32(0), jnp.int32(count)), zeros_like(outputs, count)
        return lax.fori_loop(
            *span, lambda k, done: with_entry(done, k, function(k, *arrays)), zeros
        )

    arrays = list(map(unsharded, jax.tree.leaves(args)))
    results = run_as_kernel(for_each_index if count else function, arrays)
    return tree.unflatten(map(unsharded, results))


def run_as_kernel(function: Callable[..., list[Any]], arrays: Sequence[Any]) -> list[Any]:
    """`function(*arrays)` as one kernel. It must need no stand-ins, and hold no sharded array."""

    @jax.jit
    def kernel(operands: list[Any]) -> Any:
        given = iter(operands)
        inner = [next(given) if x.size else jnp.zeros_like(x) for x in arrays]
        return function(*inner), lax.optimization_barrier(operands)

    # XLA aborts on a kernel with a parameter that it has optimized out of use, so the kernel also
    # returns them all. The barrier in it keeps JAX from passing them around the kernel instead. The
    # one before it keeps XLA from copying constants in, and the last keeps them from being dropped.
    results, unused = kernel(lax.optimization_barrier([x for x in arrays if x.size]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((results, unused))[0]


def can_hold(equation: Any) -> bool:
    """Whether an equation, with all that it calls, can be part of a kernel."""
    return not _unsupported_in(equation)


def _unsupported_in(equation: Any) -> list[Any]:
    for body in nested_jaxprs(equation.params):
        if inner := _first_unsupported(getattr(body, "jaxpr", body)):
            return [equation, *inner]
    return [] if _is_supported(equation) else [equation]


def _first_unsupported(jaxpr: Any) -> list[Any]:
    """The first equation that a kernel cannot hold, after the calls that it is in; or nothing."""
    if jaxpr not in _fitting:
        for equation in jaxpr.eqns:
            if nested := _unsupported_in(equation):
                return nested
        _fitting.add(jaxpr)
    return []


def with_stand_ins(value: Any) -> Any:
    """Put stand-ins into a jaxpr, or a parameter that holds some. If none is due, return it."""
    if type(value) is tuple:
        return _or_same(tuple(map(with_stand_ins, value)), value)
    if isinstance(value, core.Jaxpr):  # In newer JAX, a closed jaxpr is a `Jaxpr` too.
        if value not in _fitting and value not in _rewritten:
            equations = _or_same(list(map(_replaced, value.eqns)), value.eqns)
            if equations is not value.eqns:
                _rewritten[value] = value.replace(eqns=equations)
        return _rewritten.get(value, value)
    if isinstance(value, core.ClosedJaxpr):
        inner = with_stand_ins(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    return value


def _replaced(equation: Any) -> Any:
    if equation.primitive.name in KERNEL_CALLS:
        old = tuple(equation.params.values())
        new = with_stand_ins(old)
        params = dict(zip(equation.params, new, strict=True))
        return equation if new is old else equation.replace(params=params)
    if _is_supported(equation) or not _has_plain_arrays(equation):
        return equation
    if (stand_in := stand_in_for(equation)) is None:
        return equation
    shapes = shapes_of(atom.aval for atom in equation.invars)
    (call,) = jax.make_jaxpr(jax.jit(functools.partial(stand_in, equation)))(*shapes).eqns
    own = {name: getattr(equation, name) for name in ("invars", "outvars", "source_info")}
    return _replaced(call).replace(**own)


def _or_same(new: Any, old: Any) -> Any:
    return old if all(a is b for a, b in zip(new, old, strict=True)) else new


def unsharded(array: Any) -> Any:
    """The same array, passed through a gather, across which XLA propagates no sharding.

    A kernel cannot communicate between devices, so nothing inside it may be sharded.
    """
    mesh = jax.sharding.get_abstract_mesh()
    is_local = mesh.manual_axes and mesh.manual_axes == mesh.axis_names
    if jax.device_count() == 1 or array.size < 2 or is_local:
        return array
    places = lax.iota(np.int32, array.size).reshape(array.shape)
    return jnp.ravel(array).at[places].get(mode="promise_in_bounds")


def _has_plain_arrays(equation: Any) -> bool:
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    name = equation.primitive.name
    # A call or a slice may take a large array, since it does not itself read all of it.
    read = [] if name in KERNEL_CALLS else avals[1:] if name == "dynamic_slice" else avals
    is_typed = all(getattr(aval, "dtype", None) in _DTYPES for aval in avals)
    return is_typed and all(aval.size <= _LARGEST_ARRAY for aval in read)


def _is_supported(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in FITS_KERNEL or not _has_plain_arrays(equation):
        return False
    if is_split_by_xla(equation):
        return False
    if name == "dot_general":
        return _is_plain_product(equation)
    is_reduction = name.startswith(("reduce", "arg", "cum"))
    return not is_reduction or equation.invars[0].aval.size <= _LARGEST_REDUCTION


def _is_plain_product(equation: Any) -> bool:
    left, right, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    inner = math.prod(left.shape[axis] for axis in contracted)
    shared = max(1, inner * math.prod(left.shape[axis] for axis in batch))
    sides = (left.size // shared, right.size // shared)
    if min(sides) > 1 and contracted and max(*sides, inner) > _LONGEST_PRODUCT_SIDE:
        return False
    if sorted((left.ndim, right.ndim)) == [1, 2] and result.ndim == len(contracted) == 1:
        return max(*sides, inner) <= _LARGEST_REDUCTION
    return max(left.size, right.size, result.size) <= _LARGEST_REDUCTION
