"""Follow the path, finish, and prove the gap of the point that was found.

With every multiplier in its cone, the tied Lagrangian's tangent is one weighted sum of tangents of
pieces. So it lies below the objective at every feasible point, as the sum of the cuts does:

    f(z) >= L(x) + slope · (z - x).

The finish has shown that the slope is only rounding. The gap pays for it within the bounds if it
can, and otherwise out to a finite radius.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, where
from jaxsimplex._backend.hoisting import hoisting_while
from jaxsimplex._backend.packing import packed_select
from jaxsimplex._interior.cones import cone_of
from jaxsimplex._interior.faint_kinks import without_false_ties
from jaxsimplex._interior.finish import Findings, Finish, finish, no_findings
from jaxsimplex._interior.lifted import (
    CONSTRAINTS,
    Block,
    blocks_of,
    has_limits,
    has_plain_kinks,
    run_lifted,
)
from jaxsimplex._interior.path import Ending, Path, begin_path, can_go_on, follow_path
from jaxsimplex._interior.start import first_iterate
from jaxsimplex._interior.ties import solved_equalities, tied_lagrangian
from jaxsimplex._newton import resolution
from jaxsimplex._newton.guess import Guess
from jaxsimplex._newton.guess_bound import fall_within_bounds
from jaxsimplex._problem import functions, poles
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import (
    gap_padding,
    measure_rows,
    meets_equalities,
    rounding_error,
    value_scale,
)
from jaxsimplex._simplex.bound import LEAST_REACH
from jaxsimplex._simplex.records import empty_certificate

# The path is followed until its error is eps to the first power, which is 2e-10 in float64. If the
# finish then fails, the path goes on to the second. Stopping sooner would leave the finish more
# ties to mend, and going further at once would cost every problem an iteration or two.
_FIRST_POWER, _SECOND_POWER = 5 / 8, 7 / 8
# A path jams if the solution or its multipliers are far larger than its start expects. So it begins
# again up to this many times, from a start that is wider by eps to this power, which is 8,000 in
# float64. With less, data in large units would fail. More would slow problems that have no
# solution.
_MOST_RESTARTS, _WIDENING_POWER = 3, -1 / 4
# If the feasible set has no interior, the multipliers grow without limit. They may spoil the
# finish, and would give the value a huge derivative. So such a path is followed once more, with the
# constraints and bounds loosened by eps to this power, which is 2e-9 in float64. With much more, it
# would end on other ties than the solution's. With much less, the multipliers would stay inflated.
_ROOM_POWER = 9 / 16


class _Attempt(NamedTuple):
    """What the paths from one or more starts have come to."""

    x: Array
    found: Findings
    num_steps: Array
    # How many paths have jammed, and how many have ended well but left the finish unsatisfied.
    num_jams: Array
    num_misses: Array
    # Whether the functions were finite at the first start, and whether another might do better.
    has_begun: Array
    may_restart: Array


def _attempt(problem: Problem, space: SearchSpace, equalities: Any, last: _Attempt) -> _Attempt:
    on_path = problem.with_structure(is_on_path=True)
    blocks, all_blocks = blocks_of(on_path), blocks_of(problem, with_equalities=True)
    eps, is_first = epsilon(last.x), last.num_jams + last.num_misses == 0
    widening = eps ** (_WIDENING_POWER * last.num_jams.astype(last.x.dtype))
    room = eps**_ROOM_POWER * last.num_misses.astype(last.x.dtype)
    start = first_iterate(on_path, space, blocks, widening, room)
    is_sound = start.is_finite & start.is_convex
    # Unless it runs alone, the guess leaves one step for the cuts, so that they can report.
    most = problem.max_steps - int(not problem.structure.only_guess) - last.num_steps

    def further(carry: tuple[Path, Findings, Array, Array]) -> tuple[Path, Findings, Array, Array]:
        path, earlier, num_rounds, count = carry
        # Room shows in the multipliers only once the path's error is far below it.
        is_rough = count + last.num_misses == 0
        tolerance = where(is_rough, jnp.full_like(widening, eps**_FIRST_POWER), eps**_SECOND_POWER)
        path = follow_path(on_path, space, blocks, start, path, tolerance, most - num_rounds)
        left = where(path.best.is_near, most - num_rounds - path.num_steps, 0)
        first = _to_finish(problem, space, blocks, equalities, path.best)
        # If only its multipliers were amiss, the last solution is a better x than a loosened one.
        # But an x that is all zero is already exact, and the last one may have kept some noise.
        is_better = last.found.point.is_balanced & jnp.any(first.x != 0)
        first = first._replace(x=where(is_better, last.found.point.x, first.x))
        found, more = finish(problem, space, all_blocks, equalities, first, left)
        # With room, the path has already found the least multipliers that have the right signs.
        found = found._replace(is_inflated=found.is_inflated & (last.num_misses == 0))
        found = packed_select(earlier.point.is_balanced & ~found.point.is_verified, earlier, found)
        return path, found, num_rounds + more, count + 1

    def goes_on(carry: tuple[Path, Findings, Array, Array]) -> Array:
        path, found, _, count = carry
        return is_sound & (count < 2) & ~found.point.is_verified & can_go_on(path)

    none = jnp.int32(0)
    path, found, num_rounds, _ = hoisting_while(
        goes_on, further, (begin_path(start), last.found, none, none)
    )
    num_steps = path.num_steps + num_rounds
    # Going further along this path would only inflate the multipliers more, so they count only now.
    is_verified = found.point.is_verified & ~found.is_inflated
    found = found._replace(point=found.point._replace(is_verified=is_verified))
    has_failed = (~found.point.is_balanced | found.is_inflated) & is_sound & (num_steps < most)
    has_jammed = ~(path.best.error <= eps**_FIRST_POWER) & ~found.point.is_balanced
    may_loosen = (last.num_misses == 0) & has_limits(blocks)
    return _Attempt(
        x=where(is_first | path.best.is_near, path.best.x, last.x),
        found=found,
        num_steps=last.num_steps + num_steps,
        num_jams=last.num_jams + has_jammed.astype(jnp.int32),
        num_misses=last.num_misses + (~has_jammed).astype(jnp.int32),
        has_begun=last.has_begun | start.is_finite,
        may_restart=has_failed & where(has_jammed, last.num_jams < _MOST_RESTARTS, may_loosen),
    )


@jax.jit
def interior_guess(problem: Problem, space: SearchSpace, is_wanted: Array) -> Guess:
    all_blocks, x = blocks_of(problem, with_equalities=True), space.within_bounds(problem.start)
    to_solved, equalities = solved_equalities(problem, space)
    none = jnp.int32(0)
    end = hoisting_while(
        lambda last: last.may_restart,
        functools.partial(_attempt, problem, space, equalities),
        _Attempt(x, no_findings(all_blocks, x), none, none, none, jnp.zeros((), bool), is_wanted),
    )
    found, num_steps = end.found, end.num_steps
    point, is_balanced = found.point, found.point.is_balanced
    x = where(is_balanced, point.x, space.place(end.x))
    is_feasible = _is_feasible(problem, space, x, found)
    if problem.structure.only_guess:
        # After a failure, the best point may still be x0. No cuts will follow to find that out.
        keeps_start = ~is_balanced & _is_start_better(problem, space, x, is_feasible)
        x = where(keeps_start, space.within_bounds(problem.start), x)
        is_feasible |= keeps_start
    value, _, terms_of = functions.linearize_with_terms(problem, "objective", x)
    data_terms, value = terms_of(jnp.ones_like(value)), value[0]
    is_feasible &= jnp.isfinite(value)
    scale = larger(found.scale, value_scale(problem, x, value, 0 * value, data_terms))
    terms = dot(found.slope_terms, jnp.abs(x)) + found.gap_terms
    if problem.num_equalities:
        offset_sizes = space.subspace.offset_sizes
        terms += dot(jnp.abs(point.weights[-offset_sizes.size :]), offset_sizes)
    terms = larger(terms, data_terms) + 2 * jnp.abs(value)
    gap, radius = _prove_gap(problem, space, found, value, terms, scale)
    if has_plain_kinks(problem):
        is_balanced &= _is_smooth_at(problem, all_blocks, equalities, found)
    gap = where(is_balanced & is_feasible, gap, jnp.inf)
    is_balanced = gap <= problem.tol * scale
    # In float32 a tie is 6e-6 wide, and on ordinary data some other kink is often that near.
    if x.dtype.itemsize == 4 and any(block.has_level for block in all_blocks):
        is_balanced = jnp.zeros((), bool)
    is_exact = is_balanced & point.is_verified & poles.are_clear(problem, x)
    return Guess(
        x=x,
        value=where(is_feasible & is_wanted, value, jnp.inf),
        terms=terms,
        gap=gap,
        radius=radius,
        scale=scale,
        num_steps=num_steps,
        num_evals=end.has_begun.astype(jnp.int32) + num_steps * (x.size + 1),
        is_exact=is_exact,
        certificate=empty_certificate(x) if problem.structure.keeps_certificate else None,
        kkt_point=point._replace(
            is_balanced=is_balanced & ~found.is_inflated, is_verified=is_exact, to_solved=to_solved
        )
        if problem.structure.certify
        else None,
    )


def _to_finish(
    problem: Problem, space: SearchSpace, blocks: list[Block], equalities: Any, end: Ending
) -> Finish:
    """The path's end, with multipliers for the equalities and for equal bounds, which it lacks."""
    kept = [k for k, block in enumerate(blocks) if not block.is_of_even_losses]
    in_cones, gradient = [end.multipliers[k] for k in kept], end.gradient
    are_active = without_false_ties(problem, end.x, in_cones, [end.are_active[k] for k in kept])
    multipliers = [cone_of(blocks[k]).of_pieces(end.multipliers[k]) for k in kept]
    if problem.num_equalities:
        own = -dot(space.subspace.basic_selector, gradient)
        gradient += jax.vjp(equalities, end.x)[1](own)[0]
        multipliers.append(own[None])
        are_active.append((space.subspace.columns >= 0)[None])
    if problem.structure.has_bounds:
        place, is_pinned = len(kept) - 1, (space.lower == space.upper)[None]
        pressures = larger(jnp.stack([gradient, -gradient]), 0)
        multipliers[place] = where(is_pinned, pressures, multipliers[place])
        are_active[place] |= is_pinned
    # The finish tells a zero by the size of the other entries, so it cannot if all are only noise.
    is_noise = jnp.all(jnp.abs(end.x) <= resolution.noise(end.x))
    x = where(is_noise, space.within_bounds(0 * end.x), end.x)
    return Finish(x, multipliers, are_active, jnp.zeros(2, jnp.int32), jnp.zeros((), bool))


