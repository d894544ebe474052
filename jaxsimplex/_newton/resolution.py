"""How finely Newton's method looks. Each figure is a share of a size, and a power of eps.

They form a ladder, in which each rung must be well clear of the one below. A figure that came too
near the rung below would take rounding for a fact. One too near the rung above would overlook one.
The numbers that are quoted are for float64.
"""

import numpy as np
from jax import Array

from jaxsimplex._arrays import epsilon
from jaxsimplex._problem.problem import Problem

# No step gets a residual below this many roundings of the functions. With fewer, a function that
# rounds in float32 would never converge. With many more, its derivatives would be needlessly rough.
_FUNCTION_ROUNDINGS = 64


def noise(like: Array) -> float:
    """2e-14. A piece must exceed the model by this share of its terms, or it may be no new one."""
    return epsilon(like) ** (7 / 8)


def nudge(like: Array) -> float:
    """2e-13. Pieces are recorded this far off a point, so that its ties are broken together."""
    return epsilon(like) ** (13 / 16)


def residual(like: Array) -> float:
    """2e-12. The optimality conditions hold to this, which allows for terms that cancel unseen."""
    return epsilon(like) ** (3 / 4)


def tie(like: Array) -> float:
    """2e-10. Kinks this near pass through x. Rounded values cannot place a weak one much nearer."""
    return epsilon(like) ** (5 / 8)


def probe(like: Array) -> float:
    """1e-8. A move this long is well clear of the ties, and too short to show any curvature."""
    return epsilon(like) ** (1 / 2)


def balance(like: Array) -> float:
    """1e-6. Weights that cancel the slopes this well give the value's derivative as well."""
    return epsilon(like) ** (3 / 8)


def factor(like: Array) -> float:
    """1e-3. With a factor this near its matrix, a few corrections make a derivative right."""
    return epsilon(like) ** (3 / 16)


def attainable(problem: Problem, share: float) -> float:
    """The share, or 8e-6 if a function rounds in float32 while the solver does not.

    A nested solve may do so. A function that rounds to 16 bits is too rough to be excused.
    """
    is_rough = epsilon(problem.start) < problem.function_eps <= np.finfo(np.float32).eps
    return max(share, _FUNCTION_ROUNDINGS * problem.function_eps) if is_rough else share
