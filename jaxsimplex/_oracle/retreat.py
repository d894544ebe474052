"""Find a cut when the point asked for is outside the functions' domain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import argmax, entry, generic_direction, select
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.probe import (
    UNPRICED,
    Box,
    Probe,
    first_wall_row,
    is_outside,
    make_probe,
    probe_functions,
)
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem

# Halvings beyond those that exhaust the mantissa, for domains far smaller than the region.
_SPARE_HALVINGS = 40
_SCOUTS = 24


class Answer(NamedTuple):
    """The oracle's reply. If its probe is not finite, no cut was found."""

    probe: Probe
    num_evals: Array
    # The point was outside the domain, and no proved cut excludes it.
    blocked: Array
    # The cut only points toward the domain, and proves nothing.
    guessed: Array


class _Bracket(NamedTuple):
    query: Array
    inside: Array
    outside: Array
    probe: Probe
    num_evals: Array
    exhausted: Array
    done: Array


def ask(problem: Problem, setting: Setting, box: Box, center: Array, best: Point) -> Answer:
    """Evaluate at `center`; if that fails, bisect toward `best` until a cut excludes `center`."""
    has_anchor = jnp.isfinite(best.violation)
    has_walls = jax.eval_shape(_edges, problem, setting, center).size > 0
    most_evals = np.finfo(center.dtype).nmant + _SPARE_HALVINGS

    def evaluate(old: _Bracket) -> _Bracket:
        probe = probe_functions(problem, setting, box, old.query)
        level = jnp.where(probe.is_objective, jnp.minimum(best.value, probe.value), 0)
        useful = (old.num_evals == 0) | ~has_anchor | (probe.height_at(center) >= level)
        found = probe.finite & useful
        finished = old._replace(probe=probe, num_evals=old.num_evals + 1, done=jnp.ones((), bool))
        return lax.cond(
            found | old.exhausted,
            lambda: finished._replace(exhausted=~found),
            lambda: narrow(finished),
        )

    def narrow(old: _Bracket) -> _Bracket:
        inside = jnp.where(old.probe.finite, old.query, old.inside)
        outside = jnp.where(old.probe.finite | ~has_anchor, old.outside, old.query)
        middle = inside + (outside - inside) / 2
        settled = (middle == inside) | (middle == outside) | ~setting.subspace.free
        exhausted = jnp.all(settled) | (old.num_evals >= most_evals)
        query = jnp.where(exhausted, inside, middle)
        query = jnp.where(has_anchor, query, _scout(setting, box, best.x, center, old.num_evals))
        exhausted = jnp.where(has_anchor, exhausted, has_walls | (old.num_evals >= _SCOUTS))
        return _Bracket(query, inside, outside, old.probe, old.num_evals, exhausted, ~old.done)

    zero, no = jnp.zeros((), center.dtype), jnp.zeros((), bool)
    blank = Probe(center, jnp.int32(UNPRICED), zero, zero, center, center, zero, zero, no)
    start = _Bracket(center, best.x, center, blank, jnp.int32(0), no, no)
    end = lax.while_loop(lambda bracket: ~bracket.done, evaluate, start)
    answer = Answer(end.probe, end.num_evals, end.exhausted, no)
    if not has_walls:
        return answer
    return lax.cond(
        end.exhausted, lambda: _along_wall(problem, setting, box, end, best, answer), lambda: answer
    )


def _scout(setting: Setting, box: Box, start: Array, center: Array, turn: Array) -> Array:
    """With no finite point known: the start moved up, down and askew, by ever less."""
    diagonal = jnp.where(turn % 3 == 1, 1, -1).astype(start.dtype)
    direction = jnp.where(turn % 3 == 0, generic_direction(start), diagonal)
    step = direction * box.radius * 0.25 ** (turn // 3).astype(start.dtype)
    point = jnp.clip(start + step, box.lower, box.upper)
    return jnp.where(is_outside(setting, box, point), center, point)


def _edges(problem: Problem, setting: Setting, x: Array) -> Array:
    poles = -setting.pole_signs * functions.poles(problem, x)
    return jnp.concatenate([functions.walls(problem, x), poles])


def _along_wall(
    problem: Problem, setting: Setting, box: Box, bracket: _Bracket, best: Point, failed: Answer
) -> Answer:
    """Cut along the edge of the domain.

    From a feasible point the bisection has ended on the edge, where the term that changes sign
    gives a supporting plane. Without one, a positive term is only a hint.
    """
    proved = jnp.isfinite(best.value)
    point = jnp.where(proved, bracket.inside, bracket.outside)
    beyond = _edges(problem, setting, setting.place(bracket.outside))
    here, push_forward = jax.linearize(lambda x: _edges(problem, setting, x), setting.place(point))
    # A pole that no cut could get past is removable, and so no edge at all.
    is_wall = jnp.arange(here.size) < here.size - setting.pole_signs.size
    crossed = (beyond >= 0) & (~proved | (is_wall & (here <= 0) & (here < beyond)))
    index = argmax(jnp.where(crossed, beyond, -1))
    # Forward mode, so that the NaN of one term cannot reach the gradient of another.
    slope = jax.vmap(lambda tangent: entry(push_forward(tangent), index))
    gradient = slope(jnp.eye(point.size, dtype=point.dtype))
    row = jnp.where(proved, first_wall_row(problem) + index, UNPRICED)
    probe = make_probe(setting, box, point, row, entry(here, index), gradient)
    probe = probe._replace(violation=jnp.full_like(probe.value, jnp.inf))
    usable = entry(crossed, index) & probe.finite & jnp.any(probe.normal != 0)
    return select(usable, Answer(probe, failed.num_evals, ~proved, ~proved), failed)
