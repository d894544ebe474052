"""`batched`: a compiled `vmap` in chunks, over cores, devices and processes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._batch.chunks import in_many_calls, in_one_call
from jaxsimplex._batch.job import Job


def batched(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(fn)`, but compiled, in bounded memory, and on every core or device.

    Args:
      fn: A function of one problem's data, which usually calls `minimize`. As under `jax.jit`,
        it is traced once for each set of shapes.
      in_axes: As for `jax.vmap`. Outputs have the batch on axis 0.
      devices: The devices to use; all of them by default. With several processes, each makes
        the same call with the same data, and each receives all results.
      progress: Show a progress bar.

    Called inside `jit` or `grad`, it works through the chunks on one core of each device, and
    shows no progress. For speed, put those inside: `batched(jax.grad(loss))`.

    >>> import jax.numpy as jnp, jaxsimplex
    >>> def median(data):
    ...     return jaxsimplex.minimize(lambda x: jnp.abs(x - data).sum(), 0.0).x
    >>> jaxsimplex.batched(median)(jnp.array([[1.0, 5, 2], [7, 3, 9]])).round(2).tolist()
    [2.0, 7.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one problem's data, not {type(fn).__name__}.")
    if devices is not None and not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")

    @functools.wraps(fn, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        axes = _read_axes(in_axes, args, kwargs)
        count = _batch_size(leaves, axes)
        axes = tuple(a if a is None else a % np.ndim(x) for x, a in zip(leaves, axes, strict=True))
        kinds = tuple(jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves)
        leaves = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in leaves]
        job = Job(fn, tree, axes, tuple(devices or jax.devices()), kinds)
        if count == 0 or not all(map(_is_local, leaves)):
            return in_one_call(job, count, leaves)
        return in_many_calls(job, count, leaves, progress)

    return run


def _read_axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    axes: list[Any] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0),
            (args, kwargs),
            is_leaf=lambda node: node is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer, or have one entry for each of the {len(args)} "
            f"arguments, as in in_axes=(None, 0). It is {in_axes!r}."
        ) from error
    return tuple(axes)


def _batch_size(leaves: list[Any], axes: tuple[Any, ...]) -> int:
    sizes = set()
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None:
            if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes asks for axis {axis!r} of an argument of shape {np.shape(leaf)}. "
                    "Give None for arguments that all problems share, as in in_axes=(None, 0)."
                )
            sizes.add(np.shape(leaf)[axis])
    if len(sizes) != 1:
        raise ValueError(
            f"The axes named by in_axes must have one common size, but have {sorted(sizes)}. "
            "Give None for arguments that all problems share, and an axis for at least one."
        )
    return sizes.pop()


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_local(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
