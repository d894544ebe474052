"""One cut: ask the oracle, update the best point, and shrink the region."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, ratio, select, with_entry
from jaxsimplex._methods.base import Cut
from jaxsimplex._oracle.probe import UNPRICED, Box, Probe, is_outside, probe_box, probe_violated
from jaxsimplex._oracle.retreat import Answer, ask
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.boxes import natural_size, open_variables
from jaxsimplex._solver.ledger import empty_ledger, record
from jaxsimplex._solver.memory import empty_memory, recall, remember
from jaxsimplex._solver.state import Flag, Plan, Round, Tally, has, value_scale


def begin_round(problem: Problem, setting: Setting, plan: Plan) -> Round:
    """A round over the plan's box, which starts from the best point so far."""
    method, box, free = problem.structure.method, plan.box, setting.subspace.free
    middle = jnp.where(free, box.lower / 2 + box.upper / 2, plan.origin)
    half_widths = jnp.where(free, jnp.maximum(box.upper - middle, middle - box.lower), 0)
    zero = jnp.zeros((), middle.dtype)
    memory = None
    if method.memory:
        memory = empty_memory(
            method.memory, jax.eval_shape(probe_box, problem, setting, box, middle)
        )
    return Round(
        region=method.enclose(middle, half_widths, free),
        best=plan.best,
        tally=plan.tally,
        gap=zero + jnp.inf,
        bound=zero - jnp.inf,
        influence=jnp.zeros_like(middle),
        overshoot=zero,
        largest_terms=zero,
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
    probe = answer.probe
    # A probe that failed becomes the cut 0 <= 0, which changes nothing and ends the round.
    probe = select(
        probe.finite, probe, jax.tree.map(jnp.zeros_like, probe)._replace(row=jnp.int32(UNPRICED))
    )
    is_objective = probe.is_objective

    value = jnp.where(is_objective, probe.value, jnp.inf)
    closer = probe.finite & jnp.isinf(old.value) & (probe.violation < old.violation)
    best = select(
        (value < old.value) | closer, Point(probe.x, value, probe.violation, probe.noise), old
    )
    level = jnp.where(is_objective, best.value, 0)
    drop = jnp.where(jnp.isfinite(old.value), old.value - best.value, 0)

    spread = dot(jnp.abs(probe.normal), box.radius)
    flat = is_objective & (spread == 0)
    depth = (probe.height - level) + dot(probe.normal, center - probe.x)
    noise = jnp.where(flat, 0, probe.noise + epsilon(center) * jnp.abs(depth))
    cut = _merged(
        problem, setting, box, state, answer, Cut(probe.normal, depth, noise, is_objective, drop)
    )
    region, verdict = problem.structure.method.cut(state.region, cut)

    variation = dot(probe.steepness, jnp.minimum(natural_size(plan.origin), box.radius))
    tally = state.tally._replace(
        num_steps=state.tally.num_steps + 1,
        num_evals=state.tally.num_evals + answer.num_evals,
        variation=jnp.maximum(state.tally.variation, jnp.where(is_objective, variation, 0)),
    )
    overshoot, concave = _contradiction(problem, probe, old, answer)
    closed = verdict.gap <= problem.tol * value_scale(best.value, tally.variation)
    # Guesses are only for finding a first point; a proof needs a round without them.
    restart = has(state.flags, Flag.GUESSED) & is_objective
    flags = state.flags
    for flag, found in {
        Flag.CLOSED: closed,
        Flag.EMPTY: verdict.empty,
        Flag.SPENT: verdict.spent | restart | ~probe.finite,
        Flag.CONCAVE: concave,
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
    influence = jnp.where(is_limit, 0, ratio(jnp.abs(cut.normal), spread))
    ledger = state.ledger
    if ledger is not None:
        pricing = select(closed | verdict.empty, verdict.proof, verdict.update)
        ledger = record(ledger, pricing, probe.x, probe.row)
    bound = jnp.where(jnp.isfinite(verdict.gap), best.value - verdict.gap, -jnp.inf)
    state = state._replace(
        region=region,
        best=best,
        tally=tally,
        gap=verdict.gap,
        bound=jnp.maximum(state.bound, bound),
        influence=jnp.maximum(state.influence, influence),
        overshoot=jnp.maximum(state.overshoot, overshoot),
        largest_terms=jnp.maximum(state.largest_terms, jnp.where(is_objective, probe.terms, 0)),
        flags=flags,
        ledger=ledger,
    )
    return state._replace(tally=_recorded(problem, setting, plan, state, center))


def _next_answer(
    problem: Problem, setting: Setting, box: Box, state: Round
) -> tuple[Answer, Round]:
    """The cheapest cut that excludes the center: the box's, a remembered one, or a new one."""
    center, memory, no = state.region.center, state.memory, jnp.zeros((), bool)

    def unevaluated(probe: Probe) -> Answer:
        return Answer(probe, jnp.int32(0), no, no)

    def from_box() -> Answer:
        return unevaluated(probe_box(problem, setting, box, center))

    def from_oracle() -> Answer:
        return ask(problem, setting, box, center, state.best)

    outside = is_outside(setting, box, center)
    if memory is None:
        return lax.cond(outside, from_box, from_oracle), state
    reach = problem.structure.method.reach(state.region)
    known, slot, probe = recall(memory, center, state.best.value, reach)
    source = jnp.where(outside, 0, jnp.where(known, 1, 2))
    answer = lax.switch(source, [from_box, lambda: unevaluated(probe), from_oracle])
    memory = remember(memory, answer.probe, source == 2, slot, state.tally.num_steps)
    return answer, state._replace(memory=memory)


def _merged(
    problem: Problem, setting: Setting, box: Box, state: Round, answer: Answer, cut: Cut
) -> Cut:
    """The cut, with other violated constraints folded in if the method asks for them."""
    method = problem.structure.method
    if min(method.combine, problem.num_constraints) < 2:
        return cut

    def merge() -> Cut:
        probes = probe_violated(problem, setting, box, state.region.center, method.combine)
        normals = jnp.where(probes.finite[:, None], probes.normal, 0)
        depths, noises = jnp.where(probes.finite[None], jnp.stack([probes.height, probes.noise]), 0)
        cuts = Cut(normals, depths, noises, probes.is_objective, jnp.zeros_like(depths))
        return method.merge(state.region, cuts)

    return lax.cond((answer.num_evals == 1) & ~cut.is_objective, merge, lambda: cut)


def _contradiction(
    problem: Problem, probe: Probe, best: Point, answer: Answer
) -> tuple[Array, Array]:
    """A tangent plane must pass below the best point: by how much, or whether, it does not."""
    known = jnp.isfinite(best.value) & (answer.num_evals > 0)
    level = jnp.where(known & probe.is_objective, best.value, 0)
    away = best.x - probe.x
    excess = jnp.where(known, (probe.height - level) + dot(probe.normal, away), 0)
    sizes = probe.terms + dot(probe.steepness, jnp.abs(away)) + jnp.abs(probe.value)
    eps = epsilon(excess)
    overshoot = jnp.where(probe.is_objective, excess - 4 * eps * (sizes + jnp.abs(level)), 0)
    return overshoot, ~probe.is_objective & (excess > (eps**0.5 + 4 * problem.feas_tol) * 4 * sizes)


def _recorded(problem: Problem, setting: Setting, plan: Plan, state: Round, center: Array) -> Tally:
    tally, method = state.tally, problem.structure.method
    if tally.history is None:
        return tally
    proved = ~open_variables(method, setting, plan.box, state).any() & ~has(
        state.flags, Flag.GUESSED
    )
    bound = jnp.maximum(plan.bound, jnp.where(proved, state.bound, -jnp.inf))
    row = History(
        setting.subspace.lift(center),
        state.best.value,
        jnp.minimum(bound, state.best.value),
        method.log_volume(state.region),
    )
    # Steps past the end go to a spare last row.
    index = jnp.minimum(tally.num_steps - 1, problem.structure.history)
    return tally._replace(history=with_entry(tally.history, index, row))
