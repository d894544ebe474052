"""`black_box`: a NumPy function and its subgradient, as one primitive that runs on the host."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxsimplex._arrays import dot
from jaxsimplex._problem.variables import Layout, concatenate
from jaxsimplex._pytrees import (
    has_tracers,
    hide,
    is_host_value,
    leaves_and_tree,
    reveal,
    without_key,
)

NO_DERIVATIVE = (
    "A solve with a black_box function cannot be differentiated, as that function gives a "
    "subgradient by x and no other derivative. Write it in jax.numpy, or wrap the solve's data in "
    "jax.lax.stop_gradient."
)


# While a function is traced: the entry of `args` that each tracer stands for, by the tracer's id.
_originals: contextvars.ContextVar[dict[int, Any] | None] = contextvars.ContextVar(
    "originals", default=None
)


@contextlib.contextmanager
def standing_for(tracers: Sequence[Any], originals: Sequence[Any]) -> Iterator[None]:
    """Lets a black box find the NumPy data behind its arguments, which JAX may cut to 32 bits."""
    token = _originals.set(dict(zip(map(id, tracers), originals, strict=True)))
    try:
        yield
    finally:
        _originals.reset(token)


def black_box(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that JAX cannot trace into an objective or a constraint.

    Args:
      fn: A convex function `(x, *args) -> (value, subgradient)` of NumPy arrays. The subgradient is
        shaped like `x`. A constraint may return several rows, and their Jacobian with the rows'
        axes first. Outside its domain it may return `(inf, None)`.

    It is called once for each evaluation, within the bounds, in the working dtype, and by one
    thread at a time. Such a solve has no derivatives, `multipliers` or `refine`.

    >>> import numpy as np, jaxsimplex
    >>> @jaxsimplex.black_box
    ... def distance(x, target):
    ...     return np.abs(x - target).sum(), np.sign(x - target)
    >>> solution = jaxsimplex.minimize(distance, np.zeros(2), (np.array([3.0, -1.0]),))
    >>> [round(entry, 3) for entry in solution.x.tolist()]
    [3.0, -1.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of (x, *args), not {type(fn).__name__}.")
    return BlackBox(fn)


class BlackBox:
    """The wrapped function. It returns only the value, and JAX gets the slope as its derivative."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        functools.update_wrapper(self, fn, updated=())
        self.fn = fn

    def __call__(self, x: Any, *args: Any) -> Any:
        if not has_tracers((x, args)):
            return self.fn(x, *args)[0]
        return self._traced(False, x, args)

    def largest_row(self, x: Any, *args: Any) -> Array:
        """The number of rows is not known while tracing, and their maximum is as good a limit."""
        return self._traced(True, x, args)

    def _traced(self, has_rows: bool, x: Any, args: tuple[Any, ...]) -> Array:
        (leaves, tree), (data, rest) = leaves_and_tree(hide(x)), leaves_and_tree(hide(args))
        dtype = max((jnp.result_type(leaf, float) for leaf in leaves), key=lambda d: d.itemsize)
        sent, layout = list(map(_sent_whole, data)), Layout(tree, tuple(map(np.shape, leaves)), ())
        host = _Host(self.fn, layout, rest, has_rows, tuple(wide for _, wide in sent))
        arrays = concatenate(leaves, dtype), *(array for array, _ in sent)
        return _primitive.bind(*map(jnp.asarray, arrays), host=host)[0]


def _sent_whole(leaf: Any) -> tuple[Any, np.dtype | None]:
    """An argument in a form that reaches the host unchanged.

    JAX would cut 64-bit NumPy data to 32 bits. Those go as pairs of words, and their dtype is the
    second result. For any other argument that is None.
    """
    original = (_originals.get() or {}).get(id(leaf), leaf)
    if is_host_value(original):
        array = np.array(original)
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            return np.ascontiguousarray(array[..., None]).view(np.uint32), array.dtype
    return without_key(leaf), None


# A simulator may keep state, and `batched` has a thread for each core.
_one_at_a_time = threading.RLock()


