"""The method as an Optax transformation, for values and gradients computed elsewhere."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arguments import DEFAULT_METHOD, parse_method, parse_radius
from jaxsimplex._arrays import dot, entry, epsilon, is_at, select
from jaxsimplex._backend.bits import argmax
from jaxsimplex._optax import vertices
from jaxsimplex._problem.tolerances import ROUNDING_SHARE
from jaxsimplex._problem.variables import Layout, as_real_array, concatenate, parse_variable
from jaxsimplex._pytrees import leaves_and_tree, owned
from jaxsimplex._simplex import ellipsoid
from jaxsimplex._simplex.ellipsoid import CenteredCut
from jaxsimplex._simplex.method import Method

if TYPE_CHECKING:
    import optax

# The most cuts by the box's sides after one evaluation, for each variable. A few are nearly always
# enough. The limit only keeps a region that rounding has spoilt from looping for ever.
_MOST_BOX_CUTS = 100
# A point counts as the center within this share of the region. With much less, the rounding of
# Optax's update would move it off. With much more, a cut that missed would end the run.
_CENTRAL = 1e-4


class OptaxState(NamedTuple):
    """The first five fields are public."""

    best_params: Any
    best_value: Array
    lower_bound: Array
    gap: Array
    done: Array
    region: Any
    box: tuple[Array, Array]


def as_optax(
    radius: Any, *, method: Method = DEFAULT_METHOD
) -> "optax.GradientTransformationExtraArgs":
    """Simplex embedding as an Optax optimizer, over the box within `radius` of the first params.

    Call `update(grads, state, params, value=value)` with the exact value and a subgradient at
    `params`. With constraints, also pass the largest one as `constraint_value=` and its
    subgradient as `constraint_grad=`; where that is positive, the objective is ignored.

    The params are the next point to evaluate, and do not improve steadily. Read the answer from
    the state: `best_params`, `best_value`, `lower_bound` (over the box, which does not grow) and
    `gap`. The bound needs true subgradients, so a transformation chained before this one, such as
    clipping, voids it. Once more cuts cannot help, `done` is true and the params move to the best
    ones.

    Args:
      radius: The box's half-width, a scalar or shaped like the params.
      method: `Simplex(deep=...)` or `Ellipsoid(deep=...)`. Its steps are never bold.

    >>> import jax.numpy as jnp, jaxsimplex, optax
    >>> optimizer, params = jaxsimplex.as_optax(10.0), jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> while state.gap > 1e-4 and not state.done:
    ...     value, grads = jnp.abs(params - 3).sum(), jnp.sign(params - 3)
    ...     updates, state = optimizer.update(grads, state, params, value=value)
    ...     params = optax.apply_updates(params, updates)
    >>> state.best_params.round(2).tolist()
    [3.0, 3.0]
    """
    import optax  # Slow to import, and needed nowhere else.

    method = parse_method(method)
    if method.memory or method.combine > 1:
        raise ValueError("as_optax sees one cut at a time: its method takes no memory or combine.")

    def init(params: Any) -> OptaxState:
        # `optax.tree_map_params` finds the params in a state by passing a tree with no leaves.
        if not jax.tree.leaves(params):
            return as_optax(1.0, method=method).init(0.0)._replace(best_params=params)
        layout, start = parse_variable(params, "params")
        start = jnp.asarray(start)
        widths = jnp.asarray(parse_radius(radius, layout, start.dtype))
        region = _geometry(method).enclose(start, widths)
        inf, box = jnp.full((), jnp.inf, start.dtype), (start - widths, start + widths)
        state = OptaxState(
            layout.unflatten(start), inf, -inf, inf, jnp.zeros((), bool), region, box
        )
        # A buffer that appears twice, here or in the params, could not be donated.
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value: Any = None,
        constraint_value: Any = None,
        constraint_grad: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, OptaxState]:
        del extra_args  # Optax passes every extra argument to every link of a chain.
        if params is None or value is None or jnp.ndim(value):
            raise TypeError(
                "as_optax needs params and a scalar: update(grads, state, params, value=value)."
            )
        if (constraint_value is None) != (constraint_grad is None) or np.ndim(constraint_value):
            raise TypeError("Give a scalar constraint_value and its constraint_grad, or neither.")
        layout, best = parse_variable(state.best_params, "params")
        dtype = state.gap.dtype

        def flat(tree: Any, name: str) -> Array:
            try:
                leaves = [as_real_array(part, name) for part in layout.tree.flatten_up_to(tree)]
            except (TypeError, ValueError):
                leaves = []
            if tuple(leaf.shape for leaf in leaves) != layout.shapes:
                raise ValueError(f"{name} must have the structure and shapes of the first params.")
            return jnp.asarray(concatenate(leaves, dtype))

        x, feasible = flat(params, "params"), jnp.ones((), bool)
        plane = (jnp.asarray(owned(value), dtype), flat(updates, "grads"))
        if constraint_value is not None:
            violated = (
                jnp.asarray(owned(constraint_value), dtype),
                flat(constraint_grad, "constraint_grad"),
            )
            feasible = violated[0] <= 0
            plane = select(feasible, plane, violated)
        state, target = _advance(method, state._replace(best_params=best), x, *plane, feasible)
        moves = jax.tree.map(_in_form_of, layout.unflatten(target - x), params)
        return moves, state._replace(best_params=layout.unflatten(state.best_params))

    return optax.GradientTransformationExtraArgs(init, update)


def _geometry(method: Method) -> Any:
    """The module whose `enclose`, `cut` and `reach` step this method's region."""
    return ellipsoid if isinstance(method, ellipsoid.Ellipsoid) else vertices


