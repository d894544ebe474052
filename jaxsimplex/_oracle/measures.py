"""What is measured at one point between rounds: each row's value, rounding and size.

Every vector here has an entry for the objective, each constraint, and each variable's bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, generic_direction, larger, ratio, smaller
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# By item size: a variable smaller than this counts as zero. A smaller figure would cost more steps
# on problems whose solution is zero, and a larger one would blur data in small units.
SMALLEST = {4: 1e-6, 8: 1e-8}


class Reading(NamedTuple):
    values: Array
    rounding: Array


class Sizes(NamedTuple):
    """How large the terms are that each row is summed from."""

    # Each row's value, with zero for the objective.
    excess: Array
    # Its terms anywhere within a given distance of the point.
    around: Array
    # The most that the row may exceed zero at a feasible point.
    allowance: Array
    is_constant: Array


def read(problem: Problem, setting: Setting, x: Array, count: Array) -> Reading:
    """The rows at `x`, and their rounding, from `count` points a few ulps apart on a line.

    A convex function lies below its chords, so whatever lies above them is rounding (after Moré
    and Wild, 2011). A kink adds nothing. Nor does a staircase, so estimates remain as a floor.
    """
    stride = (x + 4 * epsilon(x) * jnp.abs(x) * generic_direction(x)) - x

    def fits(stride: Array) -> Array:
        end = x + count.astype(x.dtype) * stride
        return (setting.lower <= end) & (end <= setting.upper)

    stride = jnp.where(fits(stride), stride, jnp.where(fits(-stride), -stride, 0))

    def sample(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        first, before, last, worst = carry
        point = x + index.astype(x.dtype) * stride
        rows = [functions.values(problem, name, point) for name in ("objective", "constraints")]
        new = jnp.concatenate(rows)
        bulge = ((last - before) - (new - last)) / 2
        worst = larger(jnp.where((index > 1) & (bulge < jnp.inf), bulge, 0), worst)
        return jnp.where(index == 0, new, first), last, new, worst

    zeros = jnp.zeros(1 + problem.num_constraints, x.dtype)
    values, _, _, rounding = lax.fori_loop(jnp.int32(0), count, sample, (zeros,) * 4)
    outside = jnp.abs(setting.subspace.lift(x) - x)
    return Reading(jnp.concatenate([values, outside]), jnp.concatenate([rounding, 0 * outside]))


@jax.jit
def sizes(problem: Problem, setting: Setting, x: Array, distance: Array) -> Sizes:
    floor = 1 if problem.structure.feas_tol_given else SMALLEST[x.dtype.itemsize]
    size = jnp.abs(x) + floor
    own, *wider = (setting.subspace.sizes(size + more) for more in (0, distance, 1))
    # A variable that is solved for needs the rounding of its terms too, but not `feas_tol` of them.
    spans = jnp.stack([smaller(larger(own / 16, size), jnp.abs(x) + 1) / 2, *wider])
    # Where a curved set shrinks to a point its slope vanishes, but a secant's does not.
    nearby = larger(smaller(x + generic_direction(x) * size / 16, setting.upper), setting.lower)
    rows, others = lax.map(
        lambda point: functions.values(problem, "constraints", point), jnp.stack([x, nearby])
    )
    secants = 16 * jnp.abs(others - rows)
    terms = larger(
        jnp.where(secants < jnp.inf, secants, 0)[None], functions.row_sizes(problem, x, spans)
    )

    # A row with no slope is taken to be rounded as the others are, in the geometric mean.
    sloped = terms[2] > 0
    logs = jnp.log(jnp.where(sloped, larger(jnp.abs(rows), terms[2]), 1))
    typical = jnp.exp(ratio(logs.sum(), sloped.sum(dtype=x.dtype), -jnp.inf))
    constant = 4 * epsilon(x) * typical
    if problem.structure.feas_tol_given:
        constant = larger(constant, problem.feas_tol)
    own, around = jnp.pad(jnp.concatenate([terms, spans], axis=1), ((0, 0), (1, 0)))[:2]
    is_constant = jnp.pad(~sloped, (1, x.size))
    allowance = jnp.where(is_constant, constant, problem.feas_tol * own)
    excess = jnp.pad(jnp.concatenate([rows, jnp.abs(setting.subspace.lift(x) - x)]), (1, 0))
    return Sizes(excess, around, allowance, is_constant)
