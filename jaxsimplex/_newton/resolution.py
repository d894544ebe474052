"""How finely Newton's method looks, as shares of a size. The figures are for float64."""

import numpy as np
from jax import Array

from jaxsimplex._arrays import epsilon
from jaxsimplex._problem.problem import Problem


def of_functions(problem: Problem, like: Array) -> float:
    """8e-6 if a function rounds in float32, as a nested solve may. No step can get below that."""
    is_rough = epsilon(like) < problem.function_eps <= np.finfo(np.float32).eps
    return 64 * problem.function_eps if is_rough else 0.0


def noise(like: Array) -> float:
    """2e-14. A piece must exceed the model by this much of its terms, or it may be a held one."""
    return epsilon(like) ** (7 / 8)


def nudge(like: Array) -> float:
    """2e-13. Pieces are named this far off a point, so that its ties are broken together."""
    return epsilon(like) ** (13 / 16)


def residual(like: Array) -> float:
    """2e-12. The optimality conditions hold to this. It allows for terms that cancel unseen."""
    return epsilon(like) ** (3 / 4)


def tie(like: Array) -> float:
    """2e-10. Kinks this near pass through x. Rounded values cannot place a weak one much nearer."""
    return epsilon(like) ** (5 / 8)


def balance(like: Array) -> float:
    """1e-6. Weights that cancel the slopes this well give the value's derivative as well."""
    return epsilon(like) ** (3 / 8)


def factor(like: Array) -> float:
    """1e-3. With a factor this near its matrix, a few corrections make a derivative right."""
    return epsilon(like) ** (3 / 16)


def probe(like: Array) -> float:
    """1e-8. A move that is well clear of the ties, and shows no curvature."""
    return epsilon(like) ** (1 / 2)
