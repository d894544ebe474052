"""`batched`: a compiled `vmap` in chunks, over cores, devices and processes."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxsimplex._backend.platforms import expecting
from jaxsimplex._batched import sizes
from jaxsimplex._batched.chunks import Runner
from jaxsimplex._batched.job import Job, default_device
from jaxsimplex._pytrees import (
    has_tracers,
    hide,
    is_data,
    is_staging,
    key_kind,
    reveal,
    without_key,
)

# Under these settings only a plain jitted call behaves as the user has asked.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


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
        it is traced once for each shape of a problem; and once more if a Newton guess ever fails.
      in_axes: As for `jax.vmap`. Outputs have the batch on axis 0. An unmapped leaf that is no
        array, such as a model's activation, is passed as `jax.jit` passes a static argument.
      devices: The devices to use; all of them by default. With several processes, each makes
        the same call with the same data, and each receives all results.
      progress: Show a progress bar.

    Called inside `jit` or `grad`, it runs where its data are, unless `devices` are named. It then
    uses one core of each device, and shows no progress. For speed, put those inside:
    `batched(jax.grad(loss))`.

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

    runner = Runner(fn)

    # `wraps` also keeps `fn` alive, which the runner does not.
    @functools.wraps(fn, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        given = list(
            zip(jax.tree.leaves((args, kwargs)), _parse_axes(in_axes, args, kwargs), strict=True)
        )
        count = _batch_size(given)
        axes = tuple(a if a is None else a % np.ndim(x) for x, a in given if is_data(x))
        leaves, tree = jax.tree.flatten(hide((args, kwargs)))
        kinds, leaves = tuple(map(key_kind, leaves)), list(map(without_key, leaves))
        chosen, is_traced = devices or _default_devices(), has_tracers(leaves) or is_staging()
        local = next((d for d in chosen if d.process_index == jax.process_index()), None)
        mesh, is_placed = _mesh_in_trace(devices, leaves) if is_traced else _mesh_of(chosen)
        job = Job(tree, axes, mesh, chosen[0].platform, sizes.memory_of(local), is_placed, kinds)
        is_local = is_traced or all(getattr(x, "is_fully_addressable", True) for x in leaves)
        is_plain = any(getattr(jax.config, name) for name in _DEBUGGING)
        keeps_mesh = is_traced or jax.sharding.get_abstract_mesh().empty
        with expecting(local), contextlib.nullcontext() if keeps_mesh else jax.set_mesh(mesh):
            if is_traced or is_plain or not (count and is_local):
                return reveal(runner.in_one_call(job, count, leaves))
            return reveal(runner.in_many_calls(job, count, leaves, progress))

    return run


def _default_devices() -> Sequence[Any]:
    default = jax.default_device.value
    return [default] if isinstance(default, jax.Device) else jax.devices(default)


def _mesh_of(devices: Sequence[Any]) -> tuple[Any, bool]:
    """Their mesh, and whether a call must be sent to it."""
    return Mesh(np.array(devices), ("problems",)), list(devices) != [default_device()]


def _mesh_in_trace(devices: Sequence[Any] | None, leaves: list[Any]) -> tuple[Any, bool]:
    """The same inside `jit` or `grad`, where the call goes to its data unless `devices` are named.

    A trace cannot see whether its data are committed to a device. To name any other would then be
    an error. But it does see the mesh of data that are sharded.
    """
    outer, alone = jax.sharding.get_abstract_mesh(), _mesh_of([default_device()])[0]
    if devices and outer.empty:
        return _mesh_of(devices)[0], True
    meshes = (outer, *(jax.typeof(leaf).sharding.mesh for leaf in leaves))
    mesh: Any = next((each for each in meshes if not each.empty), None)
    # A mesh that the user manages by hand is left alone.
    return mesh if mesh and set(mesh.axis_types) == {AxisType.Auto} else alone, False


def _parse_axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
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


def _batch_size(leaves_and_axes: list[tuple[Any, Any]]) -> int:
    sizes = set()
    for leaf, axis in leaves_and_axes:
        if not is_data(leaf) and (axis is not None or not isinstance(leaf, Hashable)):
            raise TypeError(
                f"An argument holds a {type(leaf).__name__}, which is no array of numbers. Such a "
                "leaf must be hashable and have None in in_axes; or else let fn close over it."
            )
        if axis is not None:
            if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes asks for axis {axis!r} of an argument of shape {np.shape(leaf)}. "
                    "Give None for arguments that all problems share, as in in_axes=(None, 0)."
                )
            sizes.add(np.shape(leaf)[axis])
    if len(sizes) != 1:
        raise ValueError(
            f"The axes named by in_axes must have one common size, but have {list(sizes)}. "
            "Give None for arguments that all problems share, and an axis for at least one."
        )
    return sizes.pop()
