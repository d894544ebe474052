"""How one stage of a solve is run, alone or under any number of `vmap`s.

A plain `vmap` of a loop makes every problem wait for the slowest. That suits an accelerator, which
does them all at once. A CPU is much faster if it solves them one after another, each in a single
kernel. So a `Stage` has its own batching rule, which gathers the axes of all enclosing `vmap`s into
a `_Grid` of independent calls, and then lays that grid out for the platform:

    an accelerator                         all at once, by `vmap`
    the same, if few calls are needed      those few, gathered into groups
    a CPU, if a call fits a kernel         one by one, in a loop that is part of the kernel
    a CPU, with LAPACK or many equalities  one by one, each as a few kernels (see `stretches.py`)
    a CPU otherwise                        in groups, which share the launch of each operation
"""

import functools
import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsimplex._arrays import entry, zeros_like
from jaxsimplex._backend.kernel import as_kernel, call_as_kernel, fits_one_kernel, obstacle
from jaxsimplex._backend.stretches import in_stretches

if TYPE_CHECKING:
    from jaxsimplex._problem.problem import Problem

# A group's working arrays should fit in one core's cache, or it is slower than single calls.
_CACHE_BYTES = 2**20
# A smaller group saves fewer launches than it wastes steps. A larger one waits longer for its
# slowest member, and saves little more.
_SMALLEST_GROUP, _LARGEST_GROUP = 4, 32
# On an H100, a step of the cuts spends about as long on this many bytes of working arrays as on its
# launches. So a group of this size costs at most about twice what is least, whether it holds one
# problem that needs the cuts, or is one of many groups that are full of them.
_ACCELERATOR_GROUP_BYTES = 2**26
# From this many variables on, a batch too runs its parts as separate kernels. At 100 that halves
# the time to compile. With many fewer, their launches would be a noticeable share of a solve.
_FEWEST_FOR_PARTS = 26
# Equalities make the longest kernels, which compile sooner in stretches. The launches then cost
# about 20 microseconds a call. That is hardly noticed if equalities² × variables, the work of their
# elimination, is at least this. With much less, it would be a large share of the solve.
_SLOW_ELIMINATION = 20_000

_log = logging.getLogger("jaxsimplex")


