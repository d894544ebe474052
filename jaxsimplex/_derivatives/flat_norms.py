"""Which norms are at their kinks, where the polish takes their flat counterparts instead.

The kink of a norm is round: no finite set of pieces fits it, and its curvature has no bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import is_at, larger, ratio
from jaxsimplex._derivatives.view import View
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.norms import flattenable
from jaxsimplex._problem.problem import DEFAULT_TOL, BySlot, Problem

# A norm is first tried flat within this many default tolerances of its kink.
_FIRST_LIMIT = 16.0
# After a step that fails, by item size: a solve leaves a weak kink farther off. A wider limit would
# flatten norms that are merely small, and a narrower one miss those that are barely held at zero.
_WIDEST_LIMIT = {4: 512.0, 8: 4096.0}
# It stays flat while each pass brings it this many times nearer, or within one tolerance.
_CLOSING = 16.0


class Nearness(NamedTuple):
    """For each norm, how far x is from its kink, and how far it may be for the norm to be flat."""

    distances: BySlot
    limits: BySlot
    # What the norm changes by over a unit of those distances.
    units: BySlot

    @property
    def marks(self) -> BySlot:
        return jax.tree.map(jnp.less_equal, self.distances, self.limits)

    def after_step(
        self, problem: Problem, x: Array, is_taken: Array, is_whole: Array
    ) -> "Nearness":
        """A failed step is blamed on the near norms that were round, or else on the flat ones."""
        widest = _WIDEST_LIMIT[x.itemsize]
        are_near_ones_flat = _for_all(
            lambda distance, limit: (distance <= limit) | (distance > widest),
            self.distances,
            self.limits,
        )
        must_close = is_whole | (~is_taken & are_near_ones_flat)
        must_widen = ~is_taken & ~are_near_ones_flat

        def limit(distance: Array, old: Array) -> Array:
            wider = jnp.where(must_widen, jnp.full_like(old, widest), old)
            return jnp.where((distance <= old) & must_close, larger(distance / _CLOSING, 1), wider)

        limits = jax.tree.map(limit, self.distances, self.limits)
        return Nearness(_distances(problem, x, self.units), limits, self.units)

    def way_to_kinks(self, x: Array) -> Array:
        """About how far x is from the farthest flat norm's kink, as a share of its size."""
        flat = jax.tree.map(lambda mark, d: jnp.where(mark, d, 0), self.marks, self.distances)
        each = (jnp.max(leaf, initial=0).astype(x.dtype) for leaf in jax.tree.leaves(flat))
        return functools.reduce(larger, each, jnp.zeros((), x.dtype)) * DEFAULT_TOL[x.itemsize]

    def agrees_with(self, other: "Nearness") -> Array:
        return _for_all(jnp.equal, self.marks, other.marks)


def first_nearness(problem: Problem, view: View) -> Nearness:
    def with_variable(index: Array, units: BySlot) -> BySlot:
        move = jnp.where(is_at(index, view.x.size), view.size, 0) * DEFAULT_TOL[view.x.itemsize]
        changes = jax.jvp(lambda x: _flat_values(problem, x), (view.x,), (move,))[1]
        return jax.tree.map(lambda unit, change: unit + jnp.abs(change), units, changes)

    units = jax.tree.map(jnp.zeros_like, _flat_values(problem, view.x))
    units = lax.fori_loop(jnp.int32(0), jnp.int32(view.x.size), with_variable, units)
    limits = jax.tree.map(lambda unit: jnp.full_like(unit, _FIRST_LIMIT), units)
    return Nearness(_distances(problem, view.x, units), limits, units)


def flattened(problem: Problem, marks: BySlot) -> Problem:
    return dataclasses.replace(problem, flat_norms=marks)


def every_norm(problem: Problem, mark: bool) -> BySlot:
    marks: BySlot = {}
    for name, program in functions.convex_programs(problem).items():
        for slot in flattenable(name, program):
            marks.setdefault(name, {})[slot] = jnp.full(program.avals[slot].shape, mark)
    return marks


def _flat_values(problem: Problem, x: Array) -> BySlot:
    marks = every_norm(problem, True)
    slots = {name: functions.all_slots(flattened(problem, marks), name, x) for name in marks}
    return {name: {slot: slots[name][slot] for slot in marks[name]} for name in marks}


def _distances(problem: Problem, x: Array, units: BySlot) -> BySlot:
    def distance(value: Array, unit: Array) -> Array:
        return jnp.where(value == 0, 0, ratio(value, unit, jnp.inf))

    return jax.tree.map(distance, _flat_values(problem, x), units)


def _for_all(test: Callable[..., Array], *trees: BySlot) -> Array:
    results = map(jnp.all, jax.tree.leaves(jax.tree.map(test, *trees)))
    return functools.reduce(jnp.logical_and, results, jnp.ones((), bool))