@dataclasses.dataclass(frozen=True)
class _Host:
    """The call on the host, from flat arrays to one vector: the value, then its slope."""

    fn: Callable[..., Any] = dataclasses.field(hash=False)
    layout: Layout
    args_tree: Any
    has_rows: bool
    # For each argument that arrives as 32-bit words, the dtype that they spell; otherwise None.
    wide_dtypes: tuple[np.dtype | None, ...]

    def __call__(self, vector: np.ndarray, *sent: np.ndarray) -> np.ndarray:
        pairs = zip(sent, self.wide_dtypes, strict=True)
        data = [array if wide is None else array.view(wide)[..., 0] for array, wide in pairs]
        layout = dataclasses.replace(self.layout, dtypes=(vector.dtype,) * len(self.layout.shapes))
        name = f"The black_box function {getattr(self.fn, '__name__', self.fn)}"
        x, args = reveal((layout.unflatten(vector), self.args_tree.unflatten(data)))
        try:
            with _one_at_a_time:
                results = self.fn(x, *args)
        except Exception as error:
            raise RuntimeError(f"{name} raised {type(error).__name__}: {error}") from error
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise ValueError(f"{name} must return a pair (value, subgradient), not {results!r}.")
        rows = _as_numbers(results[0], f"{name} returned the value")
        if rows.ndim and not self.has_rows:
            raise ValueError(
                f"{name} returned a value of shape {rows.shape}, where a scalar is needed. It may "
                "return rows only if it is itself one of the constraints."
            )
        value, slope = rows.max() if rows.size else -np.inf, np.zeros(vector.size)
        if np.isfinite(value):
            slope = self._jacobian(results[1], rows.shape, name)[np.argmax(rows)]
        return np.append(value, slope).astype(vector.dtype)

    def _jacobian(self, given: Any, rows: tuple[int, ...], name: str) -> np.ndarray:
        try:
            parts = self.layout.tree.flatten_up_to(hide(given, callable))
        except ValueError as error:
            raise ValueError(
                f"{name} must return a subgradient that is structured like x: {error}"
            ) from error
        columns = []
        for part, shape in zip(parts, self.layout.shapes, strict=True):
            part = _as_numbers(part, f"{name} returned the subgradient")
            if part.shape != rows + shape:
                raise ValueError(
                    f"{name} returned a subgradient of shape {part.shape}. With a value of shape "
                    f"{rows} and an x of shape {shape}, it must have shape {rows + shape}."
                )
            columns.append(part.reshape(np.prod(rows, dtype=int), -1))
        return np.concatenate(columns, 1)


def _as_numbers(value: Any, start: str) -> np.ndarray:
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{start} {value!r}, which is no array of real numbers.")
    return array.astype(float)


def _call_host(*arrays: Array, host: _Host) -> list[Array]:
    """Wide numbers travel as pairs of words, since a callback may run where float64 is off."""
    vector, dtypes = arrays[0], [array.dtype for array in arrays]

    def as_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array

    def on_host(*given: Any) -> np.ndarray:
        pairs = zip(map(np.array, given), dtypes, strict=True)
        found = host(*(a.view(dtype)[..., 0] if dtype.itemsize == 8 else a for a, dtype in pairs))
        return found.view(np.uint32).reshape(-1, 2) if found.itemsize == 8 else found

    shape = jax.eval_shape(as_words, jax.ShapeDtypeStruct((vector.size + 1,), vector.dtype))
    found = jax.pure_callback(on_host, shape, *map(as_words, arrays))
    found = lax.bitcast_convert_type(found, vector.dtype)
    return [found[0], found[1:]]


def _push_forward(arrays: Sequence[Array], changes: Sequence[Any], host: _Host) -> Any:
    if any(type(change) is not ad.Zero for change in changes[1:]):
        raise TypeError(
            "A black_box function has a subgradient by its first argument only. Pass all that "
            "depends on x, or is being differentiated, as that one."
        )
    value, slope = _primitive.bind(*arrays, host=host)
    # No caller reads the slope itself, so nothing reads its tangent.
    return [value, slope], [dot(_without_derivative(slope), changes[0]), changes[0]]


@jax.custom_jvp
def _without_derivative(slope: Array) -> Array:
    return slope


@_without_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError("A black_box function has no second derivative. Write it in jax.numpy.")


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], host: _Host) -> Any:
    def one(mapped: list[Any]) -> list[Array]:
        given = (whole if own is None else own for whole, own in zip(arrays, mapped, strict=True))
        return _primitive.bind(*given, host=host)

    pairs = zip(arrays, axes, strict=True)
    return lax.map(one, [a if a is None else jnp.moveaxis(x, a, 0) for x, a in pairs]), [0, 0]


_primitive = core.Primitive("black_box")
_primitive.multiple_results = True
_primitive.def_impl(_call_host)
_primitive.def_abstract_eval(
    lambda x, *_, host: [jax.core.ShapedArray(shape, x.dtype) for shape in ((), x.shape)]
)
mlir.register_lowering(_primitive, mlir.lower_fun(_call_host))
ad.primitive_jvps[_primitive] = _push_forward
batching.primitive_batchers[_primitive] = _batch
