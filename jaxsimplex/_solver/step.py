"""One least-volume step: ask at the center, update the best point, and shrink the region."""

from collections.abc import Callable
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
from jaxsimplex._solver.memory import Memory, depths, empty_memory, recall, remember
from jaxsimplex._solver.outcome import open_variables
from jaxsimplex._solver.pivots import no_pivots
from jaxsimplex._solver.state import Flag, Phase, Plan, Round, has, round_scale

# Bold steps begin at an objective cut, which must not be made on a kink, as the start often is. It
# is sought this share of the way from the best point to the center, which is often infeasible.
_NEAR = 0.01
# Rounds that head for a side of their box before steps stop being bold, by item size. Each goes a
# hundred times further, so by then most of the digits are spent.
_BOLD_PUSHES = {4: 3, 8: 5}
# A box proved empty by fewer roundings than this may stall once it has grown.
_NARROW_EMPTINESS = 2000.0


def begin_round(problem: Problem, setting: Setting, plan: Plan) -> Round:
    """A round over the plan's box, which starts from the best point so far."""
    method, box, free = problem.structure.method, plan.box, setting.subspace.free
    middle = jnp.where(free, box.lower / 2 + box.upper / 2, plan.origin)
    half_widths = jnp.where(free, jnp.maximum(box.upper - middle, middle - box.lower), 0)
    zero = jnp.zeros((), middle.dtype)
    memory = empty_memory(method.memory, blank_probe(middle)) if method.memory else None
    # Where rounding decides the outcome, with slack or far out, the surer steps decide it better.
    may_be_bold = (plan.relaxation == 0) & (plan.counts.pushes < _BOLD_PUSHES[zero.dtype.itemsize])
    return Round(
        region=method.enclose(middle, half_widths, free),
        best=plan.best,
        tally=plan.tally,
        phase=jnp.where(method.is_bold & may_be_bold, Phase.SEEKING, Phase.CUTTING),
        gap=zero + jnp.inf,
        bound=zero - jnp.inf,
        influence=jnp.zeros_like(middle),
        watch=new_watch(middle),
        flags=jnp.int32(0),
        memory=memory,
        ledger=empty_ledger(middle) if problem.structure.certify else None,
        latest=blank_probe(middle) if method.is_bold else None,
        pivots=no_pivots(middle) if method.is_bold else None,
        is_open=jnp.zeros_like(free) if method.is_bold else None,
    )


def is_running(state: Round) -> Array:
    return ~has(state.flags, Flag.ENDING)


