"""One cut: ask the oracle, update the best point, and shrink the region."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    larger,
    natural_size,
    ratio,
    select,
    smaller,
    with_entry,
)
from jaxsimplex._methods.base import Cut
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._oracle.probe import (
    OBJECTIVE,
    Box,
    Probe,
    better_point,
    blank_probe,
    first_bound_row,
    is_outside,
    probe_box,
    probe_violated,
)
from jaxsimplex._oracle.search import Answer, ask, unevaluated
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.convexity import new_watch, observe
from jaxsimplex._solver.ledger import empty_ledger, record
from jaxsimplex._solver.memory import empty_memory, recall, remember
from jaxsimplex._solver.outcome import open_variables
from jaxsimplex._solver.state import Flag, Plan, Round, Tally, has, value_scale

# The first evaluation of a step leans from the center along the method's heading: further after
# each improvement, and not at all after a lean that gave no cut.
_LEAST_LEAN, _MOST_LEAN, _LEAN_GAIN, _LEAN_DECAY = 0.1, 0.8, 0.12, 0.9
# A box proved empty by fewer roundings than this may stall once it has grown.
_NARROW_EMPTINESS = 2000.0


def begin_round(problem: Problem, setting: Setting, plan: Plan) -> Round:
    """A round over the plan's box, which starts from the best point so far."""
    method, box, free = problem.structure.method, plan.box, setting.subspace.free
    middle = jnp.where(free, box.lower / 2 + box.upper / 2, plan.origin)
    half_widths = jnp.where(free, jnp.maximum(box.upper - middle, middle - box.lower), 0)
    zero = jnp.zeros((), middle.dtype)
    memory = empty_memory(method.memory, blank_probe(middle)) if method.memory else None
    return Round(
        region=method.enclose(middle, half_widths, free),
        best=plan.best,
        tally=plan.tally,
        lean=zero,
        gap=zero + jnp.inf,
        bound=zero - jnp.inf,
        influence=jnp.zeros_like(middle),
        watch=new_watch(middle),
        flags=jnp.int32(0),
        memory=memory,
        ledger=empty_ledger(middle) if problem.structure.certify else None,
    )


def is_running(state: Round) -> Array:
    return ~has(state.flags, Flag.ENDING)


