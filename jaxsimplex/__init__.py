"""Many small convex problems at once in JAX, each with a proved gap, by simplex embedding."""

from jaxsimplex import plot, rates
from jaxsimplex._batched.batched import batched
from jaxsimplex._interior.method import Interior
from jaxsimplex._minimize import minimize
from jaxsimplex._optax import as_optax
from jaxsimplex._problem.black_box import black_box
from jaxsimplex._simplex.ellipsoid import Ellipsoid
from jaxsimplex._simplex.simplex import Simplex
from jaxsimplex._solution import Solution, Status
from jaxsimplex._stepwise import Solver

__version__ = "0.1.0"

__all__ = [
    "Ellipsoid",
    "Interior",
    "Simplex",
    "Solution",
    "Solver",
    "Status",
    "as_optax",
    "batched",
    "black_box",
    "minimize",
    "plot",
    "rates",
]
