"""Between rounds: decide what has been proved, and where to look next.

- Closed, with the region clear of the box's artificial sides: the bound holds everywhere.
- Closed or empty otherwise: grow the box, up to the horizon or until rounding hides the answer.
- Stalled: start again in a smaller box, and if that is no better, with slack (see `slack`).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import Tree, larger, leaves_and_tree, natural_size, select, smaller
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History, Status, code
from jaxsimplex._solver import boxes, slack
from jaxsimplex._solver.handover import with_best_point
from jaxsimplex._solver.ledger import empty_ledger
from jaxsimplex._solver.outcome import open_variables, read_outcome
from jaxsimplex._solver.state import Counts, Flag, Plan, Round, Tally, has
from jaxsimplex._solver.verdict import decide

# However much a box grew, a gap larger than this many of the last one's could hide a better point.
_MOST_WIDENING = 200.0


def first_plan(problem: Problem, setting: Setting, start: Point, status: Array) -> Plan:
    """The plan of the first round."""
    zero, rows = jnp.zeros_like(start.value), problem.structure.history
    history = None
    if rows:
        column = jnp.zeros(rows + 1, zero.dtype)
        points = jnp.broadcast_to(start.x, (rows + 1, start.x.size))
        history = History(points, column + start.value, column - jnp.inf, column)
    radius = boxes.first_radius(problem, setting, start.x)
    no_slack = jnp.zeros(problem.num_constraints + start.x.size, zero.dtype)
    return Plan(
        status=status,
        best=start,
        reserve=start,
        tally=Tally(jnp.int32(0), jnp.int32(1), zero, history),
        bound=zero - jnp.inf,
        origin=start.x,
        box=boxes.make_box(setting, start.x, radius, no_slack),
        covers=jnp.zeros((), bool),
        relaxation=zero,
        evidence=no_slack,
        narrowly_empty=jnp.zeros((), bool),
        settled_bound=zero + jnp.inf,
        wide_gap=zero,
        stalled_gap=zero + jnp.inf,
        counts=Counts(*[jnp.int32(0)] * len(Counts._fields)),
        ledger=empty_ledger(start.x) if problem.structure.certify else None,
    )


@jax.jit
def review(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Plan:
    """The plan after a round, ended or interrupted."""
    state = with_best_point(state)
    is_open = open_variables(problem, setting, plan, state)
    usual = (state.flags & ~Flag.FLAT == Flag.CLOSED) & ~is_open.any() & (plan.relaxation == 0)
    usual &= (state.watch.overshoot <= 0) & (state.gap >= 0) & jnp.all(plan.evidence <= 0)

    def solved() -> Plan:
        bound = state.best.value - state.gap
        return plan._replace(
            status=jnp.asarray(code(Status.OPTIMAL)),
            best=state.best,
            tally=state.tally,
            bound=bound,
            ledger=state.ledger,
        )

    return lax.cond(usual, solved, lambda: _deliberate(problem, setting, plan, state, is_open))


def _deliberate(
    problem: Problem, setting: Setting, plan: Plan, state: Round, is_open: Array
) -> Plan:
    old, guessed = plan.box, has(state.flags, Flag.GUESSED)
    once = functools.partial(
        _computed_once, jnp.where(state.flags >= 0, 1, 2).astype(old.radius.dtype)
    )
    seen = once(read_outcome(problem, plan, state, is_open))
    best = select(seen.keeps_old, plan.best, state.best)
    center = setting.place(larger(smaller(state.region.center, old.upper), old.lower))
    origin = once(jnp.where(boxes.is_adrift(state, seen), center, best.x))
    box = once(boxes.propose(problem, setting, plan, state, seen, is_open, origin))
    feasible = once(slack.judge(problem, setting, plan, seen, origin, box))
    enclosed = ~is_open.any()
    verdict = once(
        decide(
            problem,
            plan,
            state.flags,
            seen,
            feasible,
            best,
            enclosed=enclosed,
            at_horizon=box.at_horizon,
        )
    )

    # A rejected point is only near the feasible set, so its box must leave room.
    roomy = larger(box.shrunk, smaller(jnp.abs(origin) / 2, old.radius))
    again = (guessed & seen.found) | (seen.empty & (feasible.relaxation > plan.relaxation))
    radius = once(jnp.where(again, old.radius, jnp.where(feasible.rejected, roomy, box.radius)))
    narrowest = jnp.min(jnp.where(is_open, old.radius / natural_size(origin), jnp.inf))
    is_settled = seen.closed & ~seen.pushed & ~feasible.rejected & (narrowest >= 1 / 100)
    # A gap grows with its box. But with slack, a larger box stalls for want of more, at any gap.
    wide_gap = 4 * seen.target * smaller(jnp.max(radius / old.radius), _MOST_WIDENING)
    wide_gap = jnp.where((narrowest >= 1 / 2) & (plan.relaxation > 0), jnp.inf, wide_gap)
    stalled_gap = jnp.where(seen.improved, jnp.inf, plan.stalled_gap)

    void = feasible.rejected | (verdict.status == code(Status.INFEASIBLE))
    accepted = seen.found & ~void
    violation = jnp.where(feasible.rejected, feasible.slack.max(), best.violation)
    return Plan(
        best=best._replace(value=jnp.where(void, jnp.inf, best.value), violation=violation),
        reserve=select(plan.best.value < jnp.inf, plan.best, plan.reserve),
        tally=state.tally,
        origin=origin,
        box=boxes.make_box(setting, origin, radius, feasible.slack),
        covers=seen.stalled & accepted & enclosed & box.holds_region & ~guessed,
        relaxation=feasible.relaxation,
        evidence=feasible.evidence,
        narrowly_empty=jnp.where(seen.empty, has(state.flags, Flag.NARROWLY), plan.narrowly_empty),
        wide_gap=jnp.where(is_settled, wide_gap, 0),
        stalled_gap=jnp.where(seen.stalled, smaller(seen.gap, stalled_gap), stalled_gap),
        ledger=select(seen.empty | (accepted & ~seen.keeps_old), state.ledger, plan.ledger),
        **verdict._asdict(),
    )


def _computed_once(one: Array, tree: Tree) -> Tree:
    """The same values. It shortens compilation: XLA copies the code of a value into each of its
    uses, but not across a division, and booleans packed into one number share their code."""
    leaves, structure = leaves_and_tree(tree)
    places = [place for place, leaf in enumerate(leaves) if leaf.dtype == bool]
    packed = sum(
        lax.select(leaves[p], jnp.int32(2**bit), jnp.int32(0)) for bit, p in enumerate(places)
    )
    leaves = [leaf / one if leaf.dtype == one.dtype else leaf for leaf in leaves]
    if places:
        packed = (jnp.asarray(packed, one.dtype) / one).astype(jnp.int32)
        for bit, place in enumerate(places):
            leaves[place] = packed & 2**bit != 0
    return structure.unflatten(leaves)
