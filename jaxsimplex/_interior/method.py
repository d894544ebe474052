"""The public name of the interior-point method, and when the default method begins with it."""

import dataclasses
import math
from typing import NamedTuple

from jaxsimplex._backend.platforms import GPU, default_platform, expecting
from jaxsimplex._interior.lifted import blocks_of, sites_by_function
from jaxsimplex._interior.sites import with_concave_kinks
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.forms import AFFINE, sign_of
from jaxsimplex._pytrees import device_of

# With fewer free variables, the default method never begins with the interior-point guess. The
# alternatives are then faster on a CPU, compile sooner, and have the polish to fall back on.
_FEWEST_FREE = 26


class _Sizes(NamedTuple):
    """From how many free variables on the guess is faster, for problems where that takes more."""

    # For kinked problems the alternative is the cuts, which are best on these objectives.
    piecewise_linear: int
    # For smooth ones it is the active-set guess, which is best where it needs only one Hessian.
    smooth: int
    quadratic: int
    # That guess is faster on a tidy LP of 80 variables too, but often fails on a real one. So this
    # figure counts all variables, whether they are free or not.
    linear: int


_ON_A_CPU = _Sizes(piecewise_linear=64, smooth=100, quadratic=300, linear=75)
# A GPU is quick at matrix products, and slow at the many small steps of the alternatives.
_ON_A_GPU = _ON_A_CPU._replace(piecewise_linear=_FEWEST_FREE, quadratic=100, linear=40)


@dataclasses.dataclass(frozen=True)
class Interior:
    """The interior-point guess alone, at any size. It has the shortest first call.

    It reads `abs`, `max`, `min`, `relu`, their reductions, norms and Huber's loss, under any smooth
    operations. A function with another kind of kink, such as a sort, raises a `TypeError`.

    It can prove a solution, but cannot show that there is none. So a problem that is infeasible or
    unbounded ends as `PRECISION_LIMIT` or `MAX_STEPS`. The default method would go on with cuts.
    """


def with_guess_chosen(problem: Problem) -> Problem:
    """The problem, marked `is_interior` if it is to begin with this guess."""
    structure = problem.structure
    if not (allows_interior(problem) or structure.only_guess):
        return problem
    for name, program in functions.convex_programs(problem).items():
        signs = tuple(map(sign_of, problem.parameters.captured[name]))
        noted = dataclasses.replace(
            getattr(structure, name), program=with_concave_kinks(program, signs)
        )
        problem = problem.with_structure(**{name: noted})
    if structure.only_guess:
        _check_is_readable(problem)
    return problem.with_structure(is_interior=structure.only_guess or _is_faster(problem))


def as_refined(problem: Problem) -> Problem:
    """The problem as if `refine=True` had been given, which may favour this guess.

    Differentiation implies that option, but comes to light only after the first choice.
    """
    problem = problem.with_structure(refine=True)
    is_interior = problem.structure.is_interior or (
        allows_interior(problem) and _is_faster(problem)
    )
    return problem.with_structure(is_interior=is_interior)


def allows_interior(problem: Problem) -> bool:
    """Whether its size and options allow the default method to begin with this guess."""
    structure = problem.structure
    return _num_free(problem) >= _FEWEST_FREE and structure.method.guesses and not structure.history


def _num_free(problem: Problem) -> int:
    return problem.start.size - problem.num_equalities


def _check_is_readable(problem: Problem) -> None:
    for name, sites in sites_by_function(problem).items():
        if sites.obstacle:
            raise TypeError(
                f"method=Interior() cannot read {sites.blame}, in {name}. It reads abs, "
                "max, min, relu, norms and Huber's loss, under smooth operations. Write the "
                "function with those, or leave method out: the default takes any convex function."
            )


def _is_faster(problem: Problem) -> bool:
    """Whether the guess can read the problem, and is likely to beat the other methods on it."""
    sites = sites_by_function(problem)
    if any(each.obstacle or each.has_plain_norms for each in sites.values()):
        return False
    forms, sizes, num_free = problem.forms, _sizes_for(problem), _num_free(problem)
    # A row such as `abs(u) - 1` has two pieces, and the active-set guess takes it as two rows. A
    # sum of kinks has too many for that.
    in_rows = (m for block in blocks_of(problem) for m in block.members if m[0] == "constraints")
    has_sums_of_kinks = sum(math.prod(shape) for *_, shape in in_rows) > problem.num_constraints
    if forms.objective.has_kink or has_sums_of_kinks:
        # The cuts lose their lead if the polish must follow them, as this guess needs none. But it
        # fails from a start that is outside a function's domain, and the polish is then needed.
        is_refined = problem.structure.refine or problem.structure.multipliers
        spares_polish = is_refined and not functions.has_edges(problem, *sites)
        is_curved = forms.objective.degree > AFFINE
        return is_curved or spares_polish or num_free >= sizes.piecewise_linear
    if not forms.has_hessian:
        return problem.start.size >= sizes.linear
    if forms.has_constant_hessian:
        return num_free >= sizes.quadratic
    # Only the polish can hold x on the edge of a domain, or next to it. The overflow of `exp` is an
    # edge too. There both guesses fail on a sharp `logsumexp`, and the polish gives its derivative.
    return num_free >= sizes.smooth and not functions.has_edges(problem, *sites)


def _sizes_for(problem: Problem) -> _Sizes:
    with expecting(device_of(problem)):
        is_on_gpu = default_platform() == GPU
    # In float32 arithmetic the guess proves less, so it is not begun any sooner.
    return _ON_A_GPU if is_on_gpu and problem.structure.dtype != "float32" else _ON_A_CPU