def _in_form_of(array: Array, given: Any) -> Any:
    """Optax adds updates leaf by leaf, so a list of numbers, read as one array, gets a list."""
    leaves, tree = leaves_and_tree(given)
    layout = Layout(tree, tuple(map(np.shape, leaves)), (array.dtype,) * len(leaves))
    return array if tree.node_data() is None else layout.unflatten(array.ravel())


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    method: Method, state: OptaxState, x: Array, value: Array, gradient: Array, feasible: Array
) -> tuple[OptaxState, Array]:
    """The state after a cut at `x`, with flat params, and the point to evaluate next."""
    center, eps, geometry = state.region.center, epsilon(x), _geometry(method)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    improved = finite & feasible & (value < state.best_value)
    best, best_value = select(improved, (x, value), (state.best_params, state.best_value))
    drop = jnp.where(improved & jnp.isfinite(state.best_value), state.best_value - value, 0)
    depth = value - jnp.where(feasible, best_value, 0) + dot(gradient, center - x)
    noise = eps * (
        ROUNDING_SHARE * dot(jnp.abs(gradient), jnp.abs(x)) + jnp.abs(value) / 2 + jnp.abs(depth)
    )
    region, report = geometry.cut(
        state.region, CenteredCut(gradient, depth, noise, feasible, drop), method.deep
    )
    bound = jnp.where(jnp.isfinite(report.gap), best_value - report.gap, -jnp.inf)
    bound = jnp.minimum(jnp.maximum(state.lower_bound, bound), best_value)
    # Only a cut at the center can show that cuts no longer help; the first one is made elsewhere.
    central = jnp.all(
        jnp.abs(center - x) <= geometry.reach(state.region) * _CENTRAL + 4 * eps * jnp.abs(x)
    )
    done = report.is_empty | (report.is_spent & central) | (report.gap <= 0)
    region = _back_into_box(method, region, *state.box)
    after = OptaxState(best, best_value, bound, best_value - bound, done, region, state.box)
    state = select(finite & ~state.done, after, state)
    # Outside the function's domain, try again half way to the best point.
    target = jnp.where(finite, state.region.center, (x + state.best_params) / 2)
    target = jnp.where(finite | jnp.any(x != state.best_params), target, center)
    return state, jnp.where(state.done, state.best_params, jnp.clip(target, *state.box))


def _back_into_box(method: Method, region: Any, lower: Array, upper: Array) -> Any:
    """The region, cut by the sides of the box until its center is inside them."""

    def excess(region: Any) -> Array:
        return jnp.maximum(lower - region.center, region.center - upper)

    def is_outside(carry: tuple[Any, Array]) -> Array:
        return jnp.any(excess(carry[0]) > 0) & (carry[1] < _MOST_BOX_CUTS * lower.size)

    def cut_by_side(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        region, count = carry
        index = argmax(excess(region))
        normal = jnp.where(is_at(index, lower.size), jnp.sign(region.center - upper), 0)
        zero = jnp.zeros((), lower.dtype)
        cut = CenteredCut(normal, entry(excess(region), index), zero, jnp.zeros((), bool), zero)
        return _geometry(method).cut(region, cut, method.deep)[0], count + 1

    return lax.while_loop(is_outside, cut_by_side, (region, jnp.int32(0)))[0]