def step(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """The round after one more cut."""
    method, box, old, center = problem.structure.method, plan.box, state.best, state.region.center
    seeks, query = state.phase == Phase.SEEKING, center
    if method.is_bold:
        # A constraint that is violated on the way from a feasible point cuts the center off too.
        query = jnp.where(seeks & (old.value < jnp.inf), old.x + _NEAR * (center - old.x), center)

    def from_oracle() -> Answer:
        return ask(problem, setting, box, query, old)

    def usefulness(memory: Memory) -> Array:
        widths = dot(jnp.abs(memory.probes.normal), method.reach(state.region))
        return ratio(depths(memory, query, old.value), widths)

    answer, state = cheapest_answer(problem, setting, box, state, query, usefulness, from_oracle)
    state = noted(problem, setting, plan, state, answer)
    probe, is_objective, best = answer.probe, answer.probe.is_objective, state.best

    flat = is_objective & (dot(jnp.abs(probe.normal), box.radius) == 0)
    if problem.num_equalities:  # a slope that merely cancelled may be hiding in the rounding
        flat &= (probe.terms == 0) | ~setting.subspace.free.any()
    height = answer.height + dot(probe.normal, center - query)
    depth = height - jnp.where(is_objective, best.value, 0)
    noise = jnp.where(flat, 0, probe.noise + epsilon(center) * jnp.abs(depth))
    drop = jnp.where(old.value < jnp.inf, old.value - best.value, 0)
    cut = Cut(probe.normal, depth, noise, is_objective, drop)
    cut = _merged(problem, setting, box, state.region, answer, cut)
    region, verdict = method.cut(state.region, cut)

    closed = verdict.gap <= problem.tol * round_scale(state)
    # Guesses are only for finding a first point; a proof needs a round without them.
    restart = has(state.flags, Flag.GUESSED) & is_objective
    is_ready = seeks & is_objective
    found = {
        Flag.CLOSED: closed,
        Flag.EMPTY: verdict.empty,
        Flag.NARROWLY: verdict.empty & (verdict.emptiness < _NARROW_EMPTINESS),
        Flag.SPENT: (verdict.spent & ~is_ready) | restart | ~probe.finite,
        Flag.FLAT: flat,
        Flag.BLOCKED: answer.blocked,
        Flag.GUESSED: answer.guessed,
    }
    ledger = state.ledger
    if ledger is not None:
        assert verdict.proof is not None and verdict.update is not None
        pricing = select(closed | verdict.empty, verdict.proof, verdict.update)
        ledger = record(ledger, pricing, probe.x, probe.row)
    state = state._replace(
        region=region,
        phase=jnp.where(is_ready, Phase.READY, state.phase),
        gap=verdict.gap,
        bound=larger(
            jnp.where(verdict.gap < jnp.inf, best.value - verdict.gap, -jnp.inf), state.bound
        ),
        flags=_flagged(state.flags, found),
        ledger=ledger,
        latest=probe if method.is_bold else None,
    )
    if state.tally.history is None:
        return state
    proved = ~open_variables(problem, setting, plan, state).any() & ~has(state.flags, Flag.GUESSED)
    bound = jnp.where(proved, state.bound, -jnp.inf)
    return recorded(problem, plan, state, probe.x, bound, method.log_volume(region))


def cheapest_answer(
    problem: Problem,
    setting: Setting,
    box: Box,
    state: Round,
    point: Array,
    usefulness: Callable[[Memory], Array],
    from_oracle: Callable[[], Answer],
) -> tuple[Answer, Round]:
    """A cut at `point`: the box's, the most useful remembered one, or a new one."""

    def from_box() -> Answer:
        probe = probe_box(problem, setting, box, point)
        return unevaluated(probe, probe.height, state.best)

    outside, memory = is_outside(setting, box, point), state.memory
    if memory is None:
        return lax.cond(outside, from_box, from_oracle), state
    known, slot, probe = recall(memory, usefulness(memory))

    def from_memory() -> Answer:
        return unevaluated(probe, probe.height_at(point), state.best)

    source = jnp.where(outside, 0, jnp.where(known, 1, 2))
    answer = lax.switch(source, [from_box, from_memory, from_oracle])
    memory = remember(memory, answer.probe, source == 2, slot, state.tally.num_steps)
    return answer, state._replace(memory=memory)


def noted(problem: Problem, setting: Setting, plan: Plan, state: Round, answer: Answer) -> Round:
    """The round with all that an answer tells, apart from its cut."""
    probe, box = answer.probe, plan.box
    variation = dot(probe.steepness, jnp.minimum(natural_size(plan.origin), box.radius))
    tally = state.tally._replace(
        num_steps=state.tally.num_steps + 1,
        num_evals=state.tally.num_evals + answer.num_evals,
        variation=larger(jnp.where(probe.is_objective, variation, 0), state.tally.variation),
    )
    watch = observe(problem, box, state.watch, answer)
    found = {Flag.CONCAVE: watch.concave, Flag.PAUSED: tally.num_steps >= problem.max_steps}
    # Limits on a single free variable say nothing of how far the box should extend.
    is_limit = answer.num_evals == 0
    if problem.num_equalities:
        is_limit &= jnp.all(setting.subspace.free | (probe.steepness == 0))
    spread = dot(jnp.abs(probe.normal), box.radius)
    influence = jnp.abs(probe.normal) * ratio(1, jnp.where(is_limit, 0, spread))
    return state._replace(
        best=better_point(answer.best, probe),
        tally=tally,
        influence=larger(influence, state.influence),
        watch=watch,
        flags=_flagged(state.flags, found),
    )


def _flagged(flags: Array, found: dict[int, Array]) -> Array:
    for flag, holds in found.items():
        flags |= jnp.where(holds, jnp.int32(flag), 0)
    return flags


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


def recorded(
    problem: Problem, plan: Plan, state: Round, x: Array, bound: Array, log_volume: Array
) -> Round:
    """The round with this step in its history. `bound` must hold everywhere."""
    tally, value = state.tally, state.best.value
    if state.pivots is not None:
        value = jnp.minimum(value, state.pivots.aside.value)
    assert tally.history is not None
    row = History(x, value, jnp.minimum(jnp.maximum(plan.bound, bound), value), log_volume)
    # Steps past the end go to a spare last row.
    index = jnp.minimum(tally.num_steps - 1, problem.structure.history)
    return state._replace(tally=tally._replace(history=with_entry(tally.history, index, row)))
