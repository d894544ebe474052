"""Between rounds: decide what has been proved, and where to look next.

A round ends with the gap closed over its box, the box proved empty, or rounding in the way.

- Closed, and the region is clear of the box's artificial sides: the bound holds everywhere.
- Closed or empty otherwise: grow the box, up to the horizon or until rounding hides the answer.
- Stalled: start again in a smaller box. If that is no better, the feasible set may have no
  interior, so give the constraints some slack.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, select
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Point, Setting, assess
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import RUNNING, History, Status, code
from jaxsimplex._solver import boxes
from jaxsimplex._solver.ledger import empty_ledger
from jaxsimplex._solver.state import Flag, Plan, Round, Tally, has, value_scale

_MOST_ROUNDS, _MOST_STALLS = 80, 4
# Slack is made for points of about the best one's size, so boxes that have it grow slowly.
_GROWTH, _GROWTH_WITH_SLACK = 100.0, 8.0


def first_plan(problem: Problem, setting: Setting, start: Point, status: Array) -> Plan:
    """The plan of the first round."""
    zero, rows = jnp.zeros_like(start.value), problem.structure.history
    history = None
    if rows:
        column = jnp.zeros(rows + 1, zero.dtype)
        points = jnp.broadcast_to(start.x, (rows + 1, start.x.size))
        history = History(points, column + start.value, column - jnp.inf, column)
    radius = boxes.first_radius(problem, setting, start.x)
    slack = jnp.zeros(problem.num_constraints, zero.dtype)
    return Plan(
        status=status,
        best=start,
        tally=Tally(jnp.int32(0), jnp.int32(1), zero, history),
        bound=zero - jnp.inf,
        origin=start.x,
        box=boxes.make_box(setting, start.x, radius, slack, zero),
        relaxation=zero,
        settled_bound=zero - jnp.inf,
        wide_gap=zero,
        empty_violation=zero + jnp.inf,
        stalled_gap=zero + jnp.inf,
        num_rounds=jnp.int32(0),
        num_stalls=jnp.int32(0),
        ledger=empty_ledger(start.x) if problem.structure.certify else None,
    )


def review(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Plan:
    """The plan after a round, ended or interrupted."""
    is_open = boxes.open_variables(problem.structure.method, setting, plan.box, state)
    usual = (state.flags & ~Flag.FLAT == Flag.CLOSED) & ~is_open.any() & (plan.relaxation == 0)
    usual &= (state.overshoot <= 0) & (state.gap >= 0)

    def solved() -> Plan:
        return plan._replace(
            status=code(Status.OPTIMAL),
            best=state.best,
            tally=state.tally,
            bound=state.best.value - state.gap,
            ledger=state.ledger,
        )

    return lax.cond(usual, solved, lambda: _deliberate(problem, setting, plan, state, is_open))


def _deliberate(
    problem: Problem, setting: Setting, plan: Plan, state: Round, is_open: Array
) -> Plan:
    old, new, box, flags = plan.best, state.best, plan.box, state.flags
    method, eps = problem.structure.method, epsilon(old.value)
    found, guessed = jnp.isfinite(new.value), has(flags, Flag.GUESSED)
    empty = has(flags, Flag.EMPTY) & ~found
    scale = value_scale(new.value, state.tally.variation)
    target = problem.tol * scale

    # Evaluations that contradict each other measure the objective's real rounding, or worse.
    doubt = jnp.maximum(state.overshoot, jnp.where(found, state.bound - new.value, 0))
    explained = eps**0.5 * scale + 64 * (eps * state.largest_terms + new.noise + old.noise)
    not_convex = ~guessed & (has(flags, Flag.CONCAVE) | (state.overshoot > explained))
    bound = jnp.where(
        guessed, -jnp.inf, jnp.minimum(state.bound, new.value) - jnp.maximum(doubt, 0)
    )
    bound = jnp.where(found, bound, -jnp.inf)
    gap = new.value - bound
    closed = found & (gap <= target * (1 + 1e-3) + eps * jnp.abs(new.value))
    stalled = ~closed & ~empty

    # Without a feasible point, a stalled region has closed in on where one would be.
    last = assess(problem, setting, jnp.clip(state.region.center, box.lower, box.upper))
    new = select(stalled & ~found & (last.violation <= new.violation), last, new)

    gain = jnp.where(found, old.value - new.value, 0)
    improved = gain > target + 32 * new.noise
    was_settled = jnp.isfinite(plan.settled_bound) & ~improved
    # Along a level direction, the point found in the smaller box is the more accurate.
    keep_old = was_settled & (stalled | (old.value - bound <= target))
    keep_old |= stalled & found & (gain < 32 * (new.noise - old.noise))
    best = select(keep_old, old, new)
    origin = jnp.where(empty, plan.origin, best.x)
    origin = jnp.where(stalled & ~found & jnp.isfinite(last.violation), last.x, origin)

    sizes = setting.subspace.sizes(origin)
    sizes += 1 if problem.structure.feas_tol_given else jnp.minimum(box.radius, 1)
    row_sizes = functions.row_sizes(problem, origin, sizes)
    rejected = (
        found & (plan.relaxation > 0) & ~_is_tolerable(problem, setting, best.x, sizes, row_sizes)
    )
    best = best._replace(value=jnp.where(rejected, jnp.inf, best.value))
    closed &= ~rejected

    enclosed = ~is_open.any()
    at_horizon = jnp.all(~is_open | (box.radius >= boxes.horizon(problem, setting)))
    pushed = (
        improved & ~guessed & jnp.any(is_open & (jnp.abs(new.x - plan.origin) > box.radius / 2))
    )
    proved = jnp.maximum(plan.bound, jnp.where(enclosed, bound, -jnp.inf))
    confirmed = was_settled & stalled & (gap <= plan.wide_gap)
    optimal = ~rejected & ((closed & at_horizon & ~pushed) | confirmed)
    optimal |= jnp.isfinite(best.value) & (best.value - proved <= target) & (doubt <= target)

    # An empty box is a proof for exact constraints; the user may have asked for less.
    has_rows = problem.num_constraints + problem.num_equalities > 0
    can_relax = has_rows & (plan.relaxation < problem.feas_tol)
    forgive = empty & can_relax & problem.structure.feas_tol_given
    nearer = new.violation < plan.empty_violation / 100
    beyond_precision = stalled & ~found & jnp.isfinite(plan.empty_violation) & ~nearer
    infeasible = (empty & at_horizon & ~forgive) | beyond_precision

    grow = (closed | empty | pushed) & ~forgive & ~rejected
    progress = improved | (gap < plan.stalled_gap / 2)
    stuck = stalled & ~pushed & ~guessed & ~progress
    relax = can_relax & (stuck | forgive)
    relaxation = jnp.where(forgive, problem.feas_tol, jnp.maximum(32 * plan.relaxation, 16 * eps))
    relaxation = jnp.where(relax, jnp.minimum(relaxation, problem.feas_tol), plan.relaxation)
    num_stalls = plan.num_stalls + (stuck & ~relax).astype(jnp.int32)
    lost = has(flags, Flag.BLOCKED) & ~found & stalled
    exhausted = (num_stalls >= _MOST_STALLS) | (plan.num_rounds >= _MOST_ROUNDS) | lost

    status = RUNNING
    for verdict, holds in (
        (Status.PRECISION_LIMIT, exhausted),
        (Status.INFEASIBLE, infeasible & ~has(flags, Flag.PAUSED)),
        (Status.NON_FINITE, (exhausted | infeasible) & has(flags, Flag.BLOCKED)),
        (Status.MAX_STEPS, has(flags, Flag.PAUSED)),
        (Status.UNBOUNDED, pushed & at_horizon & ~rejected),
        (Status.OPTIMAL, optimal),
        (Status.NOT_CONVEX, not_convex),
    ):
        status = jnp.where(holds, code(verdict), status)

    factor = jnp.where(relaxation > 0, _GROWTH_WITH_SLACK, _GROWTH).astype(gap.dtype)
    grown = boxes.grown_radius(box, state, is_open, factor, origin)
    grown = jnp.minimum(grown, boxes.horizon(problem, setting))
    radius = jnp.where(grow, grown, boxes.shrunk_radius(method, box, state, origin))
    radius = jnp.where((guessed & found) | forgive, box.radius, radius)
    settled = (
        closed & ~pushed & jnp.all(~is_open | (box.radius >= boxes.natural_size(origin) / 100))
    )
    final_bound = jnp.where(confirmed, plan.settled_bound, jnp.where(closed, bound, proved))
    renew = jnp.where(found, closed & ~keep_old, empty)
    return Plan(
        status=status,
        best=best,
        tally=state.tally,
        bound=jnp.where(optimal, final_bound, proved),
        origin=origin,
        box=boxes.make_box(
            setting, origin, radius, relaxation / 2 * row_sizes, relaxation / 2 * sizes
        ),
        relaxation=relaxation,
        settled_bound=jnp.where(settled, bound, -jnp.inf),
        wide_gap=4 * target * jnp.max(radius / box.radius),
        empty_violation=jnp.where(
            empty & ~forgive,
            new.violation,
            jnp.where(nearer | found, jnp.inf, plan.empty_violation),
        ),
        stalled_gap=jnp.where(
            stalled,
            jnp.minimum(gap, plan.stalled_gap),
            jnp.where(improved, jnp.inf, plan.stalled_gap),
        ),
        num_rounds=plan.num_rounds + 1,
        num_stalls=num_stalls,
        ledger=select(renew | (found & ~keep_old), state.ledger, plan.ledger),
    )


def _is_tolerable(
    problem: Problem, setting: Setting, x: Array, sizes: Array, row_sizes: Array
) -> Array:
    """Whether `x` is feasible to `feas_tol`, by the slopes at `x` itself."""
    rows = functions.values(problem, "constraints", x)
    outside = jnp.abs(setting.subspace.lift(x) - x)
    return jnp.all(rows <= problem.feas_tol * row_sizes) & jnp.all(
        outside <= problem.feas_tol * sizes
    )
