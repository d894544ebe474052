"""Bold steps: ask near the best point, toward the apex, and let the cut replace a facet.

They begin at a round's first objective cut, and go on while the gap halves in time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, select, smaller
from jaxsimplex._methods import cone as cones
from jaxsimplex._oracle.probe import (
    UNPRICED,
    Box,
    Goal,
    Probe,
    blank_probe,
    first_bound_row,
    probe_functions,
)
from jaxsimplex._oracle.search import Answer, unevaluated
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.bound import Cuts
from jaxsimplex._solver.handover import proved_bound
from jaxsimplex._solver.memory import Memory, depths
from jaxsimplex._solver.pivots import Pivots
from jaxsimplex._solver.state import Phase, Plan, Round, target
from jaxsimplex._solver.step import cheapest_answer, is_running, noted, recorded

# The steps allowed for each halving of the gap, for each facet. Hard problems take up to about 5.
PATIENCE = 16
# The share of the tolerance to aim for. The rest is for the rounding that only the proof sees.
_AIM = 0.7
# The stride at first, and its usual limits. Each can be off by half at little cost in steps.
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.2, 0.01, 0.4
# What is left of `caution` after a step, and how far it draws a target to the interior.
_FADING, _INWARD = 0.8, 0.1


def begin(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """Start from the latest cut, and the corner of the box where it is least."""
    box, probe, best, free = plan.box, state.latest, state.best, setting.subspace.free
    assert probe is not None and state.pivots is not None
    size, is_upper = free.size, probe.normal < 0
    sides = jnp.where(free, jnp.where(is_upper, 1, -1), 0).astype(best.x.dtype)
    corner = jnp.where(free, jnp.where(is_upper, box.upper, box.lower), best.x)
    rows = jnp.arange(size, dtype=jnp.int32) + jnp.where(is_upper, jnp.int32(size), 0)
    is_bound = free & (corner == jnp.where(is_upper, setting.upper, setting.lower))
    zeros = jnp.zeros_like(corner)
    walls = Cuts(
        jnp.broadcast_to(corner, (size, size)),
        jnp.where(jnp.eye(size, dtype=bool), sides[None], 0),
        zeros,
        zeros,
        jnp.where(is_bound, first_bound_row(problem) + rows, UNPRICED),
        zeros,
    )
    cuts = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old]), _cut(probe), walls)
    slacks = jnp.concatenate([_slack(probe, best)[None], jnp.abs(corner - best.x)])
    cone, zero = cones.corner(probe.normal, sides, slacks), jnp.zeros_like(best.value)
    counts = (jnp.int32(0), state.pivots.attempts + 1)
    pivots = Pivots(cone, cuts, zero + _FIRST_STRIDE, zero, zero + jnp.inf, *counts, best)
    return _timed(problem, plan, state, pivots)


def step(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """The round after one more bold step."""
    assert state.pivots is not None
    cone, cuts, stride, caution, *_ = pivots = state.pivots
    # Nearing a side of the box for no gain would drag the answer far along a level direction.
    least = jnp.where(cuts.rows == UNPRICED, caution**4, larger(caution, stride))
    old, moves = state.best, cones.approach(cone, least)
    # `promise` is how far the model falls from the best point to the target.
    heading, promise = _heading(state, pivots, moves), dot(cone.weights, moves)
    query = old.x + stride * heading

    def from_oracle() -> Answer:
        return _ask(problem, setting, plan.box, query, old)

    def usefulness(memory: Memory) -> Array:
        """The depth at the query, of the cuts that remove the apex too."""
        at_apex = depths(memory, old.x - dot(cone.slacks, cone.rays), old.value - cone.gap)
        at_query = depths(memory, query, old.value - stride * promise)
        return jnp.where(at_apex > at_query, at_query, 0)

    answer, state = cheapest_answer(
        problem, setting, plan.box, state, query, usefulness, from_oracle
    )
    probe, state = answer.probe, noted(problem, setting, plan, state, answer)
    drop = old.value - state.best.value

    crossing = cones.cross(cone, probe.normal, probe.is_goal, _slack(probe, old))
    keeps_target = probe.is_goal & ~crossing.removes(moves)
    is_wasted = probe.finite & ~crossing.removes_apex & ~keeps_target
    cone, is_new = cones.exchange(cone, crossing)
    cuts = _with_cut(cuts, is_new, _cut(probe))
    nearer = dot(cuts.normals, state.best.x - old.x) + drop * cuts.of_goal
    slacks = larger(cone.slacks - nearer, 0) + epsilon(nearer) / 2 * jnp.abs(nearer)
    # A new facet through the new best point has only its own rounding, not that of the way there.
    slacks = jnp.where(is_new & (drop > 0), probe.noise, slacks)

    adapted = _adapted(stride, drop, promise, keeps_target)
    adapted = jnp.where(probe.finite, adapted, stride / 4)
    # Nearly the whole way, the model was right and yet nothing was gained: the gap is rounding.
    is_spent = keeps_target & (drop == 0) & (stride > 0.9)
    pivots = pivots._replace(
        cone=cone._replace(slacks=slacks),
        cuts=cuts,
        stride=jnp.where((answer.num_evals > 0) | (plan.box.goal == Goal.BOUNDS), adapted, stride),
        caution=jnp.where(is_wasted, 1, _FADING * caution),
        patience=jnp.where(is_spent, 0, pivots.patience),
    )
    state = _timed(problem, plan, state, pivots)
    if state.tally.history is None:
        return state
    gap, _, is_open, drift, _ = proved_bound(problem, setting, plan, state)
    volume = cones.log_volume(pivots.cone, setting.subspace.free)
    volume = smaller(volume, problem.structure.method.log_volume(state.region))
    gap = jnp.where(jnp.any(is_open | (drift > 0)), jnp.inf, gap)
    return recorded(problem, plan, state, jnp.where(probe.finite, probe.x, query), gap, volume)


def _heading(state: Round, pivots: Pivots, moves: Array) -> Array:
    """From the best point to the target. A variable that no cut has involved stays put."""
    assert state.latest is not None
    # On a facet through the best point, rounding alone could make every query infeasible. The
    # first objective cut was made at a generic point, and so one in the interior.
    gap, inner = pivots.cone.gap, state.latest
    inward = _INWARD * pivots.caution * ratio(gap, gap + inner.value - state.best.value)
    heading = inward * (inner.x - state.best.x) - dot(moves, pivots.cone.rays)
    return jnp.where(state.influence > 0, heading, 0)


def _ask(problem: Problem, setting: Setting, box: Box, query: Array, best: Point) -> Answer:
    probe = probe_functions(problem, setting, box, query)
    probe = select(probe.finite, probe, blank_probe(query))
    return unevaluated(probe, probe.height, best)._replace(num_evals=jnp.int32(1))


def _adapted(stride: Array, drop: Array, promise: Array, keeps_target: Array) -> Array:
    """As with a trust region: longer after a gain, and toward 1 while the model is right."""
    is_right = keeps_target | (drop > 0.9 * stride * promise)
    bolder = smaller(smaller(2 * stride + 0.1, (7 + stride) / 8), 0.999)
    shorter = larger(0.9 * stride, smaller(stride, _LEAST_STRIDE))
    usual = smaller(jnp.where(drop > 0, 1.5 * stride, shorter), _MOST_STRIDE)
    return jnp.where(is_right, bolder, usual)


def _timed(problem: Problem, plan: Plan, state: Round, pivots: Pivots) -> Round:
    """The round with these pivots, which end if the gap is closed or has not halved in time."""
    gap = pivots.cone.gap
    halved = gap < pivots.milestone
    patience = jnp.where(halved, PATIENCE * len(pivots.cuts.rows), pivots.patience - 1)
    aim = _AIM * target(problem, plan, state)
    goes_on = (gap > aim) & (patience > 0) & is_running(state)
    milestone = jnp.where(halved, gap / 2, pivots.milestone)
    return state._replace(
        pivots=pivots._replace(milestone=milestone, patience=patience),
        phase=lax.select(goes_on, Phase.PIVOTING, Phase.PIVOTED),
    )


def _slack(probe: Probe, best: Point) -> Array:
    """How far inside a cut the best point is. Rounding is added, so a surer copy can replace it."""
    terms = probe.normal * (best.x - probe.x)
    slack = jnp.where(probe.is_goal, best.value, 0) - probe.height - terms.sum()
    return jnp.abs(slack) + probe.noise + epsilon(terms) / 4 * jnp.abs(terms).sum()


def _cut(probe: Probe) -> Cuts:
    of_goal = probe.is_goal.astype(probe.x.dtype)
    return Cuts(probe.x, probe.normal, probe.height, probe.noise, probe.row, of_goal)


def _with_cut(cuts: Cuts, marks: Array, cut: Cuts) -> Cuts:
    """The cuts, with `cut` in the place that is marked, if any."""

    def replaced(stack: Array, new: Array) -> Array:
        return jnp.where(jnp.expand_dims(marks, range(1, stack.ndim)), new[None], stack)

    return jax.tree.map(replaced, cuts, cut)