def _is_feasible(problem: Problem, space: SearchSpace, x: Array, found: Findings) -> Array:
    is_met = jnp.all(functions.values(problem, CONSTRAINTS, x) <= 0) & space.is_on_branch(
        problem, x
    )
    if problem.num_constraints:

        def is_within_rounding() -> Array:
            rows = measure_rows(problem, space, x, x, jnp.ones_like(x), found.size)
            return rows.are_met(resolution.residual(x))[: problem.num_constraints].all()

        is_met = lax.cond(found.point.is_balanced & ~is_met, is_within_rounding, lambda: is_met)
    return is_met & meets_equalities(problem, space, x) if problem.num_equalities else is_met


def _is_start_better(problem: Problem, space: SearchSpace, x: Array, is_feasible: Array) -> Array:
    start = space.within_bounds(problem.start)
    first, last = jax.vmap(lambda x: functions.values(problem, "objective", x)[0])(
        jnp.stack([start, x])
    )
    is_lower = first < where(is_feasible & jnp.isfinite(last), last, jnp.inf)
    return is_lower & (functions.violation(problem, start) <= 0)


def _prove_gap(
    problem: Problem, space: SearchSpace, found: Findings, value: Array, terms: Array, scale: Array
) -> tuple[Array, Array]:
    """The gap, and how far from x it holds."""
    x, gap = found.point.x, jnp.abs(value - found.lagrangian) + found.squared_decrement
    gap += rounding_error(problem, terms)
    # A quadratic's tangent at the end of the Newton step is known without evaluating it there.
    slope = found.drift if problem.forms.has_constant_hessian else found.slope
    errors = rounding_error(problem, found.slope_terms)
    within_bounds = gap + fall_within_bounds(
        space._replace(subspace=space.subspace._replace(free=space.lower < space.upper)),
        x,
        slope,
        errors,
    )
    is_global = within_bounds <= problem.target_tol * scale / 2
    gap, slopes = where(is_global, within_bounds, gap), jnp.abs(slope) + errors
    least = where(is_global, 0, LEAST_REACH * dot(slopes, found.size))
    extra = larger(gap_padding(problem, gap, scale), least)
    return gap + extra, where(is_global, jnp.inf, ratio(extra, slopes.sum(), jnp.inf))


