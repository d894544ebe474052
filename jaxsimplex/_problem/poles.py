"""Choose the side of each denominator's zero on which a function is taken.

Beyond the pole of `1 / x` the function is finite again, but it is another function, and no longer
convex. A pole is removable if its numerator vanishes too, as in `x / expm1(x)`. That is not an
edge of the domain, and the search may cross it.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, ratio, select, where
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.tolerances import size_of
from jaxsimplex._program.edges import Edges
from jaxsimplex._program.program import Slots
from jaxsimplex._program.reading import read

# The most Newton steps toward a denominator's zero, halved ones included. If they do not reach it,
# the pole counts as real, and the search stays on one side. More would slow such solves' start.
_MOST_STEPS = 64
# A start on a bound may sit on a pole, so we look this share of its size inside the bounds. A much
# shorter move might be rounded away, and a much longer one might cross another pole.
INSIDE = 1e-3
# A quotient is too near 0 / 0 if both parts are below `_NEARLY_ZERO` times their values a step of
# `_STEP` away. That is within 1e-3 of a simple pole, and 1e-2 of a double one, whose curvature is
# then off by 1e-7. With less, wrong derivatives would pass. With more, right ones would be NaN.
_STEP, _NEARLY_ZERO = 0.1, 1e-2


def sides_of(problem: Problem, x: Array) -> dict[str, Array]:
    """By function, the sign that each denominator must keep, or 0 if its pole is removable.

    That is its sign at the start `x`. But people mostly mean the positive side, so a negative sign
    is kept only if the start is feasible. Otherwise the search may take either side.
    """
    names = [n for n in functions.convex_programs(problem) if functions.num_poles(problem, n)]
    if not names:
        return {}
    is_feasible = jnp.all(functions.values(problem, "constraints", x) <= 0)
    is_feasible &= jnp.isfinite(functions.values(problem, "objective", x)[0])
    lower, upper = problem.parameters.lower, problem.parameters.upper
    inward = (x == lower).astype(x.dtype) - (x == upper).astype(x.dtype)
    inside = jnp.clip(x + inward * INSIDE * size_of(x), lower, upper)
    sides = {}
    for name in names:
        own = where(
            functions.denominators(problem, name, inside) < 0, -is_feasible.astype(x.dtype), 1
        )
        sides[name] = where(_are_removable(problem, name, x), 0, own)
    return sides


def are_clear(problem: Problem, x: Array) -> Array | bool:
    """Whether no quotient is so near to 0 / 0 that its second derivatives are mostly rounding."""
    holds: Array | bool = True
    for name, program in functions.convex_programs(problem).items():
        if any(each.numerator is not None for each in read(program).edges.quotients):
            points = jnp.stack([x, functions.beside(problem, x, _STEP * size_of(x))])
            here, nearby = lax.map(functools.partial(_fractions, problem, name), points)
            holds &= ~jnp.any(jnp.all(here < _NEARLY_ZERO * nearby, 1))
    return holds


def _fractions(problem: Problem, name: str, x: Array, of_poles: bool = False) -> Array:
    """Rows of |numerator| and |denominator|: of the poles, or else of all that may be 0 / 0."""

    def parts(edges: Edges, slots: Slots) -> list[Array]:
        found, with_numerators = [], [q for q in edges.quotients if q.numerator is not None]
        for each in edges.poles if of_poles else with_numerators:
            below = jnp.abs(slots[each.denominator])
            above = (
                jnp.ones_like(below) if each.numerator is None else jnp.abs(slots[each.numerator])
            )
            above = above if above.shape == below.shape else jnp.full_like(below, above.max())
            found.append(jnp.stack([above, below], -1))
        return found

    return functions.inner_values(problem, name, x, parts).reshape(-1, 2)


def _are_removable(problem: Problem, name: str, x: Array) -> Array:
    """Marks the poles at which the numerator vanishes too. Only one that moves with x can."""
    edges = read(functions.convex_programs(problem)[name]).edges
    counts = [edges.program.avals[pole.denominator].size for pole in edges.poles]
    doubtful = np.repeat([pole.numerator is not None for pole in edges.poles], counts)
    places, marks = np.flatnonzero(doubtful).astype(np.int32), jnp.zeros(doubtful.size, bool)
    if not places.size:
        return marks

    def nearby_point(point: Array) -> Array:
        return functions.beside(problem, point, INSIDE * size_of(point))

    def is_removable(index: Array) -> Array:
        """Whether both parts are far smaller at the denominator's zero than they are nearby."""

        def parts(point: Array) -> Array:
            return entry(_fractions(problem, name, point, of_poles=True), index)

        zero = _zero_of(problem, name, index, nearby_point(x))
        there, nearby = lax.map(parts, jnp.stack([zero, nearby_point(zero)]))
        return jnp.all(there <= epsilon(x) ** 0.5 * nearby)

    return marks.at[places].set(lax.map(is_removable, places))


def _zero_of(problem: Problem, name: str, index: Array, start: Array) -> Array:
    """A point within the bounds where one denominator is zero, if Newton's method finds one."""
    lower, upper = problem.parameters.lower, problem.parameters.upper

    def attempt(carry: tuple) -> tuple:
        (x, size, move), count = carry
        point = jnp.clip(x + move, lower, upper)
        values, pull_back = functions.pull_back(
            lambda y: functions.denominators(problem, name, y),
            point,
            functions.needs_forward_mode(problem),
        )
        value, slope = entry(values, index), pull_back(is_at(index, values.size).astype(x.dtype))
        step = -slope * ratio(value, dot(slope, slope))
        step /= jnp.maximum(jnp.max(jnp.abs(step) / size_of(point)), 1)
        is_nearer = jnp.abs(value) < size
        return select(is_nearer, (point, jnp.abs(value), step), (x, size, move / 2)), count + 1

    def goes_on(carry: tuple) -> Array:
        (x, _, move), count = carry
        is_moving = jnp.any(jnp.abs(move) > epsilon(x) * size_of(x))
        return (count == 0) | (is_moving & (count < _MOST_STEPS))

    first = start, jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start)
    return lax.while_loop(goes_on, attempt, (first, jnp.int32(0)))[0][0]
