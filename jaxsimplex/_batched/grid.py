"""A call under any number of `vmap`s, as a grid of calls that can be made in any order."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsimplex._arrays import entry
from jaxsimplex._backend.kernel import call_as_kernel, fits_one_kernel, obstacle
from jaxsimplex._problem.problem import hoisted

# Lanes share about one core's cache.
_CACHE_BYTES, _MOST_LANES = 2**20, 32


class Grid(NamedTuple):
    """The arguments of a jitted stage, of which the first is a problem."""

    tree: Any
    leaves: list[Array]
    sizes: tuple[int, ...]
    # For each leaf, whether it carries each batch axis.
    carries: list[tuple[bool, ...]]

    @property
    def num_calls(self) -> int:
        return math.prod(self.sizes)

    @property
    def one(self) -> tuple[Any, ...]:
        """The shapes of one call's arguments."""
        return self.tree.unflatten(
            jax.ShapeDtypeStruct(x.shape[sum(axes) :], x.dtype, weak_type=jax.typeof(x).weak_type)
            for x, axes in zip(self.leaves, self.carries, strict=True)
        )

    @property
    def num_lanes(self) -> int:
        """How many calls to make side by side on a CPU."""
        problem, shapes = self.one[0], jax.tree.leaves(self.one)
        own = sum(x.size for x, axes in zip(shapes, self.carries, strict=True) if any(axes))
        working = 4 * problem.start.size**2 + 4 * problem.num_constraints
        shared = max(shape.size for shape in shapes) // problem.start.size
        each = problem.start.dtype.itemsize * (own + working + shared)
        if problem.has_black_box or jax.export.is_symbolic_dim(self.num_calls):
            return 1  # a lane that has finished would go on calling it
        return min(_CACHE_BYTES // each, _MOST_LANES, self.num_calls)

    def fetch(self, index: Array) -> tuple[Any, ...]:
        """The arguments of one call. Leaves that lack an axis are shared, never broadcast."""
        picked = self.leaves
        for axis, size in enumerate(self.sizes):
            place, stride = index, math.prod(self.sizes[axis + 1 :])
            if len(self.sizes) > 1:
                place = lax.rem(
                    lax.div(index, jnp.array(stride, "int32")), jnp.array(size, "int32")
                )
            picked = [
                entry(x, place) if axes[axis] else x
                for x, axes in zip(picked, self.carries, strict=True)
            ]
        return self.tree.unflatten(picked)

    def with_arguments(self, *more: Any) -> "Grid":
        """With further arguments, which have all of its axes."""
        leaves, tree = jax.tree.flatten((*self.tree.unflatten(self.leaves), *more))
        added = [(True,) * len(self.sizes)] * (len(leaves) - len(self.leaves))
        return Grid(tree, leaves, self.sizes, self.carries + added)

    def fits(self, stage: Any) -> bool:
        """Whether one call can be compiled as one kernel."""
        return self.obstacle(stage) is None

    def obstacle(self, stage: Any) -> str | None:
        problem, *rest = self.one
        if not problem.structure.one_kernel:
            return "the switch JAXSIMPLEX_ONE_KERNEL"
        return obstacle(stage, jax.eval_shape(hoisted, problem), *rest)

    def one_by_one(self, stage: Any, width: int | None = None) -> Any:
        """The results along one axis: in a kernel if they fit it, or else `width` at a time."""

        def at(function: Any, index: Array, leaves: list[Array] = self.leaves) -> Any:
            return call(function, self._replace(leaves=leaves).fetch(index))

        fits, count = self.fits(stage), self.num_calls
        if width and not fits:
            return self._in_groups(stage, width)
        # The loop around a kernel costs a few microseconds a turn, unless it is in the kernel too.
        if fits and isinstance(count, int) and fits_one_kernel(jax.jit(hoisted), self.one[0]):
            return call_as_kernel(functools.partial(at, stage), self.leaves, count=count)
        function = functools.partial(call_as_kernel, stage) if fits else stage
        return lax.map(functools.partial(at, function), jnp.arange(count, dtype=jnp.int32))

    def _in_groups(self, stage: Any, width: int) -> Any:
        """Unlike `lax.map` with a `batch_size`, this compiles once, and allows empty results."""
        total = self.num_calls + -self.num_calls % width
        indices = jnp.arange(total, dtype=jnp.int32).reshape(-1, width)  # `fetch` stays in range
        results = lax.map(jax.vmap(lambda index: call(stage, self.fetch(index))), indices)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[: self.num_calls], results)

    def unflattened(self, results: Any) -> Any:
        """Results along one axis, with the grid's axes in its place."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.sizes + leaf.shape[1:]), results)

    def all_at_once(self, stage: Any) -> Any:
        def function(*leaves: Array) -> Any:
            return call(stage, self.tree.unflatten(leaves))

        for axis in reversed(range(len(self.sizes))):
            in_axes = tuple(0 if axes[axis] else None for axes in self.carries)
            function = jax.vmap(function, in_axes=in_axes, axis_size=self.sizes[axis])
        return function(*self.leaves)


def call(stage: Any, arguments: tuple[Any, ...]) -> Any:
    return stage(hoisted(arguments[0]), *arguments[1:])


def over_grid(function: Callable[[Grid], Any], *arguments: Any) -> Any:
    """`function` of a grid with no axis, to which each `vmap` adds one."""
    leaves, tree = jax.tree.flatten(arguments)

    def with_axes(sizes: tuple[int, ...], carries: list[tuple[bool, ...]]) -> Callable[..., Any]:
        @custom_vmap
        def of_leaves(leaves: list[Array]) -> Any:
            # A batching rule sets an empty mesh, which JAX's cache of traces tells from none.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return function(Grid(tree, leaves, sizes, carries))

        @of_leaves.def_vmap
        def _(size: int, is_batched: list[list[bool]], leaves: list[Array]) -> tuple[Any, Any]:
            more = [(new, *old) for new, old in zip(is_batched[0], carries, strict=True)]
            results = with_axes((size, *sizes), more)(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return of_leaves

    return with_axes((), [()] * len(leaves))([jnp.asarray(leaf) for leaf in leaves])