def _is_smooth_at(problem: Problem, blocks: list[Block], equalities: Any, found: Findings) -> Array:
    """Whether the plain kinks leave the Lagrangian's slope the same on both sides of x.

    If not, that slope may be no subgradient. And a plain kink that bends down may cancel a site, as
    in `max(z, 0) + log1p(exp(-abs(z)))`. The site's tie would then hold x where nothing does.
    """
    point, limits = found.point, problem.parameters
    move = functions.beside(problem, point.x, resolution.probe(point.x) * found.size) - point.x
    beside = point.x[None] + jnp.stack([move, -move, move / 2, -move / 2])
    within = jnp.clip(beside, limits.lower[None], limits.upper[None])

    def lagrangian(x: Array) -> Array:
        return tied_lagrangian(problem, blocks, point.choices, equalities, x, point.weights)[0]

    # Two points on each side give the slope that x is approached with, free of the curvature.
    far, near = jnp.split(jax.vmap(jax.grad(lagrangian))(within), 2)
    slopes, terms = 2 * near - far, found.slope_terms + found.scale / found.size
    is_smooth = jnp.all(jnp.abs(slopes) <= resolution.balance(slopes) * terms[None])
    if not (problem.structure.has_bounds and any(block.has_level for block in blocks)):
        return is_smooth

    def log_distances(x: Array) -> Any:
        """The sum over the plain kinks. Halving a move from a kink takes log 2 off it."""
        return run_lifted(
            problem,
            blocks_of(problem),
            x,
            lambda _, pieces, __: (pieces.value, None),
            at_plain=lambda z: jnp.log(where(jnp.isfinite(z) & (z != 0), jnp.abs(z), 1)),
        )[2]

    # On a bound, one side of a kink may have been out of reach. Then x must be clear of them all.
    whole, half = jax.vmap(log_distances)(within[::2])
    return is_smooth & (jnp.all(within == beside) | (whole - half < math.log(2) / 2))
