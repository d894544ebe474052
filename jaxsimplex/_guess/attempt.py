"""Make the guess, check it, and hand what it shows to the solver's evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, select, smaller
from jaxsimplex._guess import newton
from jaxsimplex._guess.check import check
from jaxsimplex._guess.form import forms_of
from jaxsimplex._guess.model import excesses_at
from jaxsimplex._guess.slots import ActiveSet
from jaxsimplex._oracle import measures
from jaxsimplex._oracle.probe import OBJECTIVE
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import proof
from jaxsimplex._solver.finding import padded
from jaxsimplex._solver.ledger import ledger_of
from jaxsimplex._solver.state import Plan

# The guess may take this many steps, and this many more for each variable.
_STEPS, _STEPS_A_VARIABLE = 40, 20
# The points that rounding is measured at.
_POINTS = 6
# The roundings by which a row may be exceeded where the feasible set has no interior.
_SLACK = 8.0
# Rounding cannot matter if this many times its estimate is within the tolerance.
_MARGIN = 1e4


class Guess(NamedTuple):
    # Its value is inf unless it is feasible.
    point: Point
    is_converged: Array
    # A bound that holds everywhere, or -inf, and the rounding that has been taken off it.
    bound: Array
    rounding: Array
    scale: Array
    roundings: Array
    num_steps: Array
    num_evals: Array
    # The held cuts, for derivatives, and where each was made if not at x.
    active_set: ActiveSet | None
    points: Array | None


def is_guessed(problem: Problem) -> bool:
    """Whether a solve begins with a guess. A history is there to show cuts, so it rules one out."""
    structure = problem.structure
    return structure.method.guesses and not structure.history and forms_of(structure).allow_guess


@jax.jit
def guess(problem: Problem, setting: Setting, is_wanted: Array) -> Guess:
    # One step is left for the cuts, so that they can report.
    most = jnp.minimum(problem.max_steps - 1, _STEPS + _STEPS_A_VARIABLE * problem.start.size)
    end = newton.iterate(problem, setting, is_wanted, most)
    local, x, cuts = end.local, end.local.x, end.model.cuts
    is_converged = end.stage == newton.CONVERGED
    scale = newton.scale_of(local, end.model)
    terms = jnp.sum(newton.slope_sizes(setting, local, end.model) * jnp.abs(x))
    # Where a quadratic's terms are too small for their rounding to matter, it is not measured.
    is_clean = _MARGIN * epsilon(x) * (terms + jnp.abs(local.value)) < problem.tol * scale
    is_clean &= forms_of(problem.structure).has_one_hessian
    count = jnp.where(local.is_finite & ~is_clean, jnp.int32(_POINTS), 0)
    reading = measures.read(problem, setting, x, count)

    excess = excesses_at(setting, local)
    is_feasible = local.is_finite & jnp.all(excess <= 0) & jnp.all(setting.place(x) == x)
    if problem.num_constraints + problem.num_equalities:
        is_feasible = lax.cond(
            is_converged & ~is_feasible & ~jnp.asarray(forms_of(problem.structure).has_curved_rows),
            lambda: _is_within_allowance(problem, setting, x),
            lambda: is_feasible,
        )
    # Terms that cancel inside the objective are part of its scale.
    noise = reading.rounding[OBJECTIVE]
    scale = larger(scale, smaller(noise / epsilon(x), 1))
    target, probes = problem.tol * scale, jnp.where(is_converged, most - end.num_steps, 0)
    roundings = reading.rounding + jnp.pad(end.surprise[None], (0, reading.rounding.size - 1))
    found = check(problem, setting, local, end.model, roundings, target, probes)
    gap = larger(padded(found.gap, target, scale), found.gap)
    value = jnp.where(is_feasible, local.value, jnp.inf)
    slots = end.model.slots._replace(prices=found.prices)
    return Guess(
        Point(x, value, jnp.zeros_like(value), proof.APART * larger(found.rounding, noise)),
        is_converged,
        jnp.where(is_converged & (gap < jnp.inf), local.value - gap, -jnp.inf),
        found.rounding,
        scale,
        reading.rounding,
        end.num_steps + found.num_probes,
        end.num_evals + found.num_probes,
        ActiveSet(slots, cuts.row, is_converged) if problem.structure.certify else None,
        cuts.point,
    )


def with_guess(problem: Problem, plan: Plan, guess: Guess) -> Plan:
    """The first plan, done if the guess is proved. Otherwise cuts begin at the start."""
    known, x = plan.evidence, guess.point.x
    evidence = known._replace(
        best=guess.point._replace(noise=jnp.zeros_like(guess.bound)),
        scale=guess.scale,
        bound=known.bound._replace(value=guess.bound, rounding=guess.rounding),
        everywhere=guess.bound,
        roundings=guess.roundings,
    )
    is_proved = proof.is_optimal(problem, evidence) & (guess.bound <= known.best.value)
    ledger, active_set, tally = plan.ledger, guess.active_set, plan.tally
    if active_set is not None and plan.active_set is not None:
        plan = plan._replace(active_set=active_set._replace(is_known=is_proved))
    elif active_set is not None:
        points = jnp.broadcast_to(x, (x.size, x.size)) if guess.points is None else guess.points
        rows = jnp.pad(active_set.rows, (1, 0), constant_values=OBJECTIVE)
        weights = jnp.pad(active_set.slots.prices, (1, 0), constant_values=1)
        ledger = select(
            is_proved, ledger_of(jnp.concatenate([x[None], points]), rows, weights), ledger
        )
    return plan._replace(
        is_done=plan.is_done | is_proved,
        evidence=select(is_proved, evidence, known),
        tally=tally._replace(
            num_steps=guess.num_steps, num_evals=tally.num_evals + guess.num_evals
        ),
        ledger=ledger,
    )


def with_guessed_point(problem: Problem, plan: Plan, guess: Guess) -> Plan:
    """The last plan, with the point of an unproved guess if that is lower, or as low and exact."""
    known, point = plan.evidence, guess.point
    taken = known._replace(best=point._replace(noise=known.best.noise))
    was_proved = proof.is_optimal(problem, known)
    is_lower = point.value + point.noise < known.best.value - problem.tol * known.scale
    is_exact = guess.is_converged & was_proved & proof.is_optimal(problem, taken)
    is_exact &= known.bound.radius(point.x) == jnp.inf
    # A point that is clearly below a bound refutes it.
    refuted = taken._replace(bound=known.bound._replace(value=known.bound.value - jnp.inf))
    refuted = refuted._replace(
        everywhere=jnp.where(point.value < known.everywhere, -jnp.inf, known.everywhere)
    )
    return plan._replace(evidence=select(is_lower, refuted, select(is_exact, taken, known)))


def _is_within_allowance(problem: Problem, setting: Setting, x: Array) -> Array:
    sizes = measures.sizes(problem, setting, x, jnp.zeros_like(x))
    rounded = smaller(_SLACK * epsilon(x) * sizes.around, sizes.allowance)
    return jnp.all(sizes.excess <= jnp.where(sizes.is_constant, sizes.allowance, rounded))
