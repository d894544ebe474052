"""How a round reads each row: its weight, and the slack that gives a flat set a volume."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, smaller, where
from jaxsimplex._oracle.cuts import Cut, Tier
from jaxsimplex._oracle.measures import Sizes
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.state import Descent, Plan
from jaxsimplex._solver.verdicts import UNDER_WAY, Finding, has_conflict, is_feasible

# The first slack in roundings, by item size, and its growth each time that it is not enough.
_FIRST_SLACK, _MORE_SLACK = {4: 2.0, 8: 64.0}, 8.0
# Slack buys value. So a row gets none if the first feasible point left it this many times the first
# slack; or this many times the present one, if that point needed any.
_AMPLE_ROOM = 64.0


def needs_sizes(plan: Plan, best: Cut) -> Array:
    """Whether the rows must be measured, to check the point or to plan the next round."""
    is_infeasible = (best.tier < Tier.OBJECTIVE) & (best.tier > Tier.NOWHERE)
    is_late = jnp.any(plan.box.slack > 0) | (plan.num_stalls > 1)
    return (is_infeasible & (plan.num_rounds > 0)) | is_late


def with_rows(
    problem: Problem, plan: Plan, descent: Descent, found: Finding, sizes: Sizes, relaxes: Array
) -> Plan:
    """The plan with slack and weights for the rows as they are where it opens."""
    if not problem.num_constraints + problem.num_equalities:
        return plan
    opening, box = plan.opening, plan.box
    of_objective, is_kept = opening.tier == Tier.OBJECTIVE, is_feasible(opening, sizes)
    first = _FIRST_SLACK[opening.x.dtype.itemsize] * problem.function_eps
    more = larger(_MORE_SLACK * plan.relaxation, first)
    # The rounding of its data can leave a flat set slightly empty.
    more = where(~of_objective & (plan.relaxation > 0), larger(more, 2 * problem.data_eps), more)
    if problem.structure.feas_tol_given:
        more = where(has_conflict(problem, opening, found), 1, more)
    relaxation = where(relaxes, more, plan.relaxation)

    slack = smaller(relaxation * sizes.terms, 0.75 * sizes.allowance)
    # That point's room is weighed against the terms as they were there. Only a descent needs slack
    # for their growth with x; any other search would buy value with it.
    shrink = where(descent.streak < UNDER_WAY, larger(plan.outset.size, 1) / descent.distance, 1)
    least = where(jnp.all(sizes.other <= 0), shrink * first * sizes.terms, slack)
    slack = where(sizes.other < -_AMPLE_ROOM * least, 0, slack)
    slack = where((sizes.range == 0) & (sizes.excess > 0), sizes.allowance, slack)
    slack = where(is_kept, larger(sizes.excess, slack), slack)
    # Violations are compared across rounds, so their weights stay as they first were.
    weighs = sizes.are_known & ~of_objective & ~plan.is_weighted
    weights = 1 / where(sizes.range > 0, sizes.range, jnp.abs(sizes.excess))
    weights = where(weighs & (weights > 0) & (weights < jnp.inf), weights, box.weights)
    changes = weighs | (sizes.are_known & (relaxes | of_objective))
    return plan._replace(
        # A point that is not feasible is asked again, since its answer depends on these.
        opening=opening._replace(tier=where(changes & ~is_kept, Tier.NOWHERE, opening.tier)),
        box=box._replace(slack=where(changes, slack, box.slack), weights=weights),
        relaxation=relaxation,
        is_weighted=plan.is_weighted | weighs,
    )
