"""Polish a result, and give the polished point as the answer if it is as good."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, select, smaller
from jaxsimplex._batched.schedule import run_stage
from jaxsimplex._newton.optimum import Optimum
from jaxsimplex._newton.pieces import choosers
from jaxsimplex._newton.polish import Proof, polish
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.checks import violation
from jaxsimplex._solver.loop import Clues, Result

# The point may exceed a constraint by this many roundings, by item size.
_ROUNDINGS = {4: 16, 8: 1000}


def refine(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Result, Setting, Optimum]:
    """The result at the polished point if that is as good, and the optimum in its setting."""
    changes, optimum = run_stage(_changes, problem, result, clues, is_solved)
    result, setting = jax.tree.map(
        lambda old, new: old if new is None else new, (result, clues.setting), changes
    )
    return result, setting, optimum


@jax.jit
def _changes(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Any, Optimum]:
    """None stands for each array that stays, since to pass it through a kernel compiles a copy."""
    given = clues.setting
    before = result, given

    def polished(is_wanted: Array) -> tuple[tuple[Result, Setting], Optimum]:
        optimum, setting, x, is_exact = polish(
            problem, given, result.x, result.scale, Proof(*clues.ledger), is_wanted
        )
        refined, is_sound = _refined(problem, result, setting, x, is_exact)
        optimum = optimum._replace(is_verified=optimum.is_verified & is_sound)
        # In float32 a tie is 5e-5 wide, and on ordinary data some other kink is often that near.
        if x.dtype.itemsize == 4 and choosers(problem):
            no = jnp.zeros((), bool)
            refined, optimum = refined._replace(is_exact=no), optimum._replace(is_balanced=no)
        return (select(is_wanted, refined, result), setting), optimum

    if clues.optimum is None:
        after, optimum = polished(is_solved)
    elif problem.structure.only_guess:
        after, optimum = before, clues.optimum
    else:
        # Under `vmap` both branches run, and then the loop should end at once.
        is_wanted = is_solved & ~result.is_exact
        after, optimum = lax.cond(
            result.is_exact, lambda _: (before, clues.optimum), polished, is_wanted
        )
    return jax.tree.map(lambda old, new: None if new is old else new, before, after), optimum


def _refined(
    problem: Problem, result: Result, setting: Setting, x: Array, is_exact: Array
) -> tuple[Result, Array]:
    """The result at `x`, if that is as good; and whether derivatives may be taken there."""
    value = functions.values(problem, "objective", x)[0]
    sizes = setting.subspace.sizes(x) + jnp.abs(x - result.x)
    share = smaller(problem.feas_tol, _ROUNDINGS[x.dtype.itemsize] * epsilon(x))
    rows = functions.values(problem, "constraints", x)

    def is_within_rounding() -> Array:
        return jnp.all(rows <= share * functions.row_sizes(problem, x, sizes[None])[0])

    is_feasible = lax.cond(jnp.all(rows <= 0), lambda: jnp.ones((), bool), is_within_rounding)
    # Putting x on a kink that it was all but on may have taken it slightly off the equalities. That
    # does not affect the derivatives.
    misses = jnp.abs(setting.subspace.lift(x) - x)
    is_feasible &= jnp.all(misses <= problem.feas_tol * sizes)
    gap = larger(problem.tol * result.scale, result.value - result.lower_bound)
    is_sound = is_feasible & (value - result.lower_bound <= gap)
    better = result._replace(
        x=x,
        value=value,
        lower_bound=smaller(result.lower_bound, value),
        bound_radius=larger(result.bound_radius - jnp.abs(x - result.x).max(), 0),
        violation=violation(problem, x),
        is_exact=is_exact,
    )
    is_better = is_sound & jnp.all(misses <= share * sizes) & (is_exact | (value <= result.value))
    return select(is_better, better, result._replace(is_exact=jnp.zeros((), bool))), is_sound