def step(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """The round after one more cut."""
    box, old, center = plan.box, state.best, state.region.center
    answer, state = _next_answer(problem, setting, box, state)
    probe, is_objective = answer.probe, answer.probe.is_objective
    best = better_point(answer.best, probe)

    spread = dot(jnp.abs(probe.normal), box.radius)
    flat = is_objective & (spread == 0)
    if problem.num_equalities:  # a slope that merely cancelled may be hiding in the rounding
        flat &= (probe.terms == 0) | ~setting.subspace.free.any()
    depth = answer.height - jnp.where(is_objective, best.value, 0)
    noise = jnp.where(flat, 0, probe.noise + epsilon(center) * jnp.abs(depth))
    drop = jnp.where(old.value < jnp.inf, old.value - best.value, 0)
    cut = Cut(probe.normal, depth, noise, is_objective, drop)
    cut = _merged(problem, setting, box, state.region, answer, cut)
    region, verdict = problem.structure.method.cut(state.region, cut)

    variation = dot(probe.steepness, jnp.minimum(natural_size(plan.origin), box.radius))
    tally = state.tally._replace(
        num_steps=state.tally.num_steps + 1,
        num_evals=state.tally.num_evals + answer.num_evals,
        variation=larger(jnp.where(is_objective, variation, 0), state.tally.variation),
    )
    watch = observe(problem, box, state.watch, answer)
    closed = verdict.gap <= problem.tol * value_scale(best.value, tally.variation)
    # Guesses are only for finding a first point; a proof needs a round without them.
    restart = has(state.flags, Flag.GUESSED) & is_objective
    flags = state.flags
    for flag, found in {
        Flag.CLOSED: closed,
        Flag.EMPTY: verdict.empty,
        Flag.NARROWLY: verdict.empty & (verdict.emptiness < _NARROW_EMPTINESS),
        Flag.SPENT: verdict.spent | restart | ~probe.finite,
        Flag.CONCAVE: watch.concave,
        Flag.PAUSED: tally.num_steps >= problem.max_steps,
        Flag.FLAT: flat,
        Flag.BLOCKED: answer.blocked,
        Flag.GUESSED: answer.guessed,
    }.items():
        flags |= jnp.where(found, jnp.int32(flag), 0)

    # Limits on a single free variable say nothing of how far the box should extend.
    is_limit = answer.num_evals == 0
    if problem.num_equalities:
        is_limit &= jnp.all(setting.subspace.free | (probe.steepness == 0))
    influence = jnp.abs(cut.normal) * ratio(1, jnp.where(is_limit, 0, spread))
    ledger = state.ledger
    if ledger is not None:
        assert verdict.proof is not None and verdict.update is not None
        pricing = select(closed | verdict.empty, verdict.proof, verdict.update)
        ledger = record(ledger, pricing, probe.x, probe.row)
    lean = jnp.where(drop > 0, state.lean + _LEAN_GAIN * (1 - state.lean), _LEAN_DECAY * state.lean)
    state = state._replace(
        region=region,
        best=best,
        tally=tally,
        lean=jnp.where(answer.num_evals > 1, 0, larger(smaller(lean, _MOST_LEAN), _LEAST_LEAN)),
        gap=verdict.gap,
        bound=larger(
            jnp.where(verdict.gap < jnp.inf, best.value - verdict.gap, -jnp.inf), state.bound
        ),
        influence=larger(influence, state.influence),
        watch=watch,
        flags=flags,
        ledger=ledger,
    )
    return state._replace(tally=_recorded(problem, setting, plan, state, probe.x))


def _next_answer(
    problem: Problem, setting: Setting, box: Box, state: Round
) -> tuple[Answer, Round]:
    """The cheapest cut that excludes the center: the box's, a remembered one, or a new one."""
    method, center, memory = problem.structure.method, state.region.center, state.memory

    def from_box() -> Answer:
        probe = probe_box(problem, setting, box, center)
        return unevaluated(probe, probe.height, state.best)

    def from_oracle() -> Answer:
        ahead = center + state.lean * method.heading(state.region)
        ahead = larger(smaller(ahead, box.upper), box.lower)
        if problem.num_equalities:
            ahead = jnp.where(is_outside(setting, box, ahead), center, ahead)
        return ask(problem, setting, box, center, ahead, state.best)

    outside = is_outside(setting, box, center)
    if memory is None:
        return lax.cond(outside, from_box, from_oracle), state
    known, slot, probe = recall(memory, center, state.best.value, method.reach(state.region))

    def from_memory() -> Answer:
        return unevaluated(probe, probe.height_at(center), state.best)

    source = jnp.where(outside, 0, jnp.where(known, 1, 2))
    answer = lax.switch(source, [from_box, from_memory, from_oracle])
    memory = remember(memory, answer.probe, source == 2, slot, state.tally.num_steps)
    return answer, state._replace(memory=memory)


def _merged(
    problem: Problem, setting: Setting, box: Box, region: Any, answer: Answer, cut: Cut
) -> Cut:
    """The cut, with other violated constraints folded in if the method asks for them."""
    method, row = problem.structure.method, answer.probe.row
    if not isinstance(method, Simplex) or min(method.combine, problem.num_constraints) < 2:
        return cut

    def as_cut(probe: Probe) -> Cut:
        usable = probe.finite & (probe.value > 0) & (probe.row != row)
        other = Cut(
            probe.normal, probe.height_at(region.center), probe.noise, cut.is_objective, cut.drop
        )
        return select(usable, other, jax.tree.map(jnp.zeros_like, other))

    def merge() -> Cut:
        probes = probe_violated(problem, setting, box, answer.probe.x, method.combine)
        return method.merge(region, cut, jax.vmap(as_cut)(probes))

    is_constraint = (answer.num_evals > 0) & (row > OBJECTIVE) & (row < first_bound_row(problem))
    return lax.cond(is_constraint, merge, lambda: cut)


def _recorded(problem: Problem, setting: Setting, plan: Plan, state: Round, x: Array) -> Tally:
    tally, method = state.tally, problem.structure.method
    if tally.history is None:
        return tally
    proved = ~open_variables(problem, setting, plan, state).any() & ~has(state.flags, Flag.GUESSED)
    bound = jnp.maximum(plan.bound, jnp.where(proved, state.bound, -jnp.inf))
    row = History(
        x,
        state.best.value,
        jnp.minimum(bound, state.best.value),
        method.log_volume(state.region),
    )
    # Steps past the end go to a spare last row.
    index = jnp.minimum(tally.num_steps - 1, problem.structure.history)
    return tally._replace(history=with_entry(tally.history, index, row))
