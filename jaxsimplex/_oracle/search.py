"""Find a cut that excludes the region's center, even if that is outside the functions' domain."""

import functools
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
    better_point,
    blank_probe,
    first_wall_row,
    make_probe,
    needs_no_evaluation,
    probe_functions,
)
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem

# Halvings beyond those that exhaust the mantissa, for domains far smaller than the region.
_SPARE_HALVINGS = 40
_SCOUTS = 24


class Answer(NamedTuple):
    """The oracle's reply. If no cut was found, its probe is the blank 0 <= 0."""

    probe: Probe
    # The probe's height at the center.
    height: Array
    # The best point, counting evaluations that gave no cut, but not the probe.
    best: Point
    num_evals: Array
    # The center is outside the domain, and no proved cut excludes it.
    blocked: Array
    # The cut only points toward the domain, and proves nothing.
    is_hint: Array


class _Search(NamedTuple):
    answer: Answer
    query: Array
    inside: Array
    outside: Array
    stage: Array


# Where the query is: at the center, between it and the best point, or given up.
_AT_CENTER, _BISECTING, _LAST_TRY, _DONE = map(np.int32, range(4))


def unevaluated(probe: Probe, height: Array, best: Point) -> Answer:
    no = jnp.zeros((), bool)
    return Answer(probe, height, best, jnp.int32(0), no, no)


def ask(problem: Problem, setting: Setting, box: Box, center: Array, best: Point) -> Answer:
    """A cut that excludes `center`: from there, or else from nearer `best`."""
    has_anchor = jnp.isfinite(best.violation)
    has_walls = jax.eval_shape(_edges, problem, setting, center).size > 0
    most_evals = np.finfo(center.dtype).nmant + _SPARE_HALVINGS
    blank = blank_probe(center)

    def evaluate(old: _Search) -> _Search:
        probe = probe_functions(problem, setting, box, old.query)
        height, best = probe.height_at(center), old.answer.best
        level = jnp.where(probe.is_goal, jnp.minimum(best.value, probe.value), 0)
        useful = (height >= level) | (old.stage == _AT_CENTER) | ~has_anchor
        answer = old.answer._replace(probe=probe, height=height, num_evals=old.answer.num_evals + 1)
        new = old._replace(answer=answer)
        return lax.cond(
            probe.finite & useful, lambda _: new._replace(stage=jnp.asarray(_DONE)), go_on, new
        )

    def go_on(old: _Search) -> _Search:
        answer, finite, narrows = old.answer, old.answer.probe.finite, old.stage != _LAST_TRY
        inside = jnp.where(finite & narrows, old.query, old.inside)
        outside = jnp.where(~finite & narrows & has_anchor, old.query, old.outside)
        middle = inside + (outside - inside) / 2
        met = jnp.all((middle == inside) | (middle == outside) | ~setting.subspace.free)
        last = met | (answer.num_evals >= most_evals)
        query = jnp.where(last, inside, middle)
        query = jnp.where(has_anchor, query, _scout(setting, box, best.x, center, answer.num_evals))
        last = jnp.where(has_anchor, last, has_walls | (answer.num_evals >= _SCOUTS))
        stage = jnp.where(last, _LAST_TRY, _BISECTING)
        blocked = old.stage == _LAST_TRY
        probe = select(finite, answer.probe, blank)
        answer = answer._replace(
            probe=probe,
            height=jnp.where(finite, answer.height, 0),
            best=better_point(answer.best, probe),
            blocked=blocked,
        )
        return _Search(answer, query, inside, outside, jnp.where(blocked, _DONE, stage))

    stage = jnp.asarray(_AT_CENTER)
    start = _Search(unevaluated(blank, blank.height, best), center, best.x, center, stage)
    end = lax.while_loop(lambda search: search.stage != _DONE, evaluate, start)
    if not has_walls:
        return end.answer
    along_wall = functools.partial(_along_wall, problem, setting, box, center)
    return lax.cond(end.answer.blocked, along_wall, lambda _: end.answer, end)


def _scout(setting: Setting, box: Box, start: Array, center: Array, turn: Array) -> Array:
    """With no finite point known: the start moved up, down and askew, by ever less."""
    diagonal = jnp.where(turn % 3 == 1, 1, -1).astype(start.dtype)
    direction = jnp.where(turn % 3 == 0, generic_direction(start), diagonal)
    step = direction * box.radius * 0.25 ** (turn // 3).astype(start.dtype)
    point = jnp.clip(start + step, box.lower, box.upper)
    return jnp.where(needs_no_evaluation(setting, box, point), center, point)


def _edges(problem: Problem, setting: Setting, x: Array) -> Array:
    poles = -setting.pole_signs * functions.poles(problem, x)
    return jnp.concatenate([functions.walls(problem, x), poles])


def _along_wall(
    problem: Problem, setting: Setting, box: Box, center: Array, search: _Search
) -> Answer:
    """Cut along the edge of the domain.

    From a feasible point the bisection has ended on the edge, where the term that changes sign
    gives a supporting plane. Without one, a term that is positive at the center is a hint.
    """
    proved = jnp.isfinite(search.answer.best.value)
    point = jnp.where(proved, search.outside, center)
    here = _edges(problem, setting, setting.place(search.inside))
    beyond, push_forward = jax.linearize(
        lambda x: _edges(problem, setting, x), setting.place(point)
    )
    # A pole that no cut could get past is removable, and so no edge at all.
    is_wall = jnp.arange(here.size) < here.size - setting.pole_signs.size
    crossed = (beyond >= 0) & (~proved | (is_wall & (here <= 0) & (here < beyond)))
    index = argmax(jnp.where(crossed, jnp.where(proved, -beyond, beyond), -jnp.inf))
    # Forward mode, so that the NaN of one term cannot reach the gradient of another.
    slope = jax.vmap(lambda tangent: entry(push_forward(tangent), index))
    gradient = slope(jnp.eye(point.size, dtype=point.dtype))
    row = jnp.where(proved, first_wall_row(problem) + index, UNPRICED)
    probe = make_probe(
        setting, box, point, row, jnp.where(proved, 0, entry(beyond, index)), gradient
    )
    probe = probe._replace(violation=jnp.full_like(probe.value, jnp.inf))
    usable = entry(crossed, index) & probe.finite & jnp.any(probe.normal != 0)
    height = probe.height_at(center)
    found = search.answer._replace(probe=probe, height=height, blocked=~proved, is_hint=~proved)
    return select(usable, found, search.answer)