class Stage:
    """A function of a problem and further arrays, with the batching rule above and no derivative.

    The function gets the problem `hoisted`. If it `has_parts`, it must take an optional argument
    `wrap`, and call each of its jitted parts as `wrap(part)(...)`. A single solve on a CPU then
    makes a kernel of each part. They compile side by side, which shortens a first call by a fifth.

    A function that `calls_lapack` fits no one kernel, and is compiled in stretches. A CPU runs it
    one by one, since a factorization of a whole group would keep `batched` to one thread.

    A function that `is_fallback` takes a result as its second argument and a flag as its last, and
    returns that result unless the flag is set. An accelerator spares the calls whose flag is not.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        has_parts: bool = False,
        calls_lapack: bool = False,
        is_fallback: bool = False,
    ) -> None:
        self.calls_lapack, self.is_fallback = calls_lapack, is_fallback
        self.name, self.function, self.has_parts = name, function, has_parts
        self.jitted = jax.jit(function)
        self.in_stretches = jax.jit(in_stretches(self.jitted))

    def __call__(self, problem: "Problem", *rest: Any) -> Any:
        return _over_grid(self._run, problem, *rest)

    def _run(self, grid: "_Grid") -> Any:
        problem = grid.shapes[0]
        if grid.num_calls == 0:
            return zeros_like(self.jitted.eval_shape(*grid.shapes), *grid.sizes)
        # A black box runs on the host, so one problem at a time suits it on every platform.
        if not (problem.is_on_cpu or problem.has_black_box):
            return (grid.where_flagged if self.is_fallback else grid.all_at_once)(self.jitted)
        if self.calls_lapack or self._has_many_equalities(grid):
            return grid.each(self.in_stretches if problem.structure.one_kernel else self.jitted)
        if grid.sizes:
            return grid.with_axes(self._of_batch(grid))
        if problem.is_on_cpu and _log.isEnabledFor(logging.INFO):
            self._explain(grid)
        wrap = as_kernel if problem.structure.one_kernel else lambda part: part
        whole = functools.partial(self.function, wrap=wrap) if self.has_parts else wrap(self.jitted)
        return _call(whole, grid.tree.unflatten(grid.leaves))

    def _of_batch(self, grid: "_Grid") -> Any:
        is_long = self.has_parts and grid.shapes[0].start.size >= _FEWEST_FOR_PARTS
        if is_long and grid.obstacle(self.jitted) is None:
            return grid.one_by_one(functools.partial(self.function, wrap=as_kernel))
        return grid.in_turn(self.jitted)

    def _has_many_equalities(self, grid: "_Grid") -> bool:
        """Whether equalities make its one kernel slow to compile, and its launches negligible."""
        problem = grid.shapes[0]
        is_slow = problem.num_equalities**2 * problem.start.size >= _SLOW_ELIMINATION
        return is_slow and not self.has_parts and grid.obstacle(self.jitted) is None

    def _explain(self, grid: "_Grid") -> None:
        if cause := grid.obstacle(self.jitted):
            _log.info("The %s misses the one-kernel path, because of %s.", self.name, cause)
        else:
            _log.info("The %s runs as one kernel.", self.name)


class _Grid(NamedTuple):
    """The arguments of many calls, of which the first is a problem."""

    tree: Any
    leaves: list[Array]
    # The size of each batch axis, the outermost first.
    sizes: tuple[int, ...]
    # For each leaf, whether it has each batch axis. One that lacks an axis is shared along it.
    has_axes: list[tuple[bool, ...]]

    @property
    def num_calls(self) -> int:
        return math.prod(self.sizes)

    @property
    def shapes(self) -> tuple[Any, ...]:
        """The shapes of one call's arguments."""
        return self.tree.unflatten(
            jax.ShapeDtypeStruct(x.shape[sum(axes) :], x.dtype, weak_type=jax.typeof(x).weak_type)
            for x, axes in zip(self.leaves, self.has_axes, strict=True)
        )

    @property
    def group_size(self) -> int:
        """How many calls a CPU can make side by side within its cache."""
        # In a group, a problem that has finished would go on calling its black box.
        if self.shapes[0].has_black_box or jax.export.is_symbolic_dim(self.num_calls):
            return 1
        return min(_CACHE_BYTES // self.bytes_of_a_call, _LARGEST_GROUP, self.num_calls)

    @property
    def bytes_of_a_call(self) -> int:
        problem, shapes = self.shapes[0], jax.tree.leaves(self.shapes)
        # A call holds its own data, a few matrices and vectors of rows, and its product with the
        # largest array, which may be shared.
        own = sum(x.size for x, axes in zip(shapes, self.has_axes, strict=True) if any(axes))
        working = 4 * problem.start.size**2 + 4 * problem.num_constraints
        product = max(shape.size for shape in shapes) // problem.start.size
        return problem.start.dtype.itemsize * (own + working + product)

    def with_axes(self, results: Any) -> Any:
        """The results of all calls along one axis, laid out on the batch axes."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.sizes + leaf.shape[1:]), results)

    def arguments(self, index: Array) -> tuple[Any, ...]:
        """The arguments of one call. Shared leaves are never broadcast."""
        picked = self.leaves
        for axis, size in enumerate(self.sizes):
            place, stride = index, math.prod(self.sizes[axis + 1 :])
            if len(self.sizes) > 1:
                place = lax.div(index, jnp.array(stride, "int32"))
                place = lax.rem(place, jnp.array(size, "int32"))
            picked = [
                entry(x, place) if axes[axis] else x
                for x, axes in zip(picked, self.has_axes, strict=True)
            ]
        return self.tree.unflatten(picked)

    def obstacle(self, jitted: Any) -> str | None:
        """What keeps one call from being compiled as one kernel, if anything does."""
        problem, *rest = self.shapes
        if not problem.structure.one_kernel:
            return "the switch JAXSIMPLEX_ONE_KERNEL"
        return obstacle(jitted, jax.eval_shape(_hoisted, problem), *rest)

    def in_turn(self, jitted: Any) -> Any:
        """The results of all calls along one axis, made one or a few at a time."""

        def call_at(function: Any, index: Array, leaves: list[Array] = self.leaves) -> Any:
            return _call(function, self._replace(leaves=leaves).arguments(index))

        fits, count = self.obstacle(jitted) is None, self.num_calls
        if not fits and self.group_size >= _SMALLEST_GROUP:
            return self._in_groups(jitted)
        # A loop around a kernel costs a few microseconds a turn, unless it is in the kernel too.
        if fits and isinstance(count, int) and fits_one_kernel(jax.jit(_hoisted), self.shapes[0]):
            return call_as_kernel(functools.partial(call_at, jitted), self.leaves, count=count)
        return self.one_by_one(functools.partial(call_as_kernel, jitted) if fits else jitted)

    def each(self, function: Any) -> Any:
        """The results of all calls on the batch axes, if there are any, made one at a time."""
        if not self.sizes:
            return _call(function, self.tree.unflatten(self.leaves))
        return self.with_axes(self.one_by_one(function))

    def one_by_one(self, function: Any) -> Any:
        indices = jnp.arange(self.num_calls, dtype=jnp.int32)
        return lax.map(lambda index: _call(function, self.arguments(index)), indices)

    def _in_groups(self, jitted: Any) -> Any:
        """Unlike `lax.map` with a `batch_size`, this compiles once, and allows empty results."""
        total = self.num_calls + -self.num_calls % self.group_size
        # An index past the end is harmless: it repeats a problem, whose result is then dropped.
        indices = jnp.arange(total, dtype=jnp.int32).reshape(-1, self.group_size)
        results = lax.map(jax.vmap(lambda index: _call(jitted, self.arguments(index))), indices)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[: self.num_calls], results)

    def all_at_once(self, jitted: Any) -> Any:
        def function(*leaves: Array) -> Any:
            return _call(jitted, self.tree.unflatten(leaves))

        for axis in reversed(range(len(self.sizes))):
            in_axes = tuple(0 if axes[axis] else None for axes in self.has_axes)
            function = jax.vmap(function, in_axes=in_axes, axis_size=self.sizes[axis])
        return function(*self.leaves)

    def where_flagged(self, jitted: Any) -> Any:
        """The calls of a fallback. Made all at once, each would take every step that one needs."""
        if any(jax.export.is_symbolic_dim(leaf.size) for leaf in self.leaves):
            return self.all_at_once(jitted)
        count, width = self.num_calls, max(_ACCELERATOR_GROUP_BYTES // self.bytes_of_a_call, 1)
        if count <= width:
            return self.all_at_once(jitted)
        _, earlier, *_, flags = jax.vmap(self.arguments)(jnp.arange(count, dtype=jnp.int32))
        # Indices past the end fill the last group. They repeat a call, whose result is dropped.
        (flagged,) = jnp.nonzero(flags, size=count + -count % width, fill_value=count)
        groups = flagged.astype(jnp.int32).reshape(-1, width)

        def with_group(turn: Array, results: Any) -> Any:
            indices = entry(groups, turn)
            found = jax.vmap(lambda index: _call(jitted, self.arguments(index)))(indices)
            return jax.tree.map(lambda x, new: x.at[indices].set(new, mode="drop"), results, found)

        num_groups = jnp.sum(groups[:, 0] < count, dtype=jnp.int32)
        return self.with_axes(lax.fori_loop(jnp.int32(0), num_groups, with_group, earlier))


def _hoisted(problem: "Problem") -> "Problem":
    return problem.hoisted()


def _call(function: Any, arguments: tuple[Any, ...]) -> Any:
    return function(arguments[0].hoisted(), *arguments[1:])


def _over_grid(function: Callable[[_Grid], Any], *arguments: Any) -> Any:
    """Call `function` on a grid with no axis, to which each enclosing `vmap` adds one."""
    leaves, tree = jax.tree.flatten(arguments)

    def with_axes(sizes: tuple[int, ...], has_axes: list[tuple[bool, ...]]) -> Callable[..., Any]:
        @custom_vmap
        def of_leaves(leaves: list[Array]) -> Any:
            # Inside a batching rule the mesh is empty, and outside there is none. JAX's cache of
            # traces tells the two apart, so without this line each stage would be traced twice.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return function(_Grid(tree, leaves, sizes, has_axes))

        @of_leaves.def_vmap
        def _(size: int, is_batched: list[list[bool]], leaves: list[Array]) -> tuple[Any, Any]:
            more = [(new, *old) for new, old in zip(is_batched[0], has_axes, strict=True)]
            results = with_axes((size, *sizes), more)(leaves)
            return results, jax.tree.map(lambda _: True, results)

        return of_leaves

    return with_axes((), [()] * len(leaves))([jnp.asarray(leaf) for leaf in leaves])
