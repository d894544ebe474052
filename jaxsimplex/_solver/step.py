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
    smaller,
    with_entry,
)
from jaxsimplex._methods.base import Cut
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._oracle.probe import (
    OBJECTIVE,
    Box,
    Goal,
    Probe,
    better_point,
    blank_probe,
    first_bound_row,
    needs_no_evaluation,
    probe_box,
    probe_violated,
)
from jaxsimplex._oracle.search import Answer, ask, unevaluated
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.convexity import new_watch, observe
from jaxsimplex._solver.finding import open_variables, padded
from jaxsimplex._solver.ledger import empty_ledger, record
from jaxsimplex._solver.memory import Memory, depths, empty_memory, recall, remember
from jaxsimplex._solver.pivots import no_pivots
from jaxsimplex._solver.state import (
    Flag,
    Phase,
    Plan,
    Round,
    Tally,
    goal_scale,
    has,
    overall_size,
    target,
)

# Bold steps begin at an objective cut, which must not be made on a kink, as the start often is. It
# is sought this share of the way from the best point to the center, which is often infeasible.
_NEAR = 0.01
# The share of the tolerance to aim for. The rest is for the rounding that is measured afterwards.
_AIM = 0.9


def begin_round(problem: Problem, setting: Setting, plan: Plan) -> Round:
    """A round over the plan's box, which starts from the best point so far."""
    method, box, free = problem.structure.method, plan.box, setting.subspace.free
    middle = jnp.where(free, box.lower / 2 + box.upper / 2, plan.lead.x)
    half_widths = jnp.where(free, jnp.maximum(box.upper - middle, middle - box.lower), 0)
    zero = jnp.zeros((), middle.dtype)
    memory = empty_memory(method.memory, blank_probe(middle)) if method.memory else None
    return Round(
        region=method.enclose(middle, half_widths, free),
        best=plan.lead._replace(noise=zero),
        tally=plan.tally,
        phase=jnp.where(method.is_bold & plan.may_be_bold, Phase.SEEKING, Phase.CUTTING),
        bound=zero - jnp.inf,
        rounding=zero + jnp.inf,
        influence=jnp.zeros_like(middle),
        watch=new_watch(middle),
        flags=jnp.int32(0),
        memory=memory,
        ledger=empty_ledger(middle) if problem.structure.certify else None,
        latest=blank_probe(middle) if method.is_bold else None,
        pivots=no_pivots(middle) if method.is_bold else None,
        is_open=jnp.zeros_like(free) if method.is_bold else None,
        drift=jnp.zeros_like(middle) if method.is_bold else None,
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
    probe, is_objective, best = answer.probe, answer.probe.is_goal, state.best

    flat = is_objective & (dot(jnp.abs(probe.normal), box.radius) == 0)
    if problem.num_equalities:  # a slope that merely cancelled may be hiding in the rounding
        flat &= (probe.terms == 0) | ~setting.subspace.free.any()
    height = answer.height + dot(probe.normal, center - query)
    depth = height - jnp.where(is_objective, best.value, 0)
    noise = jnp.where(flat, 0, probe.noise + epsilon(center) * jnp.abs(depth))
    drop = jnp.where(old.value < jnp.inf, old.value - best.value, 0)
    cut = Cut(probe.normal, depth, noise, is_objective, drop)
    cut = _merged(problem, setting, box, state.region, answer, cut)
    region, report = method.cut(state.region, cut)

    closed = report.gap <= _AIM * target(problem, plan, state)
    bound = jnp.where(report.gap < jnp.inf, best.value - report.gap, -jnp.inf)
    # Hints are only for finding a first point; a proof needs a round without them.
    restart = has(state.flags, Flag.HINTED) & is_objective
    is_ready = seeks & is_objective
    found = {
        Flag.CLOSED: closed,
        Flag.EMPTY: report.empty,
        Flag.SPENT: (report.spent & ~is_ready) | restart | ~probe.finite,
        Flag.FLAT: flat,
        Flag.BLOCKED: answer.blocked,
        Flag.HINTED: answer.is_hint,
    }
    ledger = state.ledger
    if ledger is not None:
        assert report.proof is not None and report.update is not None
        pricing = select(closed, report.proof, report.update)
        ledger = record(ledger, pricing, probe.x, probe.row)
    state = state._replace(
        region=region,
        phase=jnp.where(is_ready, Phase.READY, state.phase),
        bound=larger(bound, state.bound),
        rounding=jnp.where(bound > state.bound, report.rounding, state.rounding),
        flags=_flagged(state.flags, found),
        ledger=ledger,
        latest=probe if method.is_bold else None,
    )
    if state.tally.history is None:
        return state
    proved = ~open_variables(problem, setting, plan, state).any() & ~has(state.flags, Flag.HINTED)
    gap = jnp.where(proved, best.value - state.bound, jnp.inf)
    return recorded(problem, plan, state, probe.x, gap, method.log_volume(region))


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

    outside, memory = needs_no_evaluation(setting, box, point), state.memory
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
    best, slopes = better_point(answer.best, probe), jnp.abs(probe.normal)
    if problem.num_equalities:  # a slope that has nearly cancelled is not a gentle one
        slopes = setting.subspace.reduce_sizes(probe.steepness)
    tally = _with_scale(state.tally, plan, probe, best.value < answer.best.value)._replace(
        num_steps=state.tally.num_steps + 1,
        num_evals=state.tally.num_evals + answer.num_evals,
        slopes=larger(jnp.where(probe.is_goal, slopes, 0), state.tally.slopes),
    )
    watch = observe(problem, box, state.watch, answer)
    found = {Flag.PAUSED: tally.num_steps >= problem.max_steps}
    # Limits on a single free variable say nothing of how far the box should extend.
    is_limit = answer.num_evals == 0
    if problem.num_equalities:
        is_limit &= jnp.all(setting.subspace.free | (probe.steepness == 0))
    slopes = jnp.where(probe.normal == 0, 0, slopes)
    influence = slopes * ratio(1, jnp.where(is_limit, 0, dot(slopes, box.radius)))
    return state._replace(
        best=best,
        tally=tally,
        influence=larger(influence, state.influence),
        watch=watch,
        flags=_flagged(state.flags, found),
    )


def _with_scale(tally: Tally, plan: Plan, probe: Probe, is_best: Array) -> Tally:
    """The tally with what a probe tells of the objective's scale.

    A slope seen further out than the best point is scaled down as a quadratic's would be.
    """
    is_objective, own = probe.row == OBJECTIVE, overall_size(probe.x)
    size = jnp.where(is_best & is_objective, own, tally.size)
    unit = smaller(size, 1)
    kept = tally.variation * smaller(unit / smaller(tally.size, 1), 1) ** 2
    seen = dot(probe.steepness, natural_size(plan.lead.x)) * unit * smaller(size / own, 1)
    return tally._replace(
        variation=larger(jnp.where(is_objective, seen, 0), kept),
        size=size,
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
    is_constraint &= ~answer.probe.is_goal
    return lax.cond(is_constraint, merge, lambda: cut)


def recorded(
    problem: Problem, plan: Plan, state: Round, x: Array, gap: Array, log_volume: Array
) -> Round:
    """The round with this step in its history. `gap` must hold everywhere."""
    tally, value, known = state.tally, state.best.value, plan.evidence
    counts = (plan.box.goal == Goal.OBJECTIVE) & (gap < jnp.inf)
    gap = padded(gap, target(problem, plan, state), goal_scale(plan, state))
    bound = jnp.where(counts, value - gap, -jnp.inf)
    if state.pivots is not None:
        value = jnp.minimum(value, state.pivots.aside.value)
    value = jnp.minimum(
        jnp.where(plan.box.goal == Goal.OBJECTIVE, value, jnp.inf), known.best.value
    )
    assert tally.history is not None
    row = History(x, value, jnp.minimum(jnp.maximum(known.everywhere, bound), value), log_volume)
    # Steps past the end go to a spare last row.
    index = jnp.minimum(tally.num_steps - 1, problem.structure.history)
    return state._replace(tally=tally._replace(history=with_entry(tally.history, index, row)))
